//! Which keys are published and which sign.

use super::Key;

/// What a zone's keys do at one moment.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KeyRoles {
    /// The DNSKEY RRset.
    pub published: Vec<Key>,
    /// The keys that sign it.
    pub key_signers: Vec<Key>,
    /// The keys that sign everything else.
    pub data_signers: Vec<Key>,
    /// What the parent is asked to do.
    pub cds: Cds,
}

/// The CDS and CDNSKEY RRsets (RFC 7344).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Cds {
    /// There are none.
    #[default]
    Absent,
    /// The DS is to point to these keys.
    Keys(Vec<Key>),
    /// The parent is to delete the DS (RFC 8078 §4).
    Delete,
}

impl KeyRoles {
    /// The roles of keys that are all in use. Within an algorithm, KSKs (keys with the SEP flag)
    /// sign the DNSKEY RRset and ZSKs sign the data. If there is only one kind, it signs both.
    pub fn of(keys: &[Key]) -> Self {
        let preferring = |sep: bool| {
            let exists = |algorithm| keys.iter().any(|k| (k.algorithm, k.sep) == (algorithm, sep));
            keys.iter().filter(|key| key.sep == sep || !exists(key.algorithm)).copied().collect()
        };
        Self {
            published: keys.to_vec(),
            key_signers: preferring(true),
            data_signers: preferring(false),
            cds: Cds::Absent,
        }
    }
}

pub(super) fn same_keys(a: &[Key], b: &[Key]) -> bool {
    a.len() == b.len() && a.iter().all(|key| b.contains(key))
}
