//! The server's end of the control socket.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};
use wetink_core::zone::Record;
use wetink_wire::{NameBuf, ZoneName};
use zeroize::Zeroizing;

use super::Controller;
use super::protocol::{Command, Reply, with_socket_path};
use crate::diagnostic::describe;
use crate::keys::ksr;
use crate::storage::StateLock;
use crate::storage::disabled_members::MemberId;
use crate::telemetry::progress::Progress;
use crate::zones::computed::{ComputedState, MemberCommand, zone_file_line};

/// Further clients wait until one of these is done.
const MAX_CLIENTS: usize = 256;
/// This has room for the longest signed key response, of which JSON may escape every octet.
const MAX_COMMAND_LEN: u64 = 8 * ksr::MAX_FILE_LEN as u64;
const READ_TIMEOUT: Duration = Duration::from_secs(10);
/// It is long, because a dump may be read by a person, through a pager.
const WRITE_TIMEOUT: Duration = Duration::from_secs(3600);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);
const ACCEPT_RETRY: Duration = Duration::from_millis(50);
const RECORDS_PER_REPLY: usize = 512;

/// Makes the socket, which only the server's own user and root can use.
pub fn bind(lock: &StateLock) -> Result<UnixListener> {
    let bind = |path: &std::path::Path| {
        // Closing the folder first leaves no moment in which the socket is open to others.
        fs::set_permissions(lock.run_dir(), Permissions::from_mode(0o700))?;
        // A socket that is there is a dead server's, since this one has the lock.
        let _ = fs::remove_file(path);
        let listener = UnixListener::bind(path)?;
        fs::set_permissions(path, Permissions::from_mode(0o600))?;
        Ok(listener)
    };
    with_socket_path(lock.run_dir(), bind)
        .with_context(|| format!("cannot make the control socket in {}", lock.run_dir().display()))
}

pub async fn serve(listener: UnixListener, controller: Arc<Controller>) {
    let clients = Arc::new(Semaphore::new(MAX_CLIENTS));
    while let Ok(permit) = clients.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(ACCEPT_RETRY).await;
            continue;
        };
        let mut session = Session { stream, controller: controller.clone() };
        tokio::spawn(async move {
            let reply = session.run().await.unwrap_or_else(|error| Reply::Error(describe(&error)));
            // A client that has gone away needs no reply.
            let _ = session.send(reply).await;
            drop(permit);
        });
    }
}

struct Session {
    stream: UnixStream,
    controller: Arc<Controller>,
}

impl Session {
    /// Carries out the client's command, and returns the last reply.
    async fn run(&mut self) -> Result<Reply> {
        let controller = self.controller.clone();
        Ok(match self.read_command().await? {
            Command::Reload { zone } => {
                self.reload(zone.as_deref().map(zone_name).transpose()?).await?
            }
            Command::Status { zone: Some(zone) } => {
                Reply::Status(controller.zone_status(&zone_name(&zone)?)?)
            }
            Command::Status { zone: None } => {
                Reply::Status(spawn_blocking(move || controller.status()).await?)
            }
            Command::Health => {
                controller.health().await?;
                controller.readiness()?;
                Reply::Done
            }
            Command::Peers { zone, action } => {
                let zone = zone.as_deref().map(zone_name).transpose()?;
                Reply::Started { zones: controller.execute_peer_command(zone, action).await? }
            }
            Command::Keys { zone, action } => {
                Reply::Keys(controller.execute_key_command(zone_name(&zone)?, action).await?)
            }
            Command::Dump { zone } => {
                let (zone, computed) = controller.loaded_zone(&zone_name(&zone)?).await?;
                self.dump(zone.records(), computed.as_deref()).await?
            }
            Command::DumpSigned { zone } => {
                let zone = controller.presigned_zone(&zone_name(&zone)?).await?;
                self.dump(zone.records(), None).await?
            }
            Command::DiscardUpdates { zone } => {
                Reply::Discarded(controller.discard_updates(zone_name(&zone)?).await?)
            }
            Command::PoolMember { pool, address, disable } => {
                let member = MemberId { pool: zone_name(&pool)?, address };
                Reply::PoolMember(
                    controller.execute_member_command(MemberCommand { member, disable }).await?,
                )
            }
        })
    }

    async fn read_command(&mut self) -> Result<Command> {
        let mut line = Zeroizing::new(String::new());
        let mut reader = BufReader::new((&mut self.stream).take(MAX_COMMAND_LEN));
        timeout(READ_TIMEOUT, reader.read_line(&mut line)).await??;
        // The parser's own message could quote a key.
        serde_json::from_str(&line)
            .map_err(|_| anyhow!("the server does not know this command; restart it"))
    }

    async fn reload(&mut self, zone: Option<ZoneName>) -> Result<Reply> {
        let controller = self.controller.clone();
        let progress = Arc::<Progress>::default();
        let mut reload = std::pin::pin!(controller.reload(zone, progress.clone()));
        loop {
            match timeout(PROGRESS_INTERVAL, &mut reload).await {
                Ok(report) => return Ok(Reply::Reloaded(report?)),
                Err(_) => self.send(Reply::Progress(progress.report())).await?,
            }
        }
    }

    async fn dump(
        &mut self,
        records: impl Iterator<Item = Record>,
        computed: Option<&ComputedState>,
    ) -> Result<Reply> {
        let mut records = records.peekable();
        while records.peek().is_some() {
            let lines = records
                .by_ref()
                .take(RECORDS_PER_REPLY)
                .map(|record| zone_file_line(&record, computed) + "\n");
            let reply = Reply::Records(lines.collect());
            self.send(reply).await?;
            tokio::task::yield_now().await;
        }
        Ok(Reply::Done)
    }

    async fn send(&mut self, reply: Reply) -> io::Result<()> {
        let is_large = matches!(&reply, Reply::Status(status) if status.zones.len() > 1);
        let encode = move || serde_json::to_string(&reply).map(|json| json + "\n");
        // The status of many zones takes too long for a thread that serves connections.
        let line = if is_large { spawn_blocking(encode).await?? } else { encode()? };
        timeout(WRITE_TIMEOUT, self.stream.write_all(line.as_bytes())).await?
    }
}

fn zone_name(text: &str) -> Result<ZoneName> {
    Ok(text.parse::<NameBuf>()?.into())
}
