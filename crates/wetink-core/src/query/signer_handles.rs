//! Lets waiting responses keep their zone's signer, without all workers writing to its reference count.

use std::sync::{Arc, Weak};

use crate::sign::Signer;

/// How many zones can usually have responses waiting before they displace each other.
const SLOTS: usize = 64;

/// A signer behind a second reference count, which belongs to one thread.
pub(super) type SignerHandle = Arc<Arc<Signer>>;

/// One thread's handles. One lasts only while responses wait, so it keeps no retired key in memory.
pub(super) struct SignerHandles([Weak<Arc<Signer>>; SLOTS]);

impl Default for SignerHandles {
    fn default() -> Self {
        Self([const { Weak::new() }; SLOTS])
    }
}

impl SignerHandles {
    pub(super) fn get(&mut self, signer: &Arc<Signer>) -> SignerHandle {
        let slot = &mut self.0[signer.id() as usize % SLOTS];
        slot.upgrade().filter(|handle| Arc::ptr_eq(&**handle, signer)).unwrap_or_else(|| {
            let handle = Arc::new(signer.clone());
            *slot = Arc::downgrade(&handle);
            handle
        })
    }
}
