//! Whether the zone's other servers, those in `name-servers`, serve the keys that this one does.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use wetink_core::keys::{Drift, OwnKeySet, RemoteRrset};
use wetink_core::lifecycle::{ApexQuestion, PollPlan};
use wetink_wire::Rtype;

use super::Keyring;
use crate::config::ZoneConfig;

/// The most seconds between two checks of a server, and between those that a rollover waits for.
const MAX_INTERVAL: u32 = 600;
const MAX_INTERVAL_IN_ROLLOVER: u32 = 30;
/// A server may rightly be behind for a moment, so only this many checks in a row are logged.
const FAILURES_TO_LOG: u32 = 3;

#[derive(Clone, Default)]
pub struct NameServers(Vec<NameServer>);

#[derive(Clone, Copy)]
pub struct NameServer {
    pub address: SocketAddr,
    pub state: NameServerState,
    /// How many checks in a row, since the keys last changed, have not found it in step.
    failures: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NameServerState {
    Unchecked,
    InStep,
    Differs(Drift),
    /// It gives no authoritative answer.
    Silent,
}

impl NameServers {
    pub fn iter(&self) -> impl Iterator<Item = &NameServer> {
        self.0.iter()
    }

    /// Has each server of the settings prove anew that it is in step.
    pub fn reset(&mut self, zone: &ZoneConfig) {
        let server = |&address: &SocketAddr| {
            let known = self.iter().find(|server| server.address == address);
            let state =
                known.map(|server| server.state).filter(|&state| state != NameServerState::InStep);
            NameServer { address, state: state.unwrap_or(NameServerState::Unchecked), failures: 0 }
        };
        self.0 = zone.policy.keys.name_servers.iter().map(server).collect();
    }

    /// Takes a server's answers to the questions of its [poll](Self::polls), and returns how it
    /// differs.
    pub fn record(
        &mut self,
        zone: &ZoneConfig,
        keys: &Keyring,
        address: SocketAddr,
        answers: &[Option<RemoteRrset>],
    ) -> Vec<Drift> {
        let Some(server) = self.0.iter_mut().find(|server| server.address == address) else {
            return Vec::new();
        };
        let drift = match answers {
            [Some(dnskeys), Some(soa)] => {
                Some(keys.with_own_key_set(zone, |own| own.drift(dnskeys, soa)))
            }
            _ => None,
        };
        server.state = match drift.as_deref() {
            Some([]) => NameServerState::InStep,
            Some([first, ..]) => NameServerState::Differs(*first),
            None => NameServerState::Silent,
        };
        if server.state == NameServerState::InStep {
            server.failures = 0;
            return Vec::new();
        }
        server.failures = server.failures.saturating_add(1);
        // A silent server is logged elsewhere, once for all zones.
        let matters = server.state != NameServerState::Silent || !keys.rollovers().is_empty();
        if server.failures == FAILURES_TO_LOG && matters {
            let effect = if is_awaited(server, keys) && !keys.rollovers().is_empty() {
                "; the rollover waits until it is up to date or out of `name-servers`"
            } else {
                ""
            };
            tracing::warn!(zone = %zone.name, "the name server {server}{effect}");
        }
        drift.unwrap_or_default()
    }

    /// The servers that keep a wait from beginning.
    pub fn awaited<'a>(&'a self, keys: &'a Keyring) -> impl Iterator<Item = &'a NameServer> {
        self.iter().filter(move |server| is_awaited(server, keys))
    }

    /// A server that is not in step is asked again after 1, 2, 4... seconds.
    pub fn polls(&self, zone: &ZoneConfig, keys: &Keyring) -> Vec<PollPlan> {
        let policy = &zone.policy.keys;
        let is_urgent = keys.state().is_some_and(|state| state.has_wait_to_begin());
        let max = if is_urgent { MAX_INTERVAL_IN_ROLLOVER } else { MAX_INTERVAL };
        let max = max.min(policy.ds_check_interval).min(policy.dnskey_ttl);
        let poll = |server: &NameServer| {
            let seconds = match server.state {
                NameServerState::InStep => max,
                _ => 2u32.saturating_pow(server.failures.saturating_sub(1)).min(max),
            };
            let question = |rtype| ApexQuestion { server: server.address, rtype };
            PollPlan {
                questions: vec![question(Rtype::DNSKEY), question(Rtype::SOA)],
                interval: Some(Duration::from_secs(seconds.into())),
                due: None,
            }
        };
        self.iter().map(poll).collect()
    }
}

/// A silent server gives caches nothing, so an emergency does not wait for it.
fn is_awaited(server: &NameServer, keys: &Keyring) -> bool {
    match server.state {
        NameServerState::InStep => false,
        NameServerState::Silent => !keys.state().is_some_and(|state| state.is_in_emergency()),
        NameServerState::Unchecked | NameServerState::Differs(_) => true,
    }
}

impl Keyring {
    /// Whether a server that has given this SOA signs with keys of its own.
    pub fn is_other_provider(&self, zone: &ZoneConfig, soa: &RemoteRrset) -> bool {
        self.with_own_key_set(zone, |own| own.is_other_provider(soa))
    }

    fn with_own_key_set<T>(
        &self,
        zone: &ZoneConfig,
        compare: impl FnOnce(OwnKeySet<'_>) -> T,
    ) -> T {
        let published = self.dnskeys_that(|usage| usage.published);
        let mut extra = zone.policy.keys.extra_dnskeys.clone();
        if let Some(bundle) = self.bundle() {
            extra =
                bundle.dnskeys().iter().filter(|key| !published.contains(key)).cloned().collect();
        }
        compare(OwnKeySet {
            published: &published,
            key_signers: &self.key_signers(),
            data_signers: &self.dnskeys_that(|usage| usage.signs_data),
            extra: &extra,
        })
    }
}

impl fmt::Display for NameServer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.address, self.state)
    }
}

impl fmt::Display for NameServerState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unchecked => f.write_str("has not been checked yet"),
            Self::InStep => f.write_str("is in step"),
            Self::Differs(drift) => drift.fmt(f),
            Self::Silent => f.write_str("does not answer for the zone"),
        }
    }
}
