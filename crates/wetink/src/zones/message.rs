//! What goes into the [`Manager`](super::Manager), and what comes out.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use tokio::sync::oneshot;
use tokio_util::sync::{CancellationToken, DropGuard};
use wetink_core::presigned::PresignedZone;
use wetink_core::query::{Options, ZoneRequest};
use wetink_core::transfer::TransferClient;
use wetink_wire::ZoneName;

use super::Environment;
use super::api_request::ApiRequest;
use super::batch::{BatchId, LoadRequest};
use super::computed::MemberCommand;
use super::data::ZoneData;
use super::entries::CreatedListing;
use super::outgoing::Ticket;
use super::peer_command::PeerCommand;
use super::task::TaskOutput;
use super::task::load::Inspection;
use crate::config::{ZoneConfig, ZoneDefaults};
use crate::keys::watcher::KeyChange;
use crate::keys::{DsAnswers, KeyCommand, TokenResults};
use crate::remote::health_check::{CheckRequest, CheckResult};
use crate::remote::resolver::{ResolveRequest, ResolveResult};
use crate::remote::{Answer, Failure, Query};
use crate::storage::disabled_members::MemberId;

pub enum Message {
    /// Makes these the zones of the settings, and loads whatever has changed.
    Configure {
        zones: Vec<Arc<ZoneConfig>>,
        defaults: Option<Arc<ZoneDefaults>>,
        created: CreatedListing,
        options: Box<Options>,
        request: LoadRequest,
    },
    /// Reads one zone's files and keys again.
    Reload {
        zone: ZoneName,
        request: LoadRequest,
    },
    /// Has a start or reload reply now. The zones that are not done go on loading.
    StopWaiting(BatchId),
    Notify(ZoneName),
    TransferStarted {
        zone: ZoneName,
        client: TransferClient,
    },
    /// The reply is the response for the client.
    Update {
        request: Box<ZoneRequest>,
        reply: oneshot::Sender<Vec<u8>>,
    },
    Api(Box<ApiRequest>),
    KeyCommand {
        zone: ZoneName,
        command: KeyCommand,
        /// The resolvers' answers of a moment ago, for a command that depends on them.
        ds: Option<DsAnswers>,
        reply: oneshot::Sender<Result<()>>,
    },
    DiscardUpdates {
        zone: ZoneName,
        reply: oneshot::Sender<Result<String>>,
    },
    /// Without a zone, it is for all that it applies to. The reply says how many those are.
    PeerCommand {
        zone: Option<ZoneName>,
        command: PeerCommand,
        reply: oneshot::Sender<Result<usize>>,
    },
    /// The reply is what to tell the operator.
    MemberCommand {
        zone: ZoneName,
        command: MemberCommand,
        reply: oneshot::Sender<Result<String>>,
    },
    /// Is replied to once no zone has pools or aliases to bring up to date.
    WaitForRecompute(oneshot::Sender<()>),
    KeysChanged(KeyChange),
    /// The end of an [`Effect::Check`].
    CheckEnded(CheckTicket, CheckResult),
    /// The end of an [`Effect::Resolve`].
    ResolveEnded(Arc<ResolveRequest>, Box<ResolveResult>),
    /// The end of an [`Effect::Send`].
    RequestEnded(Box<Ticket>, Result<Answer, Failure>),
    /// The end of an [`Effect::Run`].
    JobEnded(JobResult),
}

pub enum JobResult {
    Inspection {
        zone: ZoneName,
        number: u64,
        inspection: Box<Inspection>,
    },
    /// It has no result if it panicked.
    Task {
        zone: ZoneName,
        result: Option<Box<(ZoneData, TaskOutput)>>,
    },
    Signatures {
        zone: ZoneName,
        generation: u64,
        result: Box<Result<PresignedZone>>,
    },
    Token {
        zone: ZoneName,
        generation: u64,
        results: TokenResults,
    },
    MembersStored(Result<()>),
    OldCopiesRemoved,
}

pub enum Effect {
    /// Run the job on a thread that may block, and send the manager its message.
    Run(Job),
    /// Send the query, and then send the manager [`Message::RequestEnded`].
    Send(Box<Ticket>, Query),
    /// Check a pool's member, and then send the manager [`Message::CheckEnded`].
    Check(CheckTicket, CheckRequest, Admission),
    /// Ask the resolvers, and then send the manager [`Message::ResolveEnded`].
    Resolve(Arc<ResolveRequest>, Admission),
    /// Report changes in these key folders, and no others, with [`Message::KeysChanged`].
    Watch(BTreeSet<PathBuf>),
    /// Sign the zone's records before they are asked for, as far as there is time and memory.
    Warm(ZoneName),
    /// Free a large version that has been replaced, on a thread that has time for that.
    Free(Arc<ZoneData>),
}

/// How a check, or the resolving of a name, waits for its turn.
pub struct Admission {
    /// Whether the member is unhealthy, or the name has failed last time.
    pub is_failing: bool,
    /// Once this is cancelled, nobody wants the result and no message is sent.
    pub cancel: CancellationToken,
}

impl Admission {
    /// The request is cancelled when the guard is dropped.
    pub(super) fn new(is_failing: bool) -> (Self, DropGuard) {
        let cancel = CancellationToken::new();
        (Self { is_failing, cancel: cancel.clone() }, cancel.drop_guard())
    }
}

/// A member of one of a zone's pools.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct CheckedMember {
    pub zone: ZoneName,
    pub id: MemberId,
}

/// Matches the result of a check to its member, so that one for earlier settings is ignored.
pub struct CheckTicket {
    pub(super) member: Arc<CheckedMember>,
    pub(super) generation: u64,
}

/// Work that may wait for a disk.
pub struct Job {
    pub class: JobClass,
    /// Whether it goes ahead of the others of its class.
    pub is_urgent: bool,
    work: Box<dyn FnOnce(&Environment) -> JobResult + Send>,
}

/// Each class has threads of its own, so that many jobs of one do not delay another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JobClass {
    /// A client or an operator waits for this one zone.
    Interactive,
    /// Reads zone files, which may block for ever, and so is never a zone's task.
    Inspection,
    /// Part of a start or of a full reload.
    Load,
    /// Stores what comes from a primary.
    Transfer,
    /// Prompted by a key timer.
    Keys,
    /// Signs for transfers, at low priority, and so is never a zone's task.
    Signing,
    /// Waits for a token, and so is never a zone's task.
    Token,
}

impl JobClass {
    pub const ALL: [Self; 7] = [
        Self::Interactive,
        Self::Inspection,
        Self::Load,
        Self::Transfer,
        Self::Keys,
        Self::Signing,
        Self::Token,
    ];
}

impl Job {
    pub(super) fn new(
        class: JobClass,
        work: impl FnOnce(&Environment) -> JobResult + Send + 'static,
    ) -> Self {
        Self { class, is_urgent: false, work: Box::new(work) }
    }

    pub(super) fn urgent_if(self, is_urgent: bool) -> Self {
        Self { is_urgent, ..self }
    }

    pub fn run(self, env: &Environment) -> Message {
        Message::JobEnded((self.work)(env))
    }
}
