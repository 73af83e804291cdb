//! Keeps a secondary in step with its primaries (RFC 1034 §4.3.5).
//!
//! All primaries are asked at once, and each answer is acted on as it comes. So neither a silent
//! nor a stale primary delays a change that another one has.

use std::net::SocketAddr;
use std::time::Duration;

use super::event::{Outbox, PrimarySerial, Request, RequestId, TransferKind, TransferredVersion};
use super::time::backoff;
use super::{Activity, Now};
use crate::UnixTime;
use crate::zone::Soa;

/// The least time between two checks, however many NOTIFYs come.
const MIN_CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// Stands in for the SOA's retry time until there is an SOA.
const DEFAULT_RETRY: u32 = 60;
/// After the clock has jumped past the expire time, how long the primaries have to answer.
const GRACE_AFTER_CLOCK_STEP: Duration = Duration::from_secs(10);

pub(super) struct Refresh {
    primaries: Vec<Primary>,
    /// The SOA of our copy.
    soa: Option<Soa>,
    transfer: Option<Transfer>,
    expiry: Expiry,
    next_check: Option<Duration>,
    last_check: Option<Duration>,
    /// Whether a NOTIFY has come since the last check began.
    notified: bool,
    /// Whether the operator has asked for the whole zone, and no check has taken that up yet.
    force_requested: bool,
    /// Whether the present check takes the whole zone, whatever its serial.
    forcing: bool,
    /// Whether a check is under way.
    checking: bool,
    /// The result of a check that has just ended.
    result: Option<Result<(), String>>,
    /// How many checks in a row have failed.
    failures: u32,
    /// Whether the last check found a newer version that could not be transferred.
    missed_version: bool,
    jitter: u32,
}

struct Primary {
    address: SocketAddr,
    state: PrimaryState,
    /// Whether its last transfer failed. The other primaries then go first.
    last_transfer_failed: bool,
}

/// What the last check has shown of one primary.
enum PrimaryState {
    NotAsked,
    Asking {
        request: RequestId,
        after_notify: bool,
        /// Whether a NOTIFY has come since, so that the answer may be out of date.
        ask_again: bool,
    },
    /// It has our version.
    Current,
    /// It has this serial, which we are to transfer.
    Offers(u32),
    /// It could not be asked, or is behind.
    Failed(String),
    TransferFailed {
        serial: u32,
        error: String,
    },
}

impl Primary {
    fn is_being_asked(&self) -> bool {
        matches!(self.state, PrimaryState::Asking { .. })
    }

    fn offers(&self) -> bool {
        matches!(self.state, PrimaryState::Offers(_))
    }
}

struct Transfer {
    request: RequestId,
    primary: usize,
    serial: u32,
    kind: TransferKind,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Expiry {
    Never,
    NoCopy,
    At(Duration),
    Expired,
}

impl Refresh {
    /// Starts with a check.
    pub(super) fn new(primaries: &[SocketAddr], can_expire: bool, jitter: u32, now: Now) -> Self {
        let mut refresh = Self {
            primaries: Vec::new(),
            soa: None,
            transfer: None,
            expiry: if can_expire { Expiry::NoCopy } else { Expiry::Never },
            next_check: Some(now.monotonic),
            last_check: None,
            notified: false,
            force_requested: false,
            forcing: false,
            checking: false,
            result: None,
            failures: 0,
            missed_version: false,
            jitter,
        };
        refresh.set_primaries(primaries);
        refresh
    }

    /// Forgets all requests to the earlier primaries.
    pub(super) fn set_primaries(&mut self, addresses: &[SocketAddr]) {
        let not_asked = |&address| Primary {
            address,
            state: PrimaryState::NotAsked,
            last_transfer_failed: false,
        };
        self.primaries = addresses.iter().map(not_asked).collect();
        self.transfer = None;
        self.checking = false;
    }

    /// Goes on with a copy that a primary last confirmed at `refreshed`.
    pub(super) fn resume(&mut self, soa: Soa, refreshed: UnixTime, now: Now) {
        self.soa = Some(soa);
        if self.expiry != Expiry::Never {
            self.expiry = Expiry::At(expiry_time(soa, refreshed, now));
        }
    }

    pub(super) fn has_expired(&self) -> bool {
        self.expiry == Expiry::Expired
    }

    pub(super) fn activity(&self) -> Activity {
        if self.transfer.is_some() {
            Activity::Transferring
        } else if self.checking {
            Activity::Refreshing
        } else {
            Activity::Idle
        }
    }

    pub(super) fn next_deadline(&self) -> Option<Duration> {
        let expiry = match self.expiry {
            Expiry::At(time) => Some(time),
            _ => None,
        };
        expiry.into_iter().chain(self.next_check).min()
    }

    pub(super) fn check_soon(&mut self, after_notify: bool, now: Now) {
        let earliest = self.last_check.map_or(now.monotonic, |last| last + MIN_CHECK_INTERVAL);
        self.check_by(earliest);
        self.notified |= after_notify;
    }

    pub(super) fn force_transfer(&mut self, now: Now) {
        self.force_requested = true;
        self.check_soon(true, now);
    }

    /// Either the clock was wrong, or the machine was suspended and the time did pass. So a jump
    /// can bring the expiry forward, but only if the primaries fail to answer a new check.
    pub(super) fn clock_stepped(&mut self, refreshed: UnixTime, now: Now) {
        if let (Expiry::At(before), Some(soa)) = (self.expiry, self.soa) {
            let by_wall_clock = expiry_time(soa, refreshed, now);
            let after_grace = by_wall_clock.max(now.monotonic + GRACE_AFTER_CLOCK_STEP);
            self.expiry = Expiry::At(before.min(after_grace));
        }
        self.check_soon(false, now);
    }

    /// Takes a primary's answer. If that gives our copy more time, returns the new refresh time.
    pub(super) fn serial_received(
        &mut self,
        id: RequestId,
        result: Result<PrimarySerial, String>,
        now: Now,
    ) -> Option<UnixTime> {
        let asked =
            self.primaries.iter().enumerate().find_map(|(index, primary)| match primary.state {
                PrimaryState::Asking { request, ask_again, .. } if request == id => {
                    Some((index, ask_again))
                }
                _ => None,
            });
        let (index, ask_again) = asked?;
        if ask_again {
            self.check_soon(true, now);
        }
        let expire_option = result.as_ref().ok().and_then(|theirs| theirs.expire_option);
        let can_expire = self.expiry != Expiry::Never && self.soa.is_some_and(|soa| soa.expire > 0);
        let state = match result {
            Err(error) => PrimaryState::Failed(error),
            Ok(_) if can_expire && expire_option == Some(0) => {
                PrimaryState::Failed("its own copy has expired".to_owned())
            }
            Ok(theirs) => self.compare(theirs.serial),
        };
        let confirmed = matches!(state, PrimaryState::Current);
        self.primaries[index].state = state;
        let soa = self.soa.filter(|_| confirmed)?;
        let refreshed = soa.expire_timer_start(expire_option, now.unix());
        // A peer with less time left than we have takes none of ours away (RFC 7314 §4).
        if refreshed < now.unix()
            && matches!(self.expiry, Expiry::At(time) if time >= expiry_time(soa, refreshed, now))
        {
            return None;
        }
        self.resume(soa, refreshed, now);
        Some(refreshed)
    }

    pub(super) fn transfer_ended(
        &mut self,
        id: RequestId,
        result: Result<Option<TransferredVersion>, String>,
        now: Now,
        out: &mut Outbox,
    ) {
        let transfer = self.transfer.take_if(|transfer| transfer.request == id);
        if let Ok(Some(version)) = result {
            if transfer.as_ref().is_some_and(|transfer| transfer.kind == TransferKind::Forced) {
                self.forcing = false;
            }
            self.take_version(version, now);
        }
        let Some(Transfer { primary, serial, kind, .. }) = transfer else { return };
        if self.force_requested {
            self.check_soon(true, now);
        }
        self.primaries[primary].last_transfer_failed = !matches!(result, Ok(Some(_)));
        let has_alternative =
            self.primaries.iter().any(|other| other.offers() && !other.last_transfer_failed);
        let state = match result {
            Ok(Some(_)) => PrimaryState::Current,
            Ok(None) => {
                let error = format!("it shows the serial {serial}, but transfers nothing newer");
                PrimaryState::TransferFailed { serial, error }
            }
            // Our copy may differ from the one that the primary's changes start from.
            Err(_) if kind == TransferKind::Incremental && !has_alternative => {
                return self.start_transfer(primary, serial, TransferKind::Full, out);
            }
            Err(error) => PrimaryState::TransferFailed { serial, error },
        };
        // A check that began during the transfer knows more about this primary.
        let primary = &mut self.primaries[primary];
        if !primary.is_being_asked() && !primary.offers() {
            primary.state = state;
        }
        self.checking = true;
    }

    /// Starts whatever is due or has become possible.
    pub(super) fn run_timers(&mut self, now: Now, out: &mut Outbox) {
        if matches!(self.expiry, Expiry::At(time) if time <= now.monotonic) {
            self.expiry = Expiry::Expired;
            self.check_soon(false, now);
        }
        self.transfer_if_offered(out);
        self.end_check_if_decided(now);
        if self.next_check.is_some_and(|time| time <= now.monotonic) {
            self.start_check(now, out);
        }
    }

    /// The result of the check that the last event has ended, if it has ended one.
    pub(super) fn take_result(&mut self) -> Option<Result<(), String>> {
        self.result.take()
    }

    fn check_by(&mut self, time: Duration) {
        self.next_check = Some(self.next_check.map_or(time, |next| next.min(time)));
    }

    fn start_check(&mut self, now: Now, out: &mut Outbox) {
        let notified = std::mem::take(&mut self.notified);
        // A transfer that is under way may be of an older version than the operator means.
        if self.transfer.is_none() {
            self.forcing |= std::mem::take(&mut self.force_requested);
        }
        self.next_check = None;
        self.last_check = Some(now.monotonic);
        self.checking = true;
        for (index, primary) in self.primaries.iter_mut().enumerate() {
            match &mut primary.state {
                PrimaryState::Asking { after_notify: true, ask_again, .. } => {
                    *ask_again |= notified
                }
                PrimaryState::Asking { .. } if !notified => {}
                // A routine request may be far back in the peer's queue, so NOTIFY replaces it.
                state => {
                    let request = out.send(Request::Soa { primary: index, after_notify: notified });
                    *state =
                        PrimaryState::Asking { request, after_notify: notified, ask_again: false };
                }
            }
        }
    }

    /// What a primary's serial means for our copy.
    fn compare(&self, theirs: u32) -> PrimaryState {
        match self.soa.map(|soa| soa.serial) {
            _ if self.forcing => PrimaryState::Offers(theirs),
            Some(ours) if theirs == ours => PrimaryState::Current,
            // An expired copy is obsolete, so even an older version replaces it.
            Some(ours) if !Soa::is_newer(theirs, ours) && !self.has_expired() => {
                PrimaryState::Failed(format!(
                    "its serial {theirs} is behind {ours}; if it was put back, run `wetink refresh --full`"
                ))
            }
            _ => PrimaryState::Offers(theirs),
        }
    }

    fn take_version(&mut self, version: TransferredVersion, now: Now) {
        let TransferredVersion { soa, refreshed } = version;
        self.resume(soa, refreshed, now);
        for index in 0..self.primaries.len() {
            if let PrimaryState::Offers(serial) | PrimaryState::TransferFailed { serial, .. } =
                self.primaries[index].state
                && !Soa::is_newer(serial, soa.serial)
            {
                self.primaries[index].state = self.compare(serial);
            }
        }
    }

    fn transfer_if_offered(&mut self, out: &mut Outbox) {
        while self.transfer.is_none()
            && let Some((index, serial)) = self.best_offer()
        {
            // Another primary may have confirmed an expired copy since this one answered.
            self.primaries[index].state = match self.compare(serial) {
                PrimaryState::Offers(_) => {
                    let kind = match self.soa {
                        _ if self.forcing => TransferKind::Forced,
                        Some(ours) if Soa::is_newer(serial, ours.serial) => {
                            TransferKind::Incremental
                        }
                        _ => TransferKind::Full,
                    };
                    self.start_transfer(index, serial, kind, out);
                    PrimaryState::NotAsked
                }
                state => state,
            };
        }
    }

    /// The primary to transfer from now, and its serial. One that stalls can hold a transfer for
    /// long, so it gets another only once the others have had their chance.
    fn best_offer(&self) -> Option<(usize, u32)> {
        let has_alternative = self.primaries.iter().any(|primary| {
            !primary.last_transfer_failed && (primary.offers() || primary.is_being_asked())
        });
        self.primaries.iter().enumerate().find_map(|(index, primary)| match primary.state {
            PrimaryState::Offers(serial) if !(primary.last_transfer_failed && has_alternative) => {
                Some((index, serial))
            }
            _ => None,
        })
    }

    fn start_transfer(
        &mut self,
        primary: usize,
        serial: u32,
        kind: TransferKind,
        out: &mut Outbox,
    ) {
        let request = out.send(Request::Transfer { primary, kind });
        self.transfer = Some(Transfer { request, primary, serial, kind });
    }

    /// A check succeeds once a primary has our version, and fails once none is left to wait for.
    /// A stale primary must not hide that a newer version failed to arrive, so that is a failure.
    fn end_check_if_decided(&mut self, now: Now) {
        if !self.checking || self.transfer.is_some() || self.primaries.iter().any(Primary::offers) {
            return;
        }
        let states = || self.primaries.iter().map(|primary| &primary.state);
        let confirmed = states().any(|state| matches!(state, PrimaryState::Current));
        let missed = states().any(|state| matches!(state, PrimaryState::TransferFailed { .. }));
        let waiting = self.primaries.iter().any(Primary::is_being_asked);
        let result = match (confirmed, missed, waiting) {
            (true, false, true) if self.missed_version => return,
            (true, false, _) => Ok(()),
            (false, false, true) => return,
            _ => Err(self.describe_failures()),
        };
        self.failures = if result.is_ok() { 0 } else { self.failures.saturating_add(1) };
        self.missed_version = missed;
        self.checking = false;
        self.forcing = false;
        self.result = Some(result);
        self.check_by(now.monotonic + self.pause(now));
    }

    fn describe_failures(&self) -> String {
        let describe = |Primary { address, state, .. }: &Primary| match state {
            PrimaryState::Failed(error) | PrimaryState::TransferFailed { error, .. } => {
                Some(format!("{address}: {error}"))
            }
            _ => None,
        };
        self.primaries.iter().filter_map(describe).collect::<Vec<_>>().join("; ")
    }

    /// The time until the next check. It is up to a tenth shorter, so that zones drift apart.
    fn pause(&self, now: Now) -> Duration {
        let seconds = |seconds: u32| Duration::from_secs(seconds.max(1).into());
        let pause = match self.soa {
            Some(soa) if self.failures == 0 => {
                // A copy that comes from another secondary may have less than the whole expire time.
                let left = match self.expiry {
                    Expiry::At(time) => time.saturating_sub(now.monotonic).as_secs(),
                    _ => u64::MAX,
                };
                let left = u32::try_from(left).unwrap_or(u32::MAX).min(soa.expire);
                seconds(soa.refresh.min(left / 2))
            }
            soa => backoff(self.failures, seconds(soa.map_or(DEFAULT_RETRY, |soa| soa.retry))),
        };
        pause - pause * (self.jitter % 1000) / 10_000
    }
}

/// `refreshed` is rounded down to a second, so the copy is given one second more.
fn expiry_time(soa: Soa, refreshed: UnixTime, now: Now) -> Duration {
    now.monotonic_at(refreshed + u64::from(soa.expire) + 1)
}
