//! Plans the ZSKs of a key signing request, as pre-publication rollovers (RFC 6781 §4.1.1.1).
//!
//! ZSKs are made once and used in order, so a response to an earlier request still fits.

use std::ops::Range;

use crate::keys::{Key, KeyState, Margins, PlannedZsk, Retirement, Ttls, ZskStatus};
use crate::{MAX_CACHE_TTL, UnixTime};

/// The most ZSKs of one algorithm in a request.
const MAX_ZSKS: usize = 1000;

/// What a request is planned by.
#[derive(Clone, Debug)]
pub struct PlanSettings {
    /// The time that it covers.
    pub period: Range<UnixTime>,
    /// The algorithms that get ZSKs.
    pub algorithms: Vec<u8>,
    /// How long after a ZSK its successor is published, unless that is never.
    pub zsk_lifetime: Option<u32>,
    /// The zone's TTLs.
    pub ttls: Ttls,
    /// What its waits allow for besides.
    pub margins: Margins,
}

/// The ZSKs that are to be published from one time on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RequestedKeys {
    /// That time.
    pub start: UnixTime,
    /// Those keys.
    pub zsks: Vec<Key>,
}

/// Why there is no plan.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PlanError {
    /// This many more ZSKs of the algorithm must be [added](KeyState::add_planned_zsks) first.
    #[error("the keys have changed in the meantime; run the command again")]
    NeedsZsks {
        /// Its number.
        algorithm: u8,
        /// How many.
        count: usize,
    },
    /// The period is very long for the lifetime.
    #[error("it would take over {MAX_ZSKS} ZSKs; give a shorter period, or raise `zsk-lifetime`")]
    TooManyZsks,
}

/// When one ZSK is published.
struct Publication {
    zsk: Key,
    period: Range<UnixTime>,
}

impl KeyState {
    /// The bundles of a request. The last marks its end, even if no key changes then.
    pub fn plan_request(&self, settings: &PlanSettings) -> Result<Vec<RequestedKeys>, PlanError> {
        let mut publications = Vec::new();
        for &algorithm in &settings.algorithms {
            publications.extend(self.plan_algorithm(algorithm, settings)?);
        }
        // A request must last until a stolen ZSK is removed, however short its period.
        let is_stolen = |zsk: Key| self.external.zsk_status(zsk) == Some(ZskStatus::Stolen);
        let stolen = publications.iter().filter(|one| is_stolen(one.zsk));
        let end = stolen.map(|one| one.period.end).fold(settings.period.end, UnixTime::max);

        let changes = publications.iter().flat_map(|one| [one.period.start, one.period.end]);
        let mut times: Vec<UnixTime> = changes.filter(|&time| time < end).chain([end]).collect();
        times.sort_unstable();
        times.dedup();
        let keys_at = |start: UnixTime| {
            let published = publications.iter().filter(|one| one.period.contains(&start));
            RequestedKeys { start, zsks: published.map(|one| one.zsk).collect() }
        };
        Ok(times.into_iter().map(keys_at).collect())
    }

    /// Notes the ZSKs that a request may name: those in use, and these `new` ones.
    pub fn add_planned_zsks(&mut self, new: &[Key]) {
        for managed in self.keys.iter().filter(|managed| !managed.key.sep) {
            if self.external.zsk_status(managed.key).is_none() {
                let is_stolen = managed.retirement == Some(Retirement::Stolen);
                let status = if is_stolen { ZskStatus::Stolen } else { ZskStatus::Used };
                self.external.zsks.push(PlannedZsk { key: managed.key, status });
            }
        }
        let unused = new.iter().map(|&key| PlannedZsk { key, status: ZskStatus::Unused });
        self.external.zsks.extend(unused);
    }

    /// Counts every ZSK as stolen, those that are yet to come too. They go on being used until a
    /// response with new ones is imported.
    pub fn start_offline_emergency(&mut self) {
        for zsk in &mut self.external.zsks {
            zsk.status = ZskStatus::Stolen;
        }
        for zsk in self.keys.iter_mut().filter(|key| !key.key.sep) {
            zsk.retirement = Some(Retirement::Stolen);
        }
        self.external.stolen_until = self.external.stolen_until.max(self.external.signed_until());
    }

    /// Whether the imported bundles never get rid of a stolen ZSK.
    pub fn awaits_emergency_response(&self) -> bool {
        let last = self.external.imported.last();
        last.is_some_and(|last| self.stolen_zsk_among(&self.own_zsks(last)).is_some())
    }

    pub(super) fn stolen_zsk_among(&self, zsks: &[Key]) -> Option<Key> {
        zsks.iter().copied().find(|&zsk| self.external.zsk_status(zsk) == Some(ZskStatus::Stolen))
    }

    fn plan_algorithm(
        &self,
        algorithm: u8,
        settings: &PlanSettings,
    ) -> Result<Vec<Publication>, PlanError> {
        let Range { start: now, end } = settings.period;
        let wait = |ttl: u32| {
            u64::from(ttl.min(MAX_CACHE_TTL)) + u64::from(settings.margins.propagation) + 1
        };
        let key_wait = wait(settings.ttls.keys);
        let data_wait = wait(settings.ttls.data);
        // Twice the time that a rollover needs leaves room for slow servers and longer TTLs.
        let overlap = 2 * (key_wait + data_wait);
        let interval = settings.zsk_lifetime.map(|lifetime| u64::from(lifetime).max(overlap));

        let present = || self.of_algorithm(algorithm).filter(|key| !key.key.sep);
        let current = present().filter(|key| key.retirement.is_none()).last();
        // Each of the others leaves when its rollover is over. In an emergency the two waits run
        // together.
        let leaving_until = match current {
            Some(current) => (current.since + overlap).max(now + key_wait),
            None => now + key_wait.max(data_wait),
        };
        let leaving = present().filter(|key| key.dnskey.is_served && Some(*key) != current);
        let mut publications: Vec<Publication> =
            leaving.map(|key| Publication { zsk: key.key, period: now..leaving_until }).collect();

        let mut starts = vec![now];
        if let Some(interval) = interval {
            let earliest = if publications.is_empty() { now } else { leaving_until };
            let second = (current.map_or(now, |current| current.since) + interval).max(earliest);
            starts.extend((second..end).step_by(interval as usize).take(MAX_ZSKS));
        }
        if starts.len() > MAX_ZSKS {
            return Err(PlanError::TooManyZsks);
        }
        let unused = self.external.zsks.iter().filter(|zsk| zsk.status == ZskStatus::Unused);
        let unused = unused.map(|zsk| zsk.key).filter(|zsk| zsk.algorithm == algorithm);
        let zsks: Vec<Key> = current.map(|current| current.key).into_iter().chain(unused).collect();
        if zsks.len() < starts.len() {
            return Err(PlanError::NeedsZsks { algorithm, count: starts.len() - zsks.len() });
        }
        for (index, (&start, zsk)) in starts.iter().zip(zsks).enumerate() {
            let until = starts.get(index + 1).map_or(UnixTime::MAX, |next| next + overlap);
            publications.push(Publication { zsk, period: start..until });
        }
        Ok(publications)
    }
}
