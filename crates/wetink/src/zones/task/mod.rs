//! The work on one zone that needs the disk. A zone's tasks run one at a time, in order.

mod api;
mod catalog;
pub mod computed;
pub mod discard;
mod keys;
pub mod load;
mod repair;
mod serials;
pub mod sign;
mod transfer;
mod update;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use tokio::sync::oneshot;
use wetink_core::UnixTime;
use wetink_core::acl::Acl;
use wetink_core::keys::RemoteRrset;
use wetink_core::lifecycle::{
    Event, KeyStatus, RequestId, Response, Secondary, TransferredVersion,
};
use wetink_core::presigned::PresignedZone;
use wetink_core::query::ZoneRequest;
use wetink_core::transfer::TransferReceiver;

use super::Environment;
use super::api_request::ApiRequest;
use super::batch::{LoadReport, LoadRequest};
use super::computed::{MemberCommand, Observations};
use super::data::ZoneData;
use super::diffs::Diffs;
use super::message::JobClass;
use super::outgoing::Ticket;
use crate::config::ZoneConfig;
use crate::keys::{DsAnswers, KeyCommand, LocalParent, TokenResults};
use crate::storage::journal::JournalKind;

pub enum Task {
    Load(Box<load::Load>),
    Update {
        request: Box<ZoneRequest>,
        reply: oneshot::Sender<Vec<u8>>,
    },
    Api {
        request: Box<ApiRequest>,
        /// The zone's latest settings, or those that it would get.
        config: Arc<ZoneConfig>,
    },
    StoreTransfer {
        receiver: Box<TransferReceiver>,
        ticket: Box<Ticket>,
    },
    StoreRefreshTime,
    /// Deletes a secondary's copy.
    RemoveCopy,
    DiscardUpdates {
        reply: oneshot::Sender<Result<String>>,
    },
    Recompute,
    MemberCommand {
        command: MemberCommand,
        reply: oneshot::Sender<Result<String>>,
    },
    TakeSignatures(Box<Result<PresignedZone>>),
    RaiseSerial {
        above: u32,
    },
    CheckKeys,
    TakeTokenResults(TokenResults),
    CompareDs {
        answers: DsAnswers,
        started: Duration,
    },
    CompareNameServer {
        server: SocketAddr,
        answers: Vec<Option<RemoteRrset>>,
    },
    KeyCommand {
        command: KeyCommand,
        ds: Option<DsAnswers>,
        reply: oneshot::Sender<Result<()>>,
    },
}

/// What a task knows about its zone besides the data, as of its start.
pub struct TaskContext {
    /// The ACL of the latest settings, which applies even if they could not be loaded.
    pub acl: Arc<Acl>,
    /// Whether the data that the task is given is what queries are answered from.
    pub is_in_service: bool,
    pub has_expired: bool,
    /// When a primary last confirmed the zone.
    pub refreshed: UnixTime,
    pub local_parent: LocalParent,
    pub secondaries: Vec<Secondary>,
    pub observations: Observations,
}

/// Sends a task's result to whoever waits for it.
pub type Reply = Box<dyn FnOnce() + Send>;

/// What a task leaves for the manager to do, besides taking the new data.
#[derive(Default)]
pub struct TaskOutput {
    /// For the zone's state machine.
    pub event: Option<Event>,
    pub diffs: Diffs,
    pub load_report: Option<LoadReport>,
    /// Is called once the result is published, so a client that has its reply sees the change.
    pub reply: Option<Reply>,
    pub zone_set_change: Option<ZoneSetChange>,
}

/// What a task has stored that changes which zones the server has.
pub enum ZoneSetChange {
    /// The request waits for the zone's first load.
    Created(LoadRequest),
    Deleted,
}

/// What the manager remembers of a task while it runs.
pub enum RunningTask {
    Load,
    StoreTransfer(Box<Ticket>),
    RemoveCopy,
    Keys,
    TakeTokenResults,
    TakeSignatures,
    Recompute,
    Other,
}

impl Task {
    pub fn class(&self) -> JobClass {
        match self {
            Self::Load(load) => load.class,
            Self::Update { .. }
            | Self::Api { .. }
            | Self::DiscardUpdates { .. }
            | Self::KeyCommand { .. }
            | Self::MemberCommand { .. }
            | Self::Recompute => JobClass::Interactive,
            Self::StoreTransfer { .. } | Self::StoreRefreshTime | Self::RemoveCopy => {
                JobClass::Transfer
            }
            Self::TakeSignatures(_)
            | Self::RaiseSerial { .. }
            | Self::CheckKeys
            | Self::TakeTokenResults(_)
            | Self::CompareDs { .. }
            | Self::CompareNameServer { .. } => JobClass::Keys,
        }
    }

    /// Whether two tasks from timers are about the same thing, so that only the newer is needed.
    pub fn supersedes(&self, older: &Self) -> bool {
        match (self, older) {
            (
                Self::CompareNameServer { server, .. },
                Self::CompareNameServer { server: other, .. },
            ) => server == other,
            _ => std::mem::discriminant(self) == std::mem::discriminant(older),
        }
    }

    pub fn as_running(&self) -> RunningTask {
        match self {
            Self::Load(_) => RunningTask::Load,
            Self::StoreTransfer { ticket, .. } => RunningTask::StoreTransfer(ticket.clone()),
            Self::RemoveCopy => RunningTask::RemoveCopy,
            Self::TakeTokenResults(_) => RunningTask::TakeTokenResults,
            Self::CheckKeys
            | Self::CompareDs { .. }
            | Self::CompareNameServer { .. }
            | Self::KeyCommand { .. } => RunningTask::Keys,
            Self::TakeSignatures(_) => RunningTask::TakeSignatures,
            Self::Recompute => RunningTask::Recompute,
            Self::Update { .. }
            | Self::Api { .. }
            | Self::MemberCommand { .. }
            | Self::StoreRefreshTime
            | Self::DiscardUpdates { .. }
            | Self::RaiseSerial { .. } => RunningTask::Other,
        }
    }

    pub fn run(self, data: &mut ZoneData, context: &TaskContext, env: &Environment) -> TaskOutput {
        data.guard.set_local_parent(context.local_parent.clone());
        if data.config.has_signed_transfers() {
            data.secondaries = context.secondaries.as_slice().into();
        }
        data.observations = context.observations.clone();
        let before = data.served.clone();
        let mut output = self.change(data, context, env);
        if before.as_ref().map(Arc::as_ptr) != data.served.as_ref().map(Arc::as_ptr) {
            output.diffs = Diffs::between(before.as_deref(), data.served.as_deref());
        }
        output
    }

    fn change(self, data: &mut ZoneData, context: &TaskContext, env: &Environment) -> TaskOutput {
        match self {
            Self::Load(load) => load.run(data, env),
            Self::Update { request, reply } => update::run(data, context, env, *request, reply),
            Self::Api { request, config } => api::run(data, context, env, *request, config),
            Self::StoreTransfer { receiver, ticket } => {
                transfer::store(data, context, env, *receiver, &ticket)
            }
            Self::StoreRefreshTime => transfer::store_refresh_time(data, context, env),
            Self::RemoveCopy => {
                if let Err(error) =
                    env.state_dir.journal(JournalKind::Copy, data.config.apex()).remove()
                {
                    tracing::warn!(zone = %data.config.name, "cannot delete the copy: {error:#}");
                }
                TaskOutput::default()
            }
            Self::DiscardUpdates { reply } => discard::run(data, env, reply),
            Self::Recompute => computed::recompute(data, env),
            Self::MemberCommand { command, reply } => computed::execute(data, env, &command, reply),
            Self::TakeSignatures(signatures) => sign::take_signatures(data, env, *signatures),
            Self::RaiseSerial { above } => {
                sign::raise_serial(data, env, above);
                TaskOutput::default()
            }
            Self::CheckKeys => keys::check(data, context, env),
            Self::TakeTokenResults(results) => keys::take_token_results(data, env, results),
            Self::CompareDs { answers, started } => keys::compare_ds(data, env, answers, started),
            Self::CompareNameServer { server, answers } => {
                keys::compare_name_server(data, env, server, &answers)
            }
            Self::KeyCommand { command, ds, reply } => keys::execute(data, env, command, ds, reply),
        }
    }
}

impl RunningTask {
    /// What stands in for the output of a task that has panicked. `data` is what it was given.
    pub fn output_after_panic(&self, data: &ZoneData) -> TaskOutput {
        let error = || "an internal error, which is in the log; please report it".to_owned();
        match self {
            Self::Load => load::failed(error(), false),
            Self::StoreTransfer(ticket) => transfer_ended(ticket.id, Err(error())),
            Self::Keys | Self::TakeTokenResults => {
                let status = KeyStatus {
                    can_sign: data.keys.is_some(),
                    error: Some(error()),
                    ..KeyStatus::default()
                };
                TaskOutput::of(Event::KeysChecked(status))
            }
            Self::TakeSignatures => sign::ended(Err(anyhow!(error()))),
            Self::RemoveCopy | Self::Recompute | Self::Other => {
                TaskOutput::of(Event::Stored(Err(error())))
            }
        }
    }
}

impl TaskOutput {
    fn of(event: Event) -> Self {
        Self { event: Some(event), ..Self::default() }
    }

    fn with_reply<T: Send + 'static>(self, reply: oneshot::Sender<T>, value: T) -> Self {
        // A client that has stopped waiting needs no reply.
        Self { reply: Some(Box::new(move || _ = reply.send(value))), ..self }
    }
}

fn transfer_ended(id: RequestId, result: Result<Option<TransferredVersion>, String>) -> TaskOutput {
    TaskOutput::of(Event::Response(id, Response::Transferred(result)))
}
