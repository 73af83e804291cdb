//! Asks a zone's secondaries for their SOA, to learn which serial each of them holds.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::Now;
use super::event::{Action, Outbox, Request, RequestId};
use super::time::backoff;
use crate::UnixTime;
use crate::zone::Soa;

/// How long a secondary is given for a transfer before it is asked.
const DELAY_BEFORE_CHECK: Duration = Duration::from_secs(1);
/// One that is behind is asked again after 1, 2, 4... seconds, up to these.
const MAX_PAUSE: Duration = Duration::from_secs(600);
const MAX_PAUSE_IN_ROLLOVER: Duration = Duration::from_secs(10);
/// How often one is asked that is not behind.
const PAUSE_WHEN_CURRENT: Duration = Duration::from_secs(3600);

/// What is known of one secondary.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Secondary {
    /// Where it is asked.
    pub address: SocketAddr,
    /// Its latest answer, if it has ever given one.
    pub soa: Option<SecondarySoa>,
    /// Why the latest question got no authoritative answer, if it got none.
    pub failure: Option<Arc<str>>,
    /// Since when a serial has been served that it is not known to have.
    pub behind_since: Option<UnixTime>,
}

impl Secondary {
    /// One that has not been asked yet.
    pub fn unchecked(address: SocketAddr) -> Self {
        Self { address, soa: None, failure: None, behind_since: None }
    }
}

/// What a secondary's SOA shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SecondarySoa {
    /// Its serial.
    pub serial: u32,
    /// Where it has that from.
    pub origin: SerialOrigin,
    /// Whether it has come without an RRSIG, although the zone is signed.
    pub lacks_signatures: bool,
}

/// Where a secondary has its serial from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SerialOrigin {
    /// From this server, for all that is known.
    ThisServer,
    /// From an earlier signer or another one. It will not transfer until our serial is above it.
    Foreign,
    /// It signs for itself, with our keys or its own (RFC 8901). Its serial says nothing about ours.
    Independent,
}

#[derive(Default)]
pub(super) struct Secondaries {
    checks: Vec<Check>,
    /// The serial that is served, and since when.
    served: Option<(u32, UnixTime)>,
}

struct Check {
    secondary: Secondary,
    /// There is one request at a time.
    request: Option<RequestId>,
    due: Option<Duration>,
    /// How many answers in a row have not shown the served serial.
    misses: u32,
    /// The serial that [`Secondary::behind_since`] is the time of.
    oldest_missing: u32,
    /// Whether its latest answer lacked signatures.
    was_unsigned: bool,
}

/// The end of a sentence that begins with its address.
impl fmt::Display for Secondary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.soa, &self.failure) {
            (None, None) => f.write_str("has not been checked yet"),
            (None, Some(failure)) => write!(f, "does not answer for the zone ({failure})"),
            (Some(soa), Some(failure)) => write!(
                f,
                "does not answer for the zone ({failure}), and last had the serial {}",
                soa.serial
            ),
            (Some(soa), None) if soa.origin == SerialOrigin::ThisServer => {
                write!(f, "has the serial {}", soa.serial)
            }
            (Some(soa), None) => write!(f, "has the serial {} from another signer", soa.serial),
        }
    }
}

impl Secondaries {
    pub(super) fn list(&self) -> Vec<Secondary> {
        self.checks.iter().map(|check| check.secondary.clone()).collect()
    }

    /// Keeps what is known of the addresses that stay.
    pub(super) fn set_addresses(&mut self, addresses: &[SocketAddr], now: Now) {
        self.checks.retain(|check| addresses.contains(&check.secondary.address));
        for &address in addresses {
            self.add(address, now.monotonic);
        }
        self.checks.shrink_to_fit();
    }

    pub(super) fn add(&mut self, address: SocketAddr, due: Duration) {
        if self.checks.iter().any(|check| check.secondary.address == address) {
            return;
        }
        let behind_since = self.served.map(|(_, since)| since);
        self.checks.push(Check {
            secondary: Secondary { behind_since, ..Secondary::unchecked(address) },
            request: None,
            due: Some(due),
            misses: 0,
            oldest_missing: self.served.map_or(0, |(serial, _)| serial),
            was_unsigned: false,
        });
    }

    pub(super) fn next_deadline(&self) -> Option<Duration> {
        let idle = self.checks.iter().filter(|check| check.request.is_none());
        idle.filter_map(|check| check.due).min().filter(|_| self.served.is_some())
    }

    /// A secondary may transfer from another address than it answers on, so a transfer to anyone
    /// has all that are behind asked again.
    pub(super) fn transfer_started(&mut self, name_server: Option<SocketAddr>, now: Now) {
        if let Some(address) = name_server {
            self.add(address, now.monotonic + DELAY_BEFORE_CHECK);
        }
        for check in &mut self.checks {
            if check.secondary.behind_since.is_some() {
                check.ask_soon(now);
            }
        }
    }

    pub(super) fn ask_all_soon(&mut self, now: Now) {
        for check in &mut self.checks {
            check.ask_soon(now);
        }
    }

    /// `serial` is the one that queries get, if they are answered.
    pub(super) fn run_timers(&mut self, serial: Option<u32>, now: Now, out: &mut Outbox) {
        let Some(serial) = serial else {
            self.served = None;
            return;
        };
        if self.served.is_none_or(|(served, _)| served != serial) {
            self.served = Some((serial, now.unix()));
            for check in &mut self.checks {
                check.ask_soon(now);
                if check.secondary.behind_since.is_none() {
                    check.secondary.behind_since = Some(now.unix());
                    check.oldest_missing = serial;
                }
            }
        }
        for check in self.checks.iter_mut().filter(|check| check.request.is_none()) {
            if check.due.take_if(|due| *due <= now.monotonic).is_some() {
                check.request = Some(out.send(Request::SecondarySoa(check.secondary.address)));
            }
        }
    }

    /// Takes an answer, or the lack of one. Says whether that is news.
    pub(super) fn answered(
        &mut self,
        id: RequestId,
        answer: Result<SecondarySoa, String>,
        in_rollover: bool,
        now: Now,
        out: &mut Outbox,
    ) -> bool {
        let Some(check) = self.checks.iter_mut().find(|check| check.request == Some(id)) else {
            return false;
        };
        let before = check.secondary.clone();
        check.request = None;
        let soa = answer.as_ref().ok().copied();
        check.secondary.failure = answer.err().map(Arc::from);
        if let Some((soa, served)) = soa.zip(self.served) {
            check.take_soa(soa, served, out);
        }
        let pause = if check.secondary.behind_since.is_none() && soa.is_some() {
            PAUSE_WHEN_CURRENT
        } else {
            check.misses = check.misses.saturating_add(1);
            backoff(check.misses, if in_rollover { MAX_PAUSE_IN_ROLLOVER } else { MAX_PAUSE })
        };
        check.ask_by(now.monotonic + pause);
        check.secondary != before
    }
}

impl Check {
    fn take_soa(&mut self, soa: SecondarySoa, served: (u32, UnixTime), out: &mut Outbox) {
        let (serial, served_since) = served;
        let secondary = &mut self.secondary;
        // An older version may be from before the zone was signed, so it gets time to transfer.
        let lacks_signatures = soa.lacks_signatures && (soa.serial == serial || self.was_unsigned);
        self.was_unsigned = soa.lacks_signatures;
        let was_known = secondary.soa.is_some_and(|earlier| earlier.lacks_signatures);
        if lacks_signatures && !was_known {
            out.push(Action::WarnOfUnsignedAnswers(secondary.address));
        }
        secondary.soa = Some(SecondarySoa { lacks_signatures, ..soa });

        let has = |wanted: u32| match soa.origin {
            SerialOrigin::ThisServer => Soa::is_at_least(soa.serial, wanted),
            SerialOrigin::Foreign => false,
            SerialOrigin::Independent => true,
        };
        if has(serial) {
            secondary.behind_since = None;
        } else if secondary.behind_since.is_none() || has(self.oldest_missing) {
            // The times of the serials in between are not kept.
            secondary.behind_since = Some(served_since);
            self.oldest_missing = serial;
        }
    }

    fn ask_soon(&mut self, now: Now) {
        self.misses = 0;
        self.ask_by(now.monotonic + DELAY_BEFORE_CHECK);
    }

    fn ask_by(&mut self, time: Duration) {
        self.due = Some(self.due.map_or(time, |due| due.min(time)));
    }
}
