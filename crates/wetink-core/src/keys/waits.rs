//! The waits for caches to expire. One begins only once its change is being served, so a crash can
//! lengthen a wait but never cut one short.

use wetink_wire::Rtype;

use super::{Drift, DsChange, DsStage, KeyState, Wait};
use crate::{MAX_CACHE_TTL, UnixTime};

/// The TTLs of what is being served, in seconds.
#[derive(Clone, Copy, Debug)]
pub struct Ttls {
    /// The largest of the zone's data and denials.
    pub data: u32,
    /// The TTL of the DNSKEY RRset.
    pub keys: u32,
}

/// What waits must allow for besides TTLs, in seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Margins {
    /// How long a change takes, once stored, to reach all servers of the zone or of its parent.
    pub propagation: u32,
    /// The minimum TTL to assume for the parent's DS.
    pub parent_ds_ttl: u32,
}

impl KeyState {
    /// Notes the TTLs of a version of the zone. Store the state before that version is served.
    pub fn will_serve(&mut self, ttls: Ttls, now: UnixTime) {
        self.served = true;
        self.data_ttl.set(ttls.data, now);
        self.key_ttl.set(ttls.keys, now);
    }

    /// Notes a TTL that the parent's DS, or its absence, was seen with.
    pub fn saw_ds_ttl(&mut self, ttl: u32) {
        self.ds_ttl = self.ds_ttl.max(ttl).min(MAX_CACHE_TTL);
    }

    /// How long caches are taken to keep the parent's DS.
    pub fn assumed_ds_ttl(&self, margins: Margins) -> u32 {
        self.ds_ttl.max(margins.parent_ds_ttl).min(MAX_CACHE_TTL)
    }

    /// Whether a change must be seen in service before its wait can begin.
    pub fn has_wait_to_begin(&self) -> bool {
        self.record_waits().chain(self.ds_wait()).any(|wait| wait == Wait::NotBegun)
    }

    /// Notes that all servers have the present [roles](Self::roles), which begins their waits.
    pub fn begin_waits(&mut self, margins: Margins, now: UnixTime) {
        for (wait, end) in self.waits_with_fresh_ends(margins, now) {
            if *wait == Wait::NotBegun {
                *wait = Wait::Until(end);
            }
        }
    }

    /// Has those waits begin anew whose change another server turns out not to serve.
    pub fn reset_waits(&mut self, drift: Drift) {
        let (Drift::LacksKey(tag) | Drift::OtherKey(tag) | Drift::LacksSignature(_, tag)) = drift;
        let Some(key) = self.all_keys().into_iter().find(|key| key.tag == tag) else { return };
        for managed in self.keys.iter_mut().filter(|other| other.key.algorithm == key.algorithm) {
            let record = match drift {
                // The server signs with the key's predecessor, which must drain anew.
                Drift::LacksSignature(Rtype::SOA, _) => &mut managed.data_signature,
                _ if managed.key != key => continue,
                Drift::LacksSignature(..) => &mut managed.key_signature,
                Drift::LacksKey(_) | Drift::OtherKey(_) => &mut managed.dnskey,
            };
            record.wait = record.wait.and(Some(Wait::NotBegun));
        }
    }

    /// Shortens each wait that is longer than one that began now would be. A stored wait can be, if
    /// the clock was wrong or if a release without [`MAX_CACHE_TTL`] began it.
    pub fn limit_waits(&mut self, margins: Margins, now: UnixTime) {
        self.data_ttl.limit(now);
        self.key_ttl.limit(now);
        for (wait, end) in self.waits_with_fresh_ends(margins, now) {
            if let Wait::Until(until) = wait {
                *until = end.min(*until);
            }
        }
    }

    /// Moves all deadlines along with a clock that has jumped, since caches did not age by that.
    pub fn clock_jumped(&mut self, seconds: i64) {
        let any_margins = Margins { propagation: 0, parent_ds_ttl: 0 };
        for (wait, _) in self.waits_with_fresh_ends(any_margins, 0) {
            if let Wait::Until(until) = wait {
                *until = until.saturating_add_signed(seconds);
            }
        }
        for tracker in [&mut self.data_ttl, &mut self.key_ttl] {
            tracker.longer_until =
                tracker.longer_until.map(|until| until.saturating_add_signed(seconds));
        }
    }

    /// When the next wait for the zone's own records ends.
    pub fn record_deadline(&self) -> Option<UnixTime> {
        self.record_waits().filter_map(Wait::end).min()
    }

    /// When the wait for the parent's DS ends.
    pub fn ds_deadline(&self) -> Option<UnixTime> {
        self.ds_wait()?.end()
    }

    /// Ends the waits that are over. `last_ds_check` is as in [`ParentView`](super::ParentView).
    pub fn end_waits(&mut self, last_ds_check: UnixTime, now: UnixTime) {
        for key in &mut self.keys {
            for record in [&mut key.dnskey, &mut key.key_signature, &mut key.data_signature] {
                record.wait.take_if(|wait| wait.end().is_some_and(|end| end <= now));
            }
        }
        if self.ds_deadline().is_none_or(|end| end > last_ds_check) {
            return;
        }
        match &mut self.ds_change {
            Some(DsChange {
                stage: stage @ DsStage::Confirmed { needs_second_wait: true, .. },
                ..
            }) => {
                *stage = DsStage::Confirmed { wait: Wait::NotBegun, needs_second_wait: false };
            }
            change => *change = None,
        }
    }

    fn record_waits(&self) -> impl Iterator<Item = Wait> {
        self.keys.iter().flat_map(|key| key.records()).filter_map(|record| record.wait)
    }

    fn ds_wait(&self) -> Option<Wait> {
        match self.ds_stage()? {
            DsStage::Confirmed { wait, .. } => Some(wait),
            DsStage::Requested => None,
        }
    }

    /// Each wait, and when it would end if it began `now`.
    fn waits_with_fresh_ends(
        &mut self,
        margins: Margins,
        now: UnixTime,
    ) -> impl Iterator<Item = (&mut Wait, UnixTime)> {
        // The time is in whole seconds, so up to one more has passed.
        let margin = u64::from(margins.propagation) + 1;
        let key_end = self.key_ttl.cache_expiry(now) + margin;
        let data_end = self.data_ttl.cache_expiry(now) + margin;
        let ds_end = now + u64::from(self.assumed_ds_ttl(margins)) + margin;
        let records = self.keys.iter_mut().flat_map(move |key| {
            [
                (&mut key.dnskey, key_end),
                (&mut key.key_signature, key_end),
                (&mut key.data_signature, data_end),
            ]
        });
        let ds = match self.ds_change.as_mut().map(|change| &mut change.stage) {
            Some(DsStage::Confirmed { wait, .. }) => Some((wait, ds_end)),
            _ => None,
        };
        records.filter_map(|(record, end)| Some((record.wait.as_mut()?, end))).chain(ds)
    }
}

impl Wait {
    /// A wait that ends at this time or, without one, has not begun.
    pub fn with_end(end: Option<UnixTime>) -> Self {
        end.map_or(Self::NotBegun, Self::Until)
    }

    /// When it ends, if it has begun.
    pub fn end(self) -> Option<UnixTime> {
        match self {
            Self::Until(end) => Some(end),
            Self::NotBegun => None,
        }
    }
}
