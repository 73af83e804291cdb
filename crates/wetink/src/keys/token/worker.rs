//! The thread that talks to tokens. A call of a module cannot be interrupted, so callers wait for
//! the thread instead, and give up by themselves.

use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use wetink_core::sign::Algorithm;

use super::pin::PinReader;
use super::pkcs11::{Connector, TokenSession};
use super::{PublicKey, TokenAccess, TokenBackend};
use crate::mutex::lock;
use crate::storage::{RealFileSystem, StateDir};

const MAX_QUEUED: usize = 1024;
/// A session is closed after this long without work. Each new one finds the token anew, so that it
/// may be removed and put back in between.
const SESSION_IDLE_TIME: Duration = Duration::from_secs(1);

type Operation = Box<dyn FnOnce(&mut Connector) + Send>;

pub struct Pkcs11Worker {
    state_dir: Option<PathBuf>,
    /// The thread is started for the first operation.
    queue: Mutex<Option<SyncSender<Operation>>>,
    /// When the thread began what it is doing.
    busy_since: Arc<Mutex<Option<Instant>>>,
}

impl Pkcs11Worker {
    /// A refused PIN is noted in `state_dir`.
    pub fn new(state_dir: Option<PathBuf>) -> Self {
        Self { state_dir, queue: Mutex::default(), busy_since: Arc::default() }
    }

    fn run<T: Send + 'static>(
        &self,
        access: TokenAccess<'_>,
        operation: impl FnOnce(&TokenSession) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let timeout_error =
            || anyhow!("the token has not answered for {} seconds", access.timeout.as_secs());
        // While the token hangs, only the first callers wait for it.
        if lock(&self.busy_since).is_some_and(|since| since.elapsed() >= access.timeout) {
            return Err(timeout_error());
        }
        let (reply, result) = mpsc::sync_channel(1);
        let deadline = Instant::now() + access.timeout;
        let config = access.config.clone();
        self.submit(Box::new(move |connector| {
            if Instant::now() < deadline {
                let _ = reply.send(connector.with_session(&config, operation));
            }
        }))?;
        result.recv_timeout(access.timeout).map_err(|_| timeout_error())?
    }

    fn submit(&self, operation: Operation) -> Result<()> {
        let mut queue = lock(&self.queue);
        let sender = match &*queue {
            Some(sender) => sender,
            None => queue.insert(self.start_thread()?),
        };
        if sender.try_send(operation).is_err() {
            bail!("too many operations wait for the token");
        }
        Ok(())
    }

    fn start_thread(&self) -> Result<SyncSender<Operation>> {
        let (sender, operations) = mpsc::sync_channel(MAX_QUEUED);
        let busy_since = self.busy_since.clone();
        let state_dir =
            self.state_dir.clone().map(|path| StateDir::new(Arc::new(RealFileSystem), path));
        let work =
            move || serve(&operations, Connector::new(PinReader::new(state_dir)), &busy_since);
        let thread = thread::Builder::new().name("token".to_owned()).spawn(work);
        thread.context("cannot start a thread for the token")?;
        Ok(sender)
    }
}

fn serve(
    operations: &Receiver<Operation>,
    mut connector: Connector,
    busy_since: &Mutex<Option<Instant>>,
) {
    loop {
        let timeout = if connector.is_connected() { SESSION_IDLE_TIME } else { Duration::MAX };
        let operation: Operation = match operations.recv_timeout(timeout) {
            Ok(operation) => operation,
            Err(RecvTimeoutError::Timeout) => Box::new(Connector::disconnect),
            // The program is ending, and a call now could meet the module's own clean-up.
            Err(RecvTimeoutError::Disconnected) => return std::mem::forget(connector),
        };
        *lock(busy_since) = Some(Instant::now());
        operation(&mut connector);
        *lock(busy_since) = None;
    }
}

impl TokenBackend for Pkcs11Worker {
    fn find(&self, access: TokenAccess<'_>, label: &str) -> Result<Option<PublicKey>> {
        let label = label.to_owned();
        self.run(access, move |session| session.find(&label))
    }

    fn generate(
        &self,
        access: TokenAccess<'_>,
        label: &str,
        algorithm: Algorithm,
        min_len: usize,
    ) -> Result<PublicKey> {
        let label = label.to_owned();
        self.run(access, move |session| session.generate(&label, algorithm, min_len))
    }

    fn sign(
        &self,
        access: TokenAccess<'_>,
        label: &str,
        algorithm: Algorithm,
        message: &[u8],
    ) -> Result<Vec<u8>> {
        let label = label.to_owned();
        let message = message.to_vec();
        self.run(access, move |session| session.sign(&label, algorithm, &message))
    }
}
