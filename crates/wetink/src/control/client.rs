//! The command line's end of the control socket.

use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use zeroize::Zeroizing;

use super::protocol::{Command, Reply, with_socket_path};
use crate::diagnostic::Diagnostics;
use crate::storage::StateDir;

/// A connection to a running server, for one command.
pub struct ControlClient(BufReader<UnixStream>);

impl ControlClient {
    /// Connects to the server of a state folder, unless none is running.
    pub fn connect(state_dir: &Path) -> Result<Option<Self>> {
        match with_socket_path(&state_dir.join(StateDir::RUN), |path| UnixStream::connect(path)) {
            Ok(stream) => Ok(Some(Self(BufReader::new(stream)))),
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) =>
            {
                Ok(None)
            }
            Err(error) => Err(error).with_context(|| {
                format!(
                    "cannot reach the server of the state folder {}; run this as its user",
                    state_dir.display()
                )
            }),
        }
    }

    /// Sends `command`, and returns the first reply.
    pub fn send(&mut self, command: &Command) -> Result<Reply> {
        let line = Zeroizing::new(serde_json::to_string(command)?);
        // As an `io::Error`, a broken pipe here would be taken for a closed standard output.
        writeln!(self.0.get_mut(), "{}", *line)
            .map_err(|error| anyhow!("the server has closed the connection: {error}"))?;
        self.next_reply()
    }

    /// A [`Reply::Error`] comes back as an error.
    pub fn next_reply(&mut self) -> Result<Reply> {
        let mut line = String::new();
        let is_whole = self.0.read_line(&mut line).is_ok() && line.ends_with('\n');
        anyhow::ensure!(is_whole, "the server stopped before it replied");
        match serde_json::from_str(&line).map_err(|_| Self::unexpected_reply())? {
            Reply::Error(error) => Err(Diagnostics(vec![error]).into()),
            reply => Ok(reply),
        }
    }

    /// The error for a reply that does not fit the command.
    pub fn unexpected_reply() -> anyhow::Error {
        anyhow!("the server is of another version; restart it")
    }
}
