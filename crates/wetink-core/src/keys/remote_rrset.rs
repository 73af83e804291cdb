//! An RRset at a zone's apex, as another server or a resolver shows it.

use wetink_wire::{Name, Rtype};

use crate::zone::Zone;

/// The answer to a question for the zone's DS, DNSKEY or SOA.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RemoteRrset {
    /// The data of each record, in sorted order. Empty if there is no such RRset.
    pub records: Vec<Vec<u8>>,
    /// How long a cache may keep the RRset, or the denial of it.
    pub ttl: u32,
    /// The algorithm and the tag of each key that has signed it.
    pub signers: Vec<(u8, u16)>,
}

impl RemoteRrset {
    /// The DS RRset that `parent` has for `child`, unless it has no such delegation.
    pub fn ds_in(parent: &Zone, child: Name<'_>) -> Option<Self> {
        let delegation = parent.node(child).filter(|node| node.is_cut() && !node.is_occluded())?;
        let Some(ds) = delegation.rrset(Rtype::DS) else {
            return Some(Self { ttl: parent.negative_ttl(), ..Self::default() });
        };
        let mut records: Vec<Vec<u8>> = ds.records().map(<[u8]>::to_vec).collect();
        records.sort_unstable();
        Some(Self { records, ttl: ds.ttl, signers: Vec::new() })
    }
}
