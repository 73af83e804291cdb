//! The changes that a task has made, for IXFR.

use wetink_core::transfer::Histories;
use wetink_core::zone::Diff;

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
        histories.push_unsigned(self.unsigned.filter(is_wanted), zone.max_diff_len());
        let max_len = data.presigned().map_or(0, |presigned| presigned.max_diff_len());
        histories.push_signed(self.signed, max_len);
    }
}
