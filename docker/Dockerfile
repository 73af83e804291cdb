# From the top of the repository: docker build -f docker/Dockerfile -t wetink .
# On Linux, docker/build replaces the first stage with a build by the host's toolchain.

FROM rust:1-bookworm AS build
WORKDIR /source
COPY . .
RUN docker/assemble /image

FROM scratch
COPY --from=build /image/root/ /
# A new volume takes the owner and mode of the folder that it covers.
COPY --from=build --chown=65532:65532 /image/owned/ /var/lib/
VOLUME /var/lib/wetink
USER 65532:65532
EXPOSE 53/udp 53/tcp
HEALTHCHECK --interval=10s --timeout=5s --start-period=1m \
    CMD ["/wetink", "health", "--state-dir", "/var/lib/wetink"]
ENTRYPOINT ["/wetink"]
CMD ["serve", "--config", "/etc/wetink/wetink.toml"]
