//! Who owns a state folder, and how commands reach the server that does.
//!
//! A request is one line of JSON. The reply is one line of JSON, `null` or an error's text, and
//! then what the command prints.

use std::fs::{self, File, OpenOptions, Permissions, TryLockError};
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::diagnostic::{Diagnostics, describe};
use crate::keys::KeyCommand;
use crate::{durable, privileges};

/// In the state folder. Only its owner can enter it, so the socket is never open to others.
const RUN: &str = "run";
const SOCKET: &str = "control.sock";
const MAX_REQUEST_LEN: u64 = 1 << 20;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Request {
    Reload,
    Status { json: bool },
    Health,
    Keys { zone: String, order: KeyCommand },
    Dump { zone: String },
}

/// Writes what a command prints.
pub type Output = Box<dyn FnOnce(&mut dyn Write) -> io::Result<()>>;

/// The sole right to write to a state folder. It ends with the process, however that ends.
pub struct StateLock {
    _lock: File,
}

impl StateLock {
    pub fn take(state_dir: &Path) -> Result<Self> {
        let (run, folder) = (state_dir.join(RUN), state_dir.display());
        let remedy = || {
            format!(
                "cannot use the state folder {folder}; set `state-dir` to one that this user can \
                 write to"
            )
        };
        durable::create_dir(&run).with_context(remedy)?;
        let lock = OpenOptions::new()
            .create(true)
            .append(true)
            .mode(0o600)
            .open(run.join("lock"))
            .with_context(remedy)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { _lock: lock }),
            Err(TryLockError::WouldBlock) => {
                bail!(
                    "the state folder {folder} is in use by another wetink; stop that, or set \
                     another `state-dir`"
                )
            }
            Err(TryLockError::Error(error)) => Err(error).with_context(remedy),
        }
    }

    /// For a command that does a stopped server's work.
    pub fn take_for_owner(state_dir: &Path) -> Result<Self> {
        privileges::act_as_owner_of(state_dir)?;
        Self::take(state_dir)
    }

    pub fn listen(&self, state_dir: &Path) -> Result<UnixListener> {
        let listener = at_socket(state_dir, |socket| {
            fs::set_permissions(state_dir.join(RUN), Permissions::from_mode(0o700))?;
            // One that is there is a dead server's, since this one has the claim.
            let _ = fs::remove_file(socket);
            let listener = UnixListener::bind(socket)?;
            fs::set_permissions(socket, Permissions::from_mode(0o600)).map(|()| listener)
        });
        listener
            .with_context(|| format!("cannot make the control socket in {}", state_dir.display()))
    }
}

/// Answers each request on a thread of its own.
pub fn serve(
    listener: UnixListener,
    obey: impl Fn(Request) -> Result<Output> + Send + Sync + 'static,
) {
    let obey = Arc::new(obey);
    std::thread::spawn(move || {
        loop {
            let Ok((stream, _)) = listener.accept() else {
                std::thread::sleep(std::time::Duration::from_millis(50));
                continue;
            };
            let obey = obey.clone();
            std::thread::spawn(move || reply(&stream, &*obey));
        }
    });
}

fn reply(stream: &UnixStream, obey: &impl Fn(Request) -> Result<Output>) -> io::Result<()> {
    let mut line = Zeroizing::new(String::new());
    BufReader::new(stream.take(MAX_REQUEST_LEN)).read_line(&mut line)?;
    // The parser's own message could quote a key.
    let request = serde_json::from_str(&line)
        .ok()
        .context("the server does not know this command; restart it");
    let (result, mut out) = (request.and_then(obey), BufWriter::new(stream));
    writeln!(out, "{}", serde_json::to_string(&result.as_ref().err().map(describe))?)?;
    result.map_or(Ok(()), |output| output(&mut out))?;
    out.flush()
}

/// The running server of a state folder.
pub struct Server(UnixStream);

impl Server {
    pub fn of(state_dir: &Path) -> Result<Option<Self>> {
        match at_socket(state_dir, |socket| UnixStream::connect(socket)) {
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused
                ) =>
            {
                Ok(None)
            }
            stream => stream.map(Self).map(Some).with_context(|| {
                format!("cannot reach the server of {}; run this as its user", state_dir.display())
            }),
        }
    }

    /// Sends `request`, and prints what comes back.
    pub fn ask(mut self, request: &Request) -> Result<()> {
        writeln!(self.0, "{}", *Zeroizing::new(serde_json::to_string(request)?))?;
        let (mut reply, mut line) = (BufReader::new(self.0), String::new());
        reply.read_line(&mut line)?;
        match serde_json::from_str(&line).context("the server stopped before it replied")? {
            Some(error) => Err(Diagnostics(vec![error]).into()),
            None => Ok(io::copy(&mut reply, &mut io::stdout()).map(drop)?),
        }
    }
}

/// Gives `act` a short path to the socket, whose address has room for only 107 octets.
fn at_socket<T>(state_dir: &Path, act: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    let direct = state_dir.join(RUN).join(SOCKET);
    if direct.as_os_str().len() < 100 {
        return act(&direct);
    }
    let run = File::open(state_dir.join(RUN))?;
    act(Path::new(&format!("/proc/self/fd/{}/{SOCKET}", run.as_raw_fd())))
}
