//! Which keys are published and which sign.

use super::{Key, Phase};

/// What a zone's keys do at one moment.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KeyRoles {
    /// The DNSKEY RRset.
    pub published: Vec<Key>,
    /// The keys that sign it.
    pub sign_keys: Vec<Key>,
    /// The keys that sign everything else.
    pub sign_data: Vec<Key>,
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
            sign_keys: preferring(true),
            sign_data: preferring(false),
            cds: Cds::Absent,
        }
    }

    /// The roles in one phase of a rollover from the keys `old` to the keys `new`. Every published
    /// algorithm signs everything (RFC 4035 §2.2), from before it is published until after.
    pub(super) fn during(phase: Phase, old: &[Key], new: &[Key]) -> Self {
        let before = Self::of(old);
        let after = Self::of(new);
        let sign_data = if phase < Phase::Parent {
            union(&before.sign_data, &of_other_algorithms(&after.sign_data, old))
        } else {
            union(&of_other_algorithms(&before.sign_data, new), &after.sign_data)
        };
        let cds = match phase {
            Phase::Parent | Phase::Drain if new.is_empty() => Cds::Delete,
            Phase::Parent | Phase::Drain if !same_keys(&before.sign_keys, &after.sign_keys) => {
                Cds::Keys(after.sign_keys.clone())
            }
            _ => Cds::Absent,
        };
        let (published, sign_keys) = match phase {
            Phase::PreSign => (before.published, before.sign_keys),
            Phase::Withdraw => (after.published, after.sign_keys),
            _ => (union(old, new), union(&before.sign_keys, &after.sign_keys)),
        };
        Self { published, sign_keys, sign_data, cds }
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
