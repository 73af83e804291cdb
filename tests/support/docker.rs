//! The container image, and containers, volumes and fleets that cannot outlive their test.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{self, Command};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::{Folder, Loopback, Output, Process, wait_until};

/// Not `wetink`, which may be an image that the user runs.
const TAG: &str = "wetink-test";

/// Runs the Docker client. `args` is split at spaces.
pub fn docker(args: &str) -> Output {
    Folder::new().run("docker", args)
}

/// The name of the image, which the first caller builds from this checkout.
pub fn image() -> &'static str {
    static BUILD: LazyLock<process::Output> = LazyLock::new(|| {
        let repository = repository();
        // Build scripts watch the variables that describe this crate, and would run again.
        let inherited = std::env::vars_os().filter(|(name, _)| {
            let name = name.to_string_lossy();
            !name.starts_with("CARGO_PKG_") && !name.starts_with("CARGO_MANIFEST_")
        });
        let mut build = Command::new(repository.join("docker/build"));
        build.args(["--host", "--tag", TAG]).current_dir(repository).env_clear().envs(inherited);
        // These tests are about the image, and optimisation would take several minutes.
        build.env("CARGO_PROFILE_RELEASE_OPT_LEVEL", "0");
        build.env("CARGO_PROFILE_RELEASE_LTO", "off");
        build.env("CARGO_PROFILE_RELEASE_CODEGEN_UNITS", "16");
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
        let image = image();
        let loopback = Loopback::new();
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
        // `--volumes` removes only anonymous volumes.
        clean_up(&["rm", "--force", "--volumes", &self.name]);
    }
}

/// The Compose example, running from a copy so that the checkout's own keys are left alone. Its
/// addresses are fixed, so there can be only one.
pub struct Fleet {
    pub folder: Folder,
    program: &'static [&'static str],
}

impl Fleet {
    const PROJECT: &str = "wetink-test";
    pub const NETWORK: &str = "wetink-test_fleet";
    const DOWN: &str = "down --volumes --timeout 1";

    pub fn start() -> Self {
        let folder = Folder::new();
        let example = repository().join("docker/fleet");
        let files = fs::read_dir(&example).unwrap().map(Result::unwrap);
        for file in files.filter(|file| file.path().is_file()) {
            fs::copy(file.path(), folder.path(file.file_name())).unwrap();
        }
        let wetink = image();
        let unbound = format!("{TAG}-unbound");
        folder.run("sh", &format!("build-resolver {unbound}")).success();
        // A rollover then takes seconds.
        let primary = folder.read("primary.toml");
        folder.write("primary.toml", format!("dnskey-ttl = 3\npropagation-delay = 0\n{primary}"));
        folder.write("fleet.test.zone", folder.read("fleet.test.zone").replace(" 1m", " 3"));
        folder.run("env", &format!("WETINK_IMAGE={wetink} sh setup")).success();
        let images = format!("WETINK_IMAGE={wetink}\nUNBOUND_IMAGE={unbound}\n");
        folder.write(".env", folder.read(".env") + &images);

        let has_plugin = docker("compose version").status == Some(0);
        let program: &[_] = if has_plugin { &["docker", "compose"] } else { &["docker-compose"] };
        let fleet = Self { folder, program };
        // An earlier run that was killed may have left its containers behind.
        fleet.compose(Self::DOWN);
        fleet.compose("up --detach");
        fleet
    }

    /// Runs Compose, and gives its output. `args` is split at spaces.
    #[track_caller]
    pub fn compose(&self, args: &str) -> String {
        Process::spawn(&mut self.command(args)).wait().success()
    }

    pub fn log(&self, service: &str) -> String {
        self.compose(&format!("logs --no-color {service}"))
    }

    /// Waits until the service has logged `text` `times` times in all.
    #[track_caller]
    pub fn wait_for_log(&self, service: &str, text: &str, times: usize) {
        let what = format!("`{text}` in the log of {service}");
        wait_until(&what, || self.log(service).matches(text).count() >= times);
    }

    fn command(&self, args: &str) -> Command {
        let mut command = Command::new(self.program[0]);
        command.args(&self.program[1..]).args(["--project-name", Self::PROJECT]);
        command.args(args.split_whitespace()).current_dir(self.folder.path(""));
        command
    }
}

impl Drop for Fleet {
    fn drop(&mut self) {
        if std::thread::panicking()
            && let Ok(logs) = self.command("logs --no-color").output()
        {
            eprintln!("---- the fleet\n{}", String::from_utf8_lossy(&logs.stdout));
        }
        let _ = self.command(Self::DOWN).output();
    }
}

fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

fn unique_name() -> String {
    static COUNT: AtomicUsize = AtomicUsize::new(0);
    format!("{TAG}-{}-{}", process::id(), COUNT.fetch_add(1, Ordering::Relaxed))
}

/// Never panics, since it may run while a failed test unwinds.
fn clean_up(args: &[&str]) {
    let _ = Command::new("docker").args(args).output();
}
