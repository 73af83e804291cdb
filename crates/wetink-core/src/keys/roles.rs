//! Which keys are published and which sign.

use super::{Key, Phase};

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

    /// The roles in one phase of a rollover from the keys `old` to the keys `new`. Every published
    /// algorithm signs everything (RFC 4035 §2.2), from before it is published until after.
    pub(super) fn during(phase: Phase, old: &[Key], new: &[Key]) -> Self {
        let before = Self::of(old);
        let after = Self::of(new);
        let data_signers = if phase < Phase::Parent {
            union(&before.data_signers, &of_other_algorithms(&after.data_signers, old))
        } else {
            union(&of_other_algorithms(&before.data_signers, new), &after.data_signers)
        };
        let cds = match phase {
            Phase::Parent | Phase::Drain if new.is_empty() => Cds::Delete,
            Phase::Parent | Phase::Drain if !same_keys(&before.key_signers, &after.key_signers) => {
                Cds::Keys(after.key_signers.clone())
            }
            _ => Cds::Absent,
        };
        let (published, key_signers) = match phase {
            Phase::PreSign => (before.published, before.key_signers),
            Phase::Withdraw => (after.published, after.key_signers),
            _ => (union(old, new), union(&before.key_signers, &after.key_signers)),
        };
        Self { published, key_signers, data_signers, cds }
    }
}

pub(super) fn union(a: &[Key], b: &[Key]) -> Vec<Key> {
    a.iter().chain(b.iter().filter(|key| !a.contains(key))).copied().collect()
}

pub(super) fn same_keys(a: &[Key], b: &[Key]) -> bool {
    a.len() == b.len() && a.iter().all(|key| b.contains(key))
}

/// Those of `keys` whose algorithm none of `others` has.
pub(super) fn of_other_algorithms(keys: &[Key], others: &[Key]) -> Vec<Key> {
    let shared = |key: &Key| others.iter().any(|other| other.algorithm == key.algorithm);
    keys.iter().filter(|key| !shared(key)).copied().collect()
}
