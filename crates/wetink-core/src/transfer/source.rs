//! What an outgoing transfer sends.

use std::sync::Arc;

use crate::presigned::PresignedZone;
use crate::zone::{Diff, Record, Zone};

/// One version of a zone, and perhaps the changes that lead to it.
pub struct TransferSource {
    /// The version.
    pub zone: Arc<Zone>,
    /// The same with its signatures, if the client is to get those.
    pub presigned: Option<Arc<PresignedZone>>,
    /// The changes to send instead of the whole zone. There are none for a client that is up to
    /// date.
    pub diffs: Option<Vec<Arc<Diff>>>,
}

impl TransferSource {
    /// The records of the response (RFC 5936 §2.2, RFC 1995 §4).
    pub(crate) fn records(&self) -> Box<dyn Iterator<Item = Record> + Send + '_> {
        let soa = || [self.zone.soa_record()].into_iter();
        match (self.diffs.as_deref(), &self.presigned) {
            (None, None) => Box::new(self.zone.records().chain(soa())),
            (None, Some(presigned)) => Box::new(presigned.records().chain(soa())),
            (Some([]), _) => Box::new(soa()),
            (Some(diffs), _) => {
                let changes =
                    diffs.iter().flat_map(|diff| diff.removed.iter().chain(diff.added.iter()));
                Box::new(soa().chain(changes).chain(soa()))
            }
        }
    }
}
