//! The container image, and containers and volumes that cannot outlive their test.

use std::net::SocketAddr;
use std::path::Path;
use std::process::{self, Command};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::{Folder, Loopback, Output, wait_until};

/// Not `wetink`, which may be an image that the user runs.
const TAG: &str = "wetink-test";

/// Runs the Docker client. `args` is split at spaces.
pub fn docker(args: &str) -> Output {
    Folder::new().run("docker", args)
}

/// The name of the image, which the first caller builds from this checkout.
pub fn image() -> &'static str {
    static BUILD: LazyLock<process::Output> = LazyLock::new(|| {
        let repository = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
        // Build scripts watch the variables that describe this crate, and would run again.
        let inherited = std::env::vars_os().filter(|(name, _)| {
            let name = name.to_string_lossy();
            !name.starts_with("CARGO_PKG_") && !name.starts_with("CARGO_MANIFEST_")
        });
        let mut build = Command::new(repository.join("docker/build"));
        build.args(["--host", "--tag", TAG]).current_dir(repository).env_clear().envs(inherited);
        build.output().expect("docker/build starts")
    });
    assert!(BUILD.status.success(), "docker/build: {}", String::from_utf8_lossy(&BUILD.stderr));
    TAG
}

/// A state volume, which Docker makes on first use. Drop its containers first.
pub struct Volume(String);

impl Volume {
    pub fn new() -> Self {
        Self(unique_name())
    }

    /// The flag of `docker run` that keeps the state here.
    pub fn flag(&self) -> String {
        format!("--volume {}:/var/lib/wetink", self.0)
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        clean_up(&["volume", "rm", "--force", &self.0]);
    }
}

pub struct Container {
    pub name: String,
    /// Where its port 53 is published, for UDP and TCP.
    pub address: SocketAddr,
    _loopback: Loopback,
}

impl Container {
    /// Runs the image with these flags of `docker run`, and waits until it listens.
    pub fn start(flags: &str) -> Self {
        let (image, loopback) = (image(), Loopback::new());
        let container = Self { name: unique_name(), address: loopback.dns(), _loopback: loopback };
        let Self { name, address, .. } = &container;
        let ports = format!("--publish {address}:53/udp --publish {address}:53/tcp");
        docker(&format!("run --detach --name {name} {ports} {flags} {image}")).success();
        wait_until("the container to listen", || {
            assert_eq!(container.inspect(".State.Running"), "true", "the container ended");
            container.log().contains("listening on")
        });
        container
    }

    pub fn log(&self) -> String {
        docker(&format!("logs {}", self.name)).stderr
    }

    /// One field of `docker inspect`, such as `.State.ExitCode`.
    pub fn inspect(&self, field: &str) -> String {
        docker(&format!("inspect --format {{{{{field}}}}} {}", self.name)).success().trim().into()
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = Command::new("docker").args(["logs", &self.name]).output();
            let log = log.map(|output| output.stderr).unwrap_or_default();
            eprintln!("---- {}\n{}", self.name, String::from_utf8_lossy(&log));
        }
        // `--volumes` takes only a volume that has no name.
        clean_up(&["rm", "--force", "--volumes", &self.name]);
    }
}

fn unique_name() -> String {
    static COUNT: AtomicUsize = AtomicUsize::new(0);
    format!("{TAG}-{}-{}", process::id(), COUNT.fetch_add(1, Ordering::Relaxed))
}

/// Never panics, since it may run while a failed test unwinds.
fn clean_up(args: &[&str]) {
    let _ = Command::new("docker").args(args).output();
}
