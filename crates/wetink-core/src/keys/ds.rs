//! The parent's DS records, as a resolver shows them.

/// The DS RRset that one resolver has.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DsSet {
    /// The data of each record. Empty if the parent has no DS.
    pub records: Vec<Vec<u8>>,
    /// Their TTL.
    pub ttl: u32,
}
