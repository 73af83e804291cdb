//! The times in a BIND key file, as `dnssec-settime` sets them.

use std::fmt;

use anyhow::{Result, anyhow};
use jiff::civil::DateTime;
use jiff::tz::Offset;
use wetink_core::UnixTime;

use crate::clock;

const FORMAT: &str = "%Y%m%d%H%M%S";
/// 2100-01-01. wetink gives this Publish to a key that it does not publish, and that may sign.
const NOT_YET: UnixTime = 4_102_444_800;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Timing {
    created: Option<UnixTime>,
    published: Period,
    active: Period,
    /// When the key is in CDS and CDNSKEY.
    synced: Period,
    revoked: Option<UnixTime>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Period {
    from: Option<UnixTime>,
    until: Option<UnixTime>,
}

/// What a key is used for at one moment.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct KeyUse {
    pub published: bool,
    pub active: bool,
    pub synced: bool,
}

impl KeyUse {
    pub const NONE: Self = Self { published: false, active: false, synced: false };
}

impl Timing {
    pub const FIELDS: [&str; 8] = [
        "Created",
        "Publish",
        "Delete",
        "Activate",
        "Inactive",
        "SyncPublish",
        "SyncDelete",
        "Revoke",
    ];

    pub fn read<'t>(field: impl Fn(&str) -> Option<&'t str>) -> Result<Self> {
        let mut timing = Self::default();
        for (name, time) in Self::FIELDS.into_iter().zip(timing.times_mut()) {
            let Some(text) = field(name) else { continue };
            let parsed =
                DateTime::strptime(FORMAT, text).and_then(|time| Offset::UTC.to_timestamp(time));
            let parsed =
                parsed.map_err(|_| anyhow!("its {name} is not a time like 20261225103000"))?;
            *time = Some(parsed.as_second().try_into().unwrap_or(0));
        }
        Ok(timing)
    }

    pub fn use_at(&self, now: UnixTime) -> KeyUse {
        // A file in the format from before there were times is simply in use.
        let has_no_times = self.created.is_none() && self.is_unscheduled();
        let activated = has_no_times || self.active.has_begun(now);
        let deleted = self.is_deleted(now);
        let published = !deleted && self.published.from.map_or(activated, |from| from <= now);
        // BIND signs only with keys that it publishes.
        let may_sign = published || (!deleted && self.published.from == Some(NOT_YET));
        KeyUse {
            published,
            active: activated && may_sign && !self.active.has_ended(now),
            synced: self.synced.has_begun(now) && !self.synced.has_ended(now) && !deleted,
        }
    }

    /// Whether no time says that the key is ever to be used, as after `dnssec-keygen -G`.
    pub fn is_unscheduled(&self) -> bool {
        self.published.from.is_none() && self.active.from.is_none()
    }

    pub fn created(&self) -> Option<UnixTime> {
        self.created
    }

    /// Whether any time says when the key is in CDS and CDNSKEY.
    pub fn has_sync_times(&self) -> bool {
        self.synced != Period::default()
    }

    /// When the key gets the REVOKE flag.
    pub fn revocation(&self) -> Option<UnixTime> {
        self.revoked
    }

    pub fn is_deleted(&self, now: UnixTime) -> bool {
        self.published.has_ended(now)
    }

    pub fn is_retired(&self, now: UnixTime) -> bool {
        self.active.has_ended(now)
    }

    /// The field whose time comes next, and that time.
    pub fn next_event(mut self, now: UnixTime) -> Option<(&'static str, UnixTime)> {
        let times = Self::FIELDS
            .into_iter()
            .zip(self.times_mut())
            .filter_map(|(name, time)| Some((name, (*time)?)));
        times.filter(|&(_, time)| (now + 1..NOT_YET).contains(&time)).min_by_key(|&(_, time)| time)
    }

    /// These times, changed as little as possible so that the key has the use `wanted` from `now` on.
    pub fn with_use(mut self, wanted: KeyUse, now: UnixTime) -> Self {
        self.created.get_or_insert(now);
        self.published.set(wanted.published, now);
        if self.published.from.is_none() || (wanted.active && !wanted.published) {
            self.published = Period { from: Some(NOT_YET), until: None };
        }
        self.active.set(wanted.active, now);
        self.synced.set(wanted.synced, now);
        self
    }

    fn times_mut(&mut self) -> [&mut Option<UnixTime>; 8] {
        [
            &mut self.created,
            &mut self.published.from,
            &mut self.published.until,
            &mut self.active.from,
            &mut self.active.until,
            &mut self.synced.from,
            &mut self.synced.until,
            &mut self.revoked,
        ]
    }
}

impl Period {
    fn has_begun(self, now: UnixTime) -> bool {
        self.from.is_some_and(|from| from <= now)
    }

    fn has_ended(self, now: UnixTime) -> bool {
        self.until.is_some_and(|until| until <= now)
    }

    fn set(&mut self, holds: bool, now: UnixTime) {
        let from = self.from.filter(|&time| time <= now);
        let until = self.until.filter(|&time| time <= now);
        *self = if holds {
            Self { from: from.or(Some(now)), until: None }
        } else {
            Self { from, until: from.map(|_| until.unwrap_or(now)) }
        };
    }
}

impl fmt::Display for Timing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, time) in Self::FIELDS.into_iter().zip(self.clone().times_mut()) {
            if let Some(time) = *time {
                writeln!(f, "{name}: {}", clock::timestamp(time).strftime(FORMAT))?;
            }
        }
        Ok(())
    }
}
