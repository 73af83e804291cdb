//! The changes that a task has made, for IXFR.

use wetink_core::transfer::Histories;
use wetink_core::zone::{Diff, Zone};

use super::data::ZoneData;
use super::served::ServedVersion;

/// What leads to a new version in each kind of transfer, if that is known and worth keeping.
#[derive(Default)]
pub struct Diffs {
    pub unsigned: Option<Diff>,
    pub signed: Option<Diff>,
}

impl Diffs {
    /// For a zone that is served with its own serial.
    pub fn unsigned(diff: Option<Diff>) -> Self {
        Self { unsigned: diff, signed: None }
    }

    /// None is known when a served serial comes or goes.
    pub fn between(old: Option<&ServedVersion>, new: Option<&ServedVersion>) -> Self {
        let Some((old, new)) = old.zip(new) else { return Self::default() };
        let presigned = old.presigned.as_ref().zip(new.presigned.as_ref());
        Self {
            unsigned: Some(Diff::between(&old.zone, &new.zone)),
            signed: presigned.and_then(|(old, new)| new.diff_since(old)),
        }
    }

    /// `data` has the version that they lead to.
    pub fn add_to(self, histories: &mut Histories, data: &ZoneData) {
        let rules = &data.config.acl.transfer;
        let has_signed_transfers = data.config.has_signed_transfers();
        // Without its signed history, a zone cannot tell which kind a secondary has taken.
        let kinds_changed = histories.has_signed_transfers() != has_signed_transfers;
        let Some(zone) = data.served_zone().filter(|_| !rules.is_empty() && !kinds_changed) else {
            *histories = Histories::new(has_signed_transfers);
            return;
        };
        let is_wanted = |diff: &Diff| {
            rules.iter().any(|rule| !rule.signed) && !data.starts_at_reused_serial(diff)
        };
        // Renewals never end, so they alone would fill the history of every small zone. In their
        // unsigned diff, only the SOA changes.
        let is_renewal =
            has_signed_transfers && self.unsigned.as_ref().is_some_and(|diff| diff.len() == 2);
        let limit = if is_renewal { len_of_signed_copy(zone) } else { usize::MAX };
        histories.push_unsigned(self.unsigned.filter(is_wanted), zone.max_diff_len().min(limit));
        let max_len = data.presigned().map_or(0, |presigned| presigned.max_diff_len());
        histories.push_signed(self.signed, max_len.min(limit));
    }
}

/// About how many records a signed AXFR has, or a few renewals of the smallest zone.
fn len_of_signed_copy(zone: &Zone) -> usize {
    (zone.statistics().records as usize * 5).max(200)
}
