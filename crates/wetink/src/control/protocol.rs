//! The messages on the control socket. Each is one line of JSON.
//!
//! A client sends one [`Command`]. The server sends any number of [`Reply::Progress`] or
//! [`Reply::Records`], and then one other reply.

use std::fs::File;
use std::io;
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::status::StatusReport;
use crate::keys::KeyCommand;
use crate::keys::report::KeysReport;
use crate::telemetry::progress::ProgressReport;
use crate::zones::PeerCommand;

const SOCKET: &str = "control.sock";
/// A Unix socket's address has room for 107 octets.
const MAX_ADDRESS_LEN: usize = 100;

/// Without a `zone`, a command is about all zones.
#[derive(Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case")]
pub enum Command {
    Reload { zone: Option<String> },
    Status { zone: Option<String> },
    Health,
    Peers { zone: Option<String>, action: PeerCommand },
    Keys { zone: String, action: KeyCommand },
    Dump { zone: String },
    DumpSigned { zone: String },
    DiscardUpdates { zone: String },
    PoolMember { pool: String, address: IpAddr, disable: bool },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reply {
    Progress(ProgressReport),
    /// Lines of a zone file.
    Records(String),
    Reloaded(ReloadReport),
    Status(StatusReport),
    Keys(KeysReport),
    /// What was done, for the operator.
    Discarded(String),
    /// What has become of the member, for the operator.
    PoolMember(String),
    /// How many zones have begun to talk to their peers.
    Started {
        zones: usize,
    },
    Done,
    /// Ready to print. It is a bare string in every version, so that a client can show it even if
    /// the server is older or newer.
    #[serde(untagged)]
    Error(String),
}

/// A reload that has succeeded.
#[derive(Default, Serialize, Deserialize)]
pub struct ReloadReport {
    /// Names the changed settings that need a restart.
    pub needs_restart: Option<String>,
    pub notes: Vec<String>,
}

/// Calls `act` with a path to the control socket in `run_dir` that is short enough to be used.
pub(super) fn with_socket_path<T>(
    run_dir: &Path,
    act: impl FnOnce(&Path) -> io::Result<T>,
) -> io::Result<T> {
    let direct = run_dir.join(SOCKET);
    if direct.as_os_str().len() < MAX_ADDRESS_LEN {
        return act(&direct);
    }
    let folder = File::open(run_dir)?;
    act(Path::new(&format!("/proc/self/fd/{}/{SOCKET}", folder.as_raw_fd())))
}
