//! The life of a zone, as a state machine without I/O: [`Event`]s go in, and [`Action`]s come out.
//!
//! The caller carries the actions out, and reports their results as further events. It also sends
//! [`Event::Timer`] when the zone's [next deadline](Lifecycle::next_deadline) comes, for which it
//! has the [`Scheduler`]. Requests to other servers go through the [`PeerQueues`].

mod errors;
mod event;
mod key_timers;
mod notify;
mod peers;
mod poll;
mod refresh;
mod scheduler;
mod secondaries;
mod signing;
mod time;

use std::time::Duration;

pub use errors::{Cause, Errors};
use event::Outbox;
pub use event::{
    Action, ApexQuestion, Event, KeyStatus, PollPlan, PrimarySerial, Request, RequestId, Response,
    Settings, SigningStatus, TransferKind, TransferredVersion,
};
use key_timers::KeyTimers;
use notify::Notifier;
pub use peers::{PeerQueues, RequestClass};
use refresh::Refresh;
pub use scheduler::Scheduler;
use secondaries::Secondaries;
pub use secondaries::{Secondary, SecondarySoa, SerialOrigin};
use signing::Signing;
pub use time::Now;

use crate::UnixTime;
use crate::zone::Soa;

/// The longest pause before a load that may succeed later is tried again.
const MAX_LOAD_RETRY_PAUSE: Duration = Duration::from_secs(60);

/// Whether a zone is in service, and if not, why.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// Its first load has not ended.
    Loading,
    /// It has no records or no keys, and its [`Errors`] say why.
    Failed,
    /// It is a secondary that waits for its first transfer.
    AwaitingTransfer,
    /// It is in service.
    Serving,
    /// No primary has confirmed it within the SOA's expire time (RFC 1034 §4.3.5).
    Expired,
}

/// What a secondary is doing with its primaries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    /// It waits for its refresh timer or a NOTIFY.
    Idle,
    /// It waits for a primary's SOA.
    Refreshing,
    /// It is taking a new version.
    Transferring,
}

/// One zone's state, errors and timers.
pub struct Lifecycle {
    state: State,
    errors: Errors,
    /// The SOA of the zone's present version, if it has one.
    soa: Option<Soa>,
    /// When the zone was last loaded, changed or confirmed by a primary.
    refreshed: UnixTime,
    /// How many loads in a row have failed, and when to try again.
    load_failures: u32,
    load_retry: Option<Duration>,
    /// Only a secondary has this.
    refresh: Option<Box<Refresh>>,
    notifier: Notifier,
    secondaries: Secondaries,
    /// Only a zone with a served serial has this.
    signing: Option<Box<Signing>>,
    keys: KeyTimers,
    is_catalog: bool,
    /// Spreads this zone's timers apart from those of other zones.
    jitter: u32,
    next_request: RequestId,
}

impl Lifecycle {
    /// A zone that is about to be loaded. `jitter` should differ from zone to zone.
    pub fn new(jitter: u32) -> Self {
        Self {
            state: State::Loading,
            errors: Errors::default(),
            soa: None,
            refreshed: 0,
            load_failures: 0,
            load_retry: None,
            refresh: None,
            notifier: Notifier::default(),
            secondaries: Secondaries::default(),
            signing: None,
            keys: KeyTimers::default(),
            is_catalog: false,
            jitter,
            next_request: RequestId::default(),
        }
    }

    /// Whether the zone is in service.
    pub fn state(&self) -> State {
        self.state
    }

    /// What the zone is doing with its primaries. A primary zone is always idle.
    pub fn activity(&self) -> Activity {
        self.refresh.as_ref().map_or(Activity::Idle, |refresh| refresh.activity())
    }

    /// What is wrong with the zone. It may be in service all the same.
    pub fn errors(&self) -> &Errors {
        &self.errors
    }

    /// When the zone was last loaded, changed or confirmed by a primary.
    pub fn refreshed(&self) -> UnixTime {
        self.refreshed
    }

    /// What is known of the servers whose serials are checked.
    pub fn secondaries(&self) -> Vec<Secondary> {
        self.secondaries.list()
    }

    /// What the last [`Event::SigningChanged`] has said.
    pub fn signing_status(&self) -> Option<&SigningStatus> {
        self.signing.as_deref().map(Signing::status)
    }

    /// The [monotonic time](Now::monotonic) at which the zone needs an [`Event::Timer`].
    pub fn next_deadline(&self) -> Option<Duration> {
        let refresh = self.refresh.as_ref().and_then(|refresh| refresh.next_deadline());
        let deadlines = [
            refresh,
            self.load_retry,
            self.notifier.next_deadline(),
            self.secondaries.next_deadline(),
            self.signing.as_deref().and_then(Signing::next_deadline),
            self.keys.next_deadline(),
        ];
        deadlines.into_iter().flatten().min()
    }

    /// Takes one event, and returns what is to be done, in order.
    pub fn handle(&mut self, event: Event, now: Now) -> Vec<Action> {
        let mut out = Outbox::new(self.next_request);
        let has_loaded = self.state != State::Loading
            || matches!(event, Event::Loaded { .. } | Event::LoadFailed { .. });
        let must_publish = event.changes_answers();
        self.apply(event, now, &mut out);

        if self.load_retry.take_if(|time| *time <= now.monotonic).is_some() {
            out.push(Action::Load);
        }
        if let Some(refresh) = &mut self.refresh {
            refresh.run_timers(now, &mut out);
            if let Some(result) = refresh.take_result() {
                self.errors.set(Cause::Refresh, result.err(), &mut out);
            }
        }
        if has_loaded {
            let previous = self.state;
            self.state = self.present_state();
            if must_publish || self.state != previous {
                out.push(Action::Publish { previous });
            }
        }
        // These come after the publication: a secondary must find the version that it is told
        // of, and a rollover's wait must not begin before its phase is served.
        let served_serial = self.served_serial();
        let delays_notify = self.signing.as_deref().is_some_and(Signing::delays_notify);
        self.notifier.run_timers(served_serial.filter(|_| !delays_notify), now, &mut out);
        self.secondaries.run_timers(served_serial, now, &mut out);
        if let Some(signing) = &mut self.signing {
            signing.run_timers(now, &mut out);
        }
        self.keys.run_timers(served_serial.is_some(), now, &mut out);

        let actions;
        (actions, self.next_request) = out.finish();
        actions
    }

    fn apply(&mut self, event: Event, now: Now, out: &mut Outbox) {
        match event {
            Event::Loaded { settings, soa, stored_refresh_time, keys } => {
                self.errors.set(Cause::Load, None, out);
                self.load_failures = 0;
                self.load_retry = None;
                self.errors.set(Cause::Storage, None, out);
                self.configure(&settings, soa, stored_refresh_time, now, out);
                self.keys_checked(keys, now, out);
            }
            Event::LoadFailed { error, is_transient } => {
                self.errors.set(Cause::Load, Some(error), out);
                self.load_failures = self.load_failures.saturating_add(1);
                // A zone that is in service keeps its data until the operator reloads.
                let retries = is_transient && self.soa.is_none();
                self.load_retry = retries.then(|| {
                    now.monotonic + time::backoff(self.load_failures, MAX_LOAD_RETRY_PAUSE)
                });
            }
            Event::Updated(soa) => {
                self.errors.set(Cause::Storage, None, out);
                self.set_version(soa, now.unix());
            }
            Event::Stored(result) => self.errors.set(Cause::Storage, result.err(), out),
            Event::KeysChecked(keys) => self.keys_checked(keys, now, out),
            Event::SigningChanged(status) => self.signing_changed(status, out),
            Event::Signed(result) => self.signed(result, now, out),
            Event::ForeignSerialSeen(serial) => {
                if let Some(signing) = &mut self.signing {
                    signing.foreign_serial_seen(serial);
                }
            }
            Event::TransferStarted { name_server } => {
                self.secondaries.transfer_started(name_server, now)
            }
            Event::KeyFilesChanged | Event::ParentChanged => self.keys.check_soon(now),
            Event::NotifyReceived => {
                if let Some(refresh) = &mut self.refresh {
                    refresh.check_soon(true, now);
                }
            }
            Event::RefreshRequested => {
                if let Some(refresh) = &mut self.refresh {
                    refresh.check_soon(false, now);
                }
            }
            Event::FullTransferRequested => {
                if let Some(refresh) = &mut self.refresh {
                    refresh.force_transfer(now);
                }
            }
            Event::NotifyRequested => {
                self.notifier.announce_again();
                self.secondaries.ask_all_soon(now);
            }
            Event::Response(id, response) => self.responded(id, response, now, out),
            Event::ClockStepped => {
                self.keys.check_soon(now);
                if let Some(refresh) = &mut self.refresh {
                    refresh.clock_stepped(self.refreshed, now);
                }
            }
            Event::Recomputed | Event::Timer => {}
        }
    }

    /// Takes on the settings and the version that a load has put into effect.
    fn configure(
        &mut self,
        settings: &Settings,
        soa: Option<Soa>,
        stored_refresh_time: Option<UnixTime>,
        now: Now,
        out: &mut Outbox,
    ) {
        self.is_catalog = settings.is_catalog;
        if settings.peers_changed {
            self.notifier = Notifier::new(settings.notify_targets);
        }
        self.secondaries.set_addresses(&settings.secondaries, now);
        if let Some(time) = stored_refresh_time {
            // A time in the future shows only that the clock has been put back since.
            self.refreshed = time.min(now.unix());
        } else if settings.primaries.is_empty() {
            self.refreshed = now.unix();
        }
        self.soa = soa;

        if settings.primaries.is_empty() {
            self.refresh = None;
            self.errors.set(Cause::Refresh, None, out);
        } else if let Some(refresh) =
            self.refresh.as_mut().filter(|_| stored_refresh_time.is_none())
        {
            if settings.peers_changed {
                refresh.set_primaries(&settings.primaries);
            }
            refresh.check_soon(false, now);
        } else {
            // A catalog is not served, and its members must outlast its primary (RFC 9432 §5.1).
            let can_expire = !settings.is_catalog;
            let mut refresh = Refresh::new(&settings.primaries, can_expire, self.jitter, now);
            if let Some(soa) = soa {
                refresh.resume(soa, self.refreshed, now);
            }
            self.refresh = Some(Box::new(refresh));
        }
    }

    fn responded(&mut self, id: RequestId, response: Response, now: Now, out: &mut Outbox) {
        match response {
            Response::Serial(result) => {
                let Some(refresh) = &mut self.refresh else { return };
                if let Some(refreshed) = refresh.serial_received(id, result, now) {
                    self.refreshed = refreshed;
                    out.push(Action::StoreRefreshTime);
                }
            }
            Response::Transferred(result) => {
                if let Ok(Some(TransferredVersion { soa, refreshed })) = result {
                    self.errors.set(Cause::Storage, None, out);
                    self.set_version(soa, refreshed);
                }
                if let Some(refresh) = &mut self.refresh {
                    refresh.transfer_ended(id, result, now, out);
                }
            }
            Response::Notified { answered } => self.notifier.responded(id, answered, now),
            Response::Apex(answer) => self.keys.answered(id, &answer, out),
            Response::SecondarySoa(soa) => {
                let in_rollover = self.keys.awaits_secondaries();
                let awaits_lower_ttl =
                    self.signing.as_ref().is_some_and(|signing| signing.status().awaits_lower_ttl);
                let is_news = self.secondaries.answered(id, soa, in_rollover, now, out);
                if is_news && (in_rollover || awaits_lower_ttl) {
                    self.keys.check_soon(now);
                }
            }
        }
    }

    fn signing_changed(&mut self, status: Option<SigningStatus>, out: &mut Outbox) {
        if status.as_ref().is_none_or(|status| status.fresh_period.is_none()) {
            self.errors.set(Cause::Signing, None, out);
        }
        match (&mut self.signing, status) {
            (Some(signing), Some(status)) => signing.set_status(status),
            (signing, status) => *signing = status.map(|status| Box::new(Signing::new(status))),
        }
    }

    fn signed(&mut self, result: Result<(), String>, now: Now, out: &mut Outbox) {
        let Some(signing) = &mut self.signing else { return };
        signing.ended(result.is_err(), now);
        self.errors.set(Cause::Signing, result.err(), out);
        if self.keys.awaits_secondaries() {
            self.keys.check_soon(now);
        }
    }

    fn set_version(&mut self, soa: Soa, refreshed: UnixTime) {
        self.soa = Some(soa);
        self.refreshed = refreshed;
    }

    fn keys_checked(&mut self, mut keys: KeyStatus, now: Now, out: &mut Outbox) {
        let failed = keys.error.is_some();
        self.errors.set(Cause::Keys, keys.error.take().or(keys.lasting_error.take()), out);
        self.keys.checked(keys, failed, self.jitter, now);
    }

    fn present_state(&self) -> State {
        let has_keys = self.is_catalog || self.keys.can_sign();
        match (&self.soa, &self.refresh) {
            (None, Some(_)) => State::AwaitingTransfer,
            (None, None) => State::Failed,
            (Some(_), Some(refresh)) if refresh.has_expired() => State::Expired,
            (Some(_), _) if has_keys => State::Serving,
            (Some(_), _) => State::Failed,
        }
    }

    /// The serial that queries get, if they are answered.
    fn served_serial(&self) -> Option<u32> {
        let is_followed_catalog = self.is_catalog && self.refresh.is_some();
        let soa = self.soa.filter(|_| self.state == State::Serving && !is_followed_catalog)?;
        Some(self.signing_status().map_or(soa.serial, |status| status.served_serial))
    }
}
