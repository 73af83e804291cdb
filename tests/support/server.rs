//! A running `wetink serve`.

use std::net::SocketAddr;
use std::process::Command;

use serde_json::Value;

use super::{Client, Folder, Loopback, Output, Process, Signal, wait_for, wait_until};

pub const WETINK: &str = env!("CARGO_BIN_EXE_wetink");

pub struct Server {
    pub process: Process,
    pub folder: Folder,
    /// No other server has this address, and a restart keeps it.
    pub address: SocketAddr,
    flags: String,
    _loopback: Loopback,
}

impl Server {
    /// Serves zones, each given as its name and records, from a new [`Folder::with_zones`].
    pub fn with_zones(zones: &[(&str, &str)]) -> Self {
        Self::start(&Folder::with_zones("", zones), "--config wetink.toml")
    }

    /// Runs `wetink serve` with `flags` in `folder`, and waits until it listens.
    pub fn start(folder: &Folder, flags: &str) -> Self {
        let loopback = Loopback::new();
        let address = loopback.dns();
        let flags = format!("{flags} --listen {address}");
        let process = serve(folder, &flags);
        Self { process, folder: folder.clone(), address, flags, _loopback: loopback }
    }

    /// Runs `wetink serve` on the folder's `wetink.toml`, and does not wait. `script` is a shell
    /// script that ends by executing `"$@"`.
    pub fn spawn(folder: &Folder, script: &str) -> Self {
        let loopback = Loopback::new();
        let address = loopback.dns();
        let flags = format!("--config wetink.toml --listen {address}");
        let mut shell = Command::new("sh");
        shell.args(["-c", script, "sh", WETINK, "serve"]).args(flags.split(' '));
        let process = Process::spawn(shell.current_dir(folder.path("")));
        Self { process, folder: folder.clone(), address, flags, _loopback: loopback }
    }

    pub fn client(&self) -> Client {
        Client(self.address)
    }

    pub fn log(&self) -> String {
        self.process.log()
    }

    /// Waits until the log has all `parts`. A line may be written after its event has taken effect.
    #[track_caller]
    pub fn wait_for_log(&self, parts: &[&str]) {
        for part in parts {
            wait_until(&format!("`{part}` in the log"), || self.log().contains(part));
        }
    }

    /// Runs a `wetink` command on its `wetink.toml`.
    pub fn command(&self, command: &str) -> Output {
        self.folder.wetink(&format!("{command} --config wetink.toml"))
    }

    /// What `status --json` prints.
    #[track_caller]
    pub fn status(&self) -> Value {
        serde_json::from_str(&self.command("status --json").success()).unwrap()
    }

    /// One zone's entry in the status. `name` needs no final dot.
    #[track_caller]
    pub fn zone_status(&self, name: &str) -> Value {
        let status = self.status();
        let name = format!("{}.", name.trim_end_matches('.'));
        let found = status["zones"].as_array().unwrap().iter().find(|zone| zone["name"] == name);
        found.unwrap_or_else(|| panic!("{name} is not in {status}")).clone()
    }

    /// The error in a zone's status, or nothing if it has none.
    #[track_caller]
    pub fn zone_error(&self, name: &str) -> String {
        self.zone_status(name)["error"].as_str().unwrap_or_default().to_owned()
    }

    /// The DS records of the zones in its `wetink.toml`, one a line.
    pub fn ds(&self) -> String {
        self.folder.wetink("keys ds --config wetink.toml").success()
    }

    /// Sends SIGHUP and waits for the outcome. An error holds what was logged since.
    pub fn reload(&mut self) -> Result<(), String> {
        let before = self.log().len();
        self.process.signal(Signal::SIGHUP);
        wait_for("the reload", || match self.log().split_off(before) {
            logged if logged.contains("reload failed") => Some(Err(logged)),
            logged => logged.contains("reloaded").then_some(Ok(())),
        })
    }

    pub fn stop(&mut self) -> Output {
        self.process.signal(Signal::SIGTERM);
        self.process.wait()
    }

    /// Starts it again after [`stop`](Self::stop), with an empty log.
    pub fn start_again(&mut self) {
        self.process = serve(&self.folder, &self.flags);
    }

    /// Stops it cleanly and starts it again, with an empty log.
    pub fn restart(&mut self) {
        self.stop().success();
        self.start_again();
    }

    /// Kills it without warning and starts it again, with an empty log.
    pub fn crash_and_restart(&mut self) {
        self.process.signal(Signal::SIGKILL);
        self.process.wait();
        self.start_again();
    }
}

fn serve(folder: &Folder, flags: &str) -> Process {
    let mut process = folder.spawn(WETINK, &format!("serve {flags}"));
    process.wait_for_log("listening on", flags.matches("--listen").count());
    process
}
