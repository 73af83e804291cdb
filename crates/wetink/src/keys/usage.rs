//! What one key does, whoever has decided that.

use std::sync::Arc;

use wetink_core::keys::{Cds, Key, KeyState};
use wetink_core::sign::{Dnskey, SigningKey};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Usage {
    pub published: bool,
    pub signs_keys: bool,
    pub signs_data: bool,
    /// Whether the parent should have its DS now.
    pub in_ds: bool,
    /// Whether CDS and CDNSKEY say so.
    pub in_cds: bool,
}

/// A key of a zone, and what it does.
#[derive(Clone, Copy)]
pub struct UsedKey<'a> {
    pub dnskey: &'a Dnskey,
    /// A followed key that never signs has none.
    pub signing_key: Option<&'a Arc<SigningKey>>,
    pub usage: Usage,
}

impl Usage {
    /// What a wetink's key state has `key` do.
    pub fn in_state(state: &KeyState, key: Key) -> Self {
        let roles = state.roles();
        Self {
            published: roles.published.contains(&key),
            signs_keys: roles.key_signers.contains(&key),
            signs_data: roles.data_signers.contains(&key),
            in_ds: state.requested_ds.contains(&key),
            in_cds: matches!(&roles.cds, Cds::Keys(asked) if asked.contains(&key)),
        }
    }

    pub fn signs(self) -> bool {
        self.signs_keys || self.signs_data
    }
}
