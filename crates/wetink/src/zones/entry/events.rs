//! Gives a zone's state machine its events, and carries out its actions.

use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use anyhow::anyhow;
use wetink_core::lifecycle::{Action, Cause, Event, Request, Response, SerialOrigin, State};
use wetink_core::transfer::TransferClient;
use wetink_core::zone::Soa;

use super::{LoadOptions, Queued, ZoneEntry};
use crate::keys::TokenResults;
use crate::remote::Answer;
use crate::zones::context::Context;
use crate::zones::message::{Effect, Job, JobClass, JobResult};
use crate::zones::outgoing::{self, Ticket};
use crate::zones::secondaries;
use crate::zones::task::{Task, sign};

impl ZoneEntry {
    /// Takes the answer to any request but a transfer.
    pub fn answered(&mut self, ticket: &Ticket, answer: Answer, context: &mut Context) {
        let response = match (ticket.request, answer) {
            (Request::SecondarySoa(server), Answer::Apex(rrset)) => {
                let soa = secondaries::read_soa(&self.data, &self.slot.histories(), server, &rrset);
                if let Some(soa) = soa.filter(|soa| soa.origin == SerialOrigin::Foreign) {
                    self.apply(Event::ForeignSerialSeen(soa.serial), context);
                }
                Some(Response::SecondarySoa(soa.ok_or_else(|| "it shows no SOA".to_owned())))
            }
            (_, answer) => outgoing::response_to(answer),
        };
        if let Some(response) = response {
            self.handle(Event::Response(ticket.id, response), context);
        }
    }

    pub fn transfer_started(&mut self, client: TransferClient, context: &mut Context) {
        let ours = self.data.served_zone().map(|zone| zone.soa().serial);
        let event = match client.serial.zip(ours) {
            Some((theirs, ours)) if client.signed && Soa::is_newer(theirs, ours) => {
                Event::ForeignSerialSeen(theirs)
            }
            _ => {
                let name_server = secondaries::unlisted_name_server(&self.data, client.address);
                if let Some(address) = name_server.filter(|_| client.signed) {
                    self.warn_if_unchecked(address);
                }
                Event::TransferStarted { name_server }
            }
        };
        self.handle(event, context);
    }

    /// It is checked from then on, so this is logged once.
    fn warn_if_unchecked(&self, address: SocketAddr) {
        if self.lifecycle.secondaries().iter().all(|secondary| secondary.address != address) {
            tracing::warn!(
                zone = %self.config.name,
                "the name server {} takes signed transfers, but no rollover waits for it; list it \
                 in `notify`",
                address.ip()
            );
        }
    }

    pub fn handle(&mut self, event: Event, context: &mut Context) {
        self.apply(event, context);
        self.start_next_and_reschedule(context);
    }

    /// Gives the state machine an event, and carries out its actions.
    pub(super) fn apply(&mut self, mut event: Event, context: &mut Context) {
        if let Event::Loaded { keys, .. } | Event::KeysChecked(keys) = &mut event
            && self.data.config.followed_folder().is_some()
        {
            keys.poll_interval = Some(context.key_poll_interval);
        }
        // Whoever waits for a load reports its errors.
        let is_reported = !self.batches().is_empty()
            && !self.config.is_member()
            && matches!(event, Event::Loaded { .. } | Event::LoadFailed { .. });
        for action in self.lifecycle.handle(event, context.now) {
            match action {
                Action::Publish { previous } => {
                    self.publish(context);
                    self.log_expiry(previous);
                }
                Action::LogError(_) if is_reported => {}
                Action::LogError(cause) => self.log_error(cause),
                Action::Send(id, request) => {
                    context.outgoing.send(
                        &self.data,
                        self.generation,
                        id,
                        request,
                        &mut context.effects,
                    );
                }
                Action::Load if self.pending_load.is_some() => {}
                Action::Load => {
                    let options = LoadOptions {
                        batches: Vec::new(),
                        progress: Arc::default(),
                        class: JobClass::Load,
                        reread: true,
                        log_each_zone: true,
                    };
                    self.load(options, context);
                }
                Action::StoreRefreshTime => self.enqueue_once(Task::StoreRefreshTime),
                Action::Sign => self.start_signing(context),
                Action::RaiseSerial { above } => {
                    self.queue.push_back(Queued::Task(Task::RaiseSerial { above }))
                }
                Action::WarnOfUnsignedAnswers(address) => tracing::warn!(
                    zone = %self.config.name,
                    "the secondary {address} answers without signatures, so the zone is bogus for \
                     validators that ask it; give it a rule with `signed = true`"
                ),
                Action::CheckKeys => self.enqueue_once(Task::CheckKeys),
                Action::CompareDs { answers, started } => {
                    self.enqueue_once(Task::CompareDs { answers, started })
                }
                Action::CompareNameServer { server, answers } => {
                    self.enqueue_once(Task::CompareNameServer { server, answers })
                }
            }
        }
    }

    fn start_signing(&self, context: &mut Context) {
        let data = self.data.clone();
        let generation = self.generation;
        context.effects.push(Effect::Run(Job::new(JobClass::Signing, move |env| {
            let result = catch_unwind(AssertUnwindSafe(|| sign::make_signatures(&data, env)));
            let result = result.unwrap_or_else(|_| Err(anyhow!("an internal error")));
            JobResult::Signatures {
                zone: data.config.name.clone(),
                generation,
                result: result.into(),
            }
        })));
    }

    pub(super) fn use_token_if_needed(&mut self, context: &mut Context) {
        let is_needed =
            self.data.keys.as_ref().is_some_and(|keys| keys.needs_token(context.now.unix()));
        if self.uses_token || !is_needed {
            return;
        }
        self.uses_token = true;
        // The job may wait for long, and must not keep a version of the records alive meanwhile.
        let config = self.data.config.clone();
        let keys = self.data.keys.clone();
        let soa_expire = self.data.expire_at_secondaries();
        let generation = self.generation;
        context.effects.push(Effect::Run(Job::new(JobClass::Token, move |env| {
            let context = env.keys(&config).with_soa_expire(soa_expire);
            let results = catch_unwind(AssertUnwindSafe(|| keys?.sign_with_token(&context)));
            let results = results
                .ok()
                .flatten()
                .unwrap_or_else(|| TokenResults::failed(anyhow!("an internal error")));
            JobResult::Token { zone: config.name.clone(), generation, results }
        })));
    }

    fn log_expiry(&self, previous: State) {
        let zone = &self.config.name;
        match (previous, self.state()) {
            (State::Expired, State::Expired) => {}
            (_, State::Expired) => {
                tracing::error!(%zone, "the zone has expired, and answers SERVFAIL until a primary is back");
            }
            (State::Expired, State::Serving) => {
                tracing::info!(%zone, "the zone is back in service")
            }
            _ => {}
        }
    }

    fn log_error(&self, cause: Cause) {
        let zone = &self.config.name;
        let error = self.lifecycle.errors().get(cause).unwrap_or_default();
        match cause {
            Cause::Load => tracing::error!(%zone, "the zone could not be loaded\n{error}"),
            Cause::Keys => tracing::error!(%zone, "cannot bring the keys up to date: {error}"),
            Cause::Refresh => tracing::warn!(%zone, "cannot refresh the zone: {error}"),
            Cause::Storage | Cause::Signing => tracing::error!(%zone, "{error}"),
        }
    }
}
