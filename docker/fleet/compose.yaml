# A hidden primary, two signers and a validating resolver. Run ./setup first; see docs/transfers.md.
# The signers mount the primary's `keys`, which has no KSK. Between hosts, a job would copy it.

x-common: &common
  user: ${FLEET_USER:?run ./setup first}
  read_only: true
  cap_drop: [ALL]

x-wetink: &wetink
  <<: *common
  image: ${WETINK_IMAGE:-wetink}

services:
  primary:
    <<: *wetink
    networks: { fleet: { ipv4_address: 172.30.53.10 } }
    volumes:
      - ./primary.toml:/etc/wetink/wetink.toml:ro
      - ./fleet.test.zone:/fleet/fleet.test.zone:ro
      - ./private/transfer.secret:/fleet/transfer.secret:ro
      - ./private/update.secret:/fleet/update.secret:ro
      - ./private/primary:/var/lib/wetink

  signer-1:
    <<: *wetink
    networks: { fleet: { ipv4_address: 172.30.53.11 } }
    volumes:
      - ./signer.toml:/etc/wetink/wetink.toml:ro
      - ./private/primary/keys:/fleet/keys:ro
      - ./private/transfer.secret:/fleet/transfer.secret:ro
      - ./private/signer-1:/var/lib/wetink

  signer-2:
    <<: *wetink
    networks: { fleet: { ipv4_address: 172.30.53.12 } }
    volumes:
      - ./signer.toml:/etc/wetink/wetink.toml:ro
      - ./private/primary/keys:/fleet/keys:ro
      - ./private/transfer.secret:/fleet/transfer.secret:ro
      - ./private/signer-2:/var/lib/wetink

  resolver:
    <<: *common
    # Any image that has `unbound` on its PATH. ./build-resolver makes the default.
    image: ${UNBOUND_IMAGE:-wetink-unbound}
    entrypoint: [unbound, -d, -c, /fleet/unbound.conf]
    networks: { fleet: { ipv4_address: 172.30.53.53 } }
    volumes:
      - ./unbound.conf:/fleet/unbound.conf:ro
      - ./private/anchor.ds:/fleet/anchor.ds:ro

networks:
  fleet:
    # No route out. A Linux host can still reach the addresses above.
    internal: true
    ipam:
      config:
        - subnet: 172.30.53.0/24
