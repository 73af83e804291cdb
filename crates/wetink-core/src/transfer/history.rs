//! A zone's latest changes, for incremental transfers.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::zone::{Diff, Soa, Zone};

/// An unbroken chain of differences that ends at the zone's present version.
#[derive(Default)]
pub struct History {
    diffs: VecDeque<Arc<Diff>>,
    records: usize,
}

impl History {
    /// Notes the change that led to `zone`. Without one, or without a higher serial, no secondary
    /// can get there step by step.
    pub fn push(&mut self, diff: Option<Diff>, zone: &Zone) {
        match diff {
            Some(diff) if diff.is_empty() => {}
            Some(diff) if diff.serials().is_some_and(|(old, new)| Soa::is_newer(new, old)) => {
                self.records += diff.len();
                self.diffs.push_back(Arc::new(diff));
            }
            _ => *self = Self::default(),
        }
        while self.records > zone.max_diff_len() {
            self.records -= self.diffs.pop_front().map_or(self.records, |oldest| oldest.len());
        }
    }

    /// The steps from one serial to another, if they are all known.
    pub fn diffs(&self, from: u32, to: u32) -> Option<Vec<Arc<Diff>>> {
        let first = self
            .diffs
            .iter()
            .rposition(|diff| diff.serials().is_some_and(|(old, _)| old == from))?;
        let last =
            self.diffs.iter().rposition(|diff| diff.serials().is_some_and(|(_, new)| new == to))?;
        (first <= last).then(|| self.diffs.range(first..=last).cloned().collect())
    }
}
