//! A message that is whole but for some signatures. It borrows nothing from its zone, so it can wait
//! in the signing queue, or go to another thread.

use std::ops::Range;
use std::sync::Arc;

use super::signer_handles::SignerHandle;
use crate::UnixTime;
use crate::rrset::{pack_with, unpack};
use crate::sign::{
    self, CacheEntry, Freshness, MemoryAccount, SigningFailed, SigningInput, SigningKey,
    SigningTask, SpanCache, ValidityWindow,
};

/// The span cache need only hold the repeats that come at once: A and AAAA, or UDP and then TCP.
const SPAN_CACHE_CAPACITY: usize = 128;
const COARSE_CACHE_CAPACITY: usize = 8192;

#[derive(Default)]
pub(super) struct UnsignedMessage {
    pub(super) octets: Vec<u8>,
    pub(super) now: UnixTime,
    /// How many of its signatures a cache has gained since it was laid out.
    pub(super) cached_meanwhile: usize,
    signer: Option<SignerHandle>,
    rrsets: Vec<UnsignedRrset>,
    /// In the order of the message.
    pending: Vec<PendingSignature>,
    /// What each pending signature covers (RFC 4034 §3.1.8.1).
    signed_data: Vec<u8>,
}

struct UnsignedRrset {
    cache: CacheTarget,
    window: ValidityWindow,
    is_key_rrset: bool,
    /// The RRset in canonical form, within the signed data.
    cache_key: Range<usize>,
    /// One for each key.
    pending: Range<usize>,
}

/// Where the signatures of an RRset go once they are made.
pub(super) enum CacheTarget {
    Node(Arc<CacheEntry>),
    MinimalSpans,
    CoarseSpans,
}

struct PendingSignature {
    /// The RRSIG's data, within the message.
    rrsig: Range<usize>,
    signed_data: Range<usize>,
}

/// One thread's caches of the signatures of spans.
pub(super) struct SpanCaches {
    minimal: SpanCache,
    pub(super) coarse: SpanCache,
    /// Scratch space.
    rrsigs: Vec<u8>,
}

impl Default for SpanCaches {
    fn default() -> Self {
        Self {
            minimal: SpanCache::new(SPAN_CACHE_CAPACITY),
            coarse: SpanCache::new(COARSE_CACHE_CAPACITY),
            rrsigs: Vec::new(),
        }
    }
}

/// Makes the signatures that `messages` lack, together, and caches them.
pub(super) fn sign<T>(
    messages: &mut [T],
    message_of: impl Fn(&mut T) -> &mut UnsignedMessage,
    caches: &mut SpanCaches,
) -> Result<(), SigningFailed> {
    for message in messages.iter_mut().map(&message_of) {
        message.take_from_caches(caches);
    }
    sign::sign_all(messages.iter_mut().map(&message_of).flat_map(UnsignedMessage::tasks))?;
    for message in messages.iter_mut().map(&message_of) {
        message.store_in_caches(caches);
    }
    Ok(())
}

impl UnsignedMessage {
    /// Takes the message out of `octets`, which gets a spare buffer in exchange.
    pub(super) fn begin(&mut self, octets: &mut Vec<u8>, signer: SignerHandle, now: UnixTime) {
        std::mem::swap(&mut self.octets, octets);
        self.signer = Some(signer);
        self.now = now;
    }

    /// Keeps only its buffers.
    pub(super) fn clear(&mut self) {
        self.cached_meanwhile = 0;
        self.signer = None;
        self.rrsets.clear();
        self.pending.clear();
        self.signed_data.clear();
    }

    /// Notes an RRset whose RRSIGs end at `ends` in the message, and writes all of them but their
    /// signatures.
    pub(super) fn add_rrset(
        &mut self,
        input: SigningInput<'_>,
        window: ValidityWindow,
        ends: impl Iterator<Item = usize>,
        cache: CacheTarget,
    ) {
        let Some(signer) = &self.signer else { return };
        let is_key_rrset = signer.is_key_rrset(input);
        let first = self.pending.len();
        let mut cache_key = 0..0;
        for (key, end) in signer.signing_keys(is_key_rrset).iter().zip(ends) {
            let start = self.signed_data.len();
            signer.write_rrsig_fields(key, input, window, &mut self.signed_data);
            let fields = &self.signed_data[start..];
            let rrsig = end - key.signature_len() - fields.len()..end;
            self.octets[rrsig.start..][..fields.len()].copy_from_slice(fields);

            cache_key.start = self.signed_data.len();
            input.write(&mut self.signed_data);
            cache_key.end = self.signed_data.len();
            self.pending.push(PendingSignature { rrsig, signed_data: start..cache_key.end });
        }
        let pending = first..self.pending.len();
        self.rrsets.push(UnsignedRrset { cache, window, is_key_rrset, cache_key, pending });
    }

    /// Whether it needs a signature that only its question calls for.
    pub(super) fn is_client_chosen(&self) -> bool {
        self.rrsets.iter().any(|rrset| matches!(rrset.cache, CacheTarget::MinimalSpans))
    }

    pub(super) fn needs_coarse_span(&self) -> bool {
        self.rrsets.iter().any(|rrset| matches!(rrset.cache, CacheTarget::CoarseSpans))
    }

    pub(super) fn signer_id(&self) -> u64 {
        self.signer.as_ref().map_or(0, |signer| signer.id())
    }

    /// The key of each signature that is to be made.
    pub(super) fn keys(&self) -> impl Iterator<Item = &SigningKey> {
        self.rrsets.iter().flat_map(|rrset| keys_for(&self.signer, rrset)).map(Arc::as_ref)
    }

    /// The memory of its buffers.
    pub(super) fn capacity(&self) -> usize {
        self.octets.capacity() + self.signed_data.capacity()
    }

    pub(super) fn lacks_signatures(&self) -> bool {
        !self.rrsets.is_empty()
    }

    /// Has the memory that its signatures will take in the zone counted in `account`.
    pub(super) fn charge(&self, account: &MemoryAccount) {
        for rrset in &self.rrsets {
            if let CacheTarget::Node(entry) = &rrset.cache {
                let pending = &self.pending[rrset.pending.clone()];
                entry.charge(account, pending.iter().map(|signature| signature.rrsig.len()).sum());
            }
        }
    }

    /// An earlier response may have needed the same signatures.
    pub(super) fn take_from_caches(&mut self, caches: &SpanCaches) {
        let signer_id = self.signer_id();
        self.rrsets.retain(|rrset| {
            let cache_key = &self.signed_data[rrset.cache_key.clone()];
            let rrsigs = match &rrset.cache {
                CacheTarget::Node(entry) => entry.get(self.now),
                CacheTarget::MinimalSpans => caches.minimal.get(cache_key, signer_id, self.now),
                CacheTarget::CoarseSpans => caches.coarse.get(cache_key, signer_id, self.now),
            };
            let Some(rrsigs) = rrsigs else { return true };
            for (signature, rrsig) in self.pending[rrset.pending.clone()].iter().zip(unpack(rrsigs))
            {
                self.octets[signature.rrsig.clone()].copy_from_slice(rrsig);
                self.cached_meanwhile += 1;
            }
            false
        });
    }

    fn tasks(&mut self) -> impl Iterator<Item = SigningTask<'_>> {
        let Self { octets, signer, rrsets, pending, signed_data, .. } = self;
        let wanted = rrsets
            .iter()
            .flat_map(|rrset| pending[rrset.pending.clone()].iter().zip(keys_for(signer, rrset)));
        let signed_data = &*signed_data;
        // The signatures are in order, so each task can have its own part of the message.
        let mut rest = &mut octets[..];
        let mut offset = 0;
        wanted.map(move |(signature, key)| {
            let len = signature.rrsig.end - std::mem::replace(&mut offset, signature.rrsig.end);
            let (part, after) = std::mem::take(&mut rest).split_at_mut(len);
            rest = after;
            SigningTask {
                key,
                message: &signed_data[signature.signed_data.clone()],
                signature: &mut part[len - key.signature_len()..],
            }
        })
    }

    fn store_in_caches(&self, caches: &mut SpanCaches) {
        let SpanCaches { minimal, coarse, rrsigs } = caches;
        for rrset in &self.rrsets {
            rrsigs.clear();
            for signature in &self.pending[rrset.pending.clone()] {
                pack_with(rrsigs, |out| {
                    out.extend_from_slice(&self.octets[signature.rrsig.clone()])
                });
            }
            let freshness = Freshness::new(self.signer_id(), rrset.window, rrsigs);
            let cache_key = &self.signed_data[rrset.cache_key.clone()];
            match &rrset.cache {
                CacheTarget::Node(entry) => entry.fill(rrsigs, freshness),
                CacheTarget::MinimalSpans => minimal.store(cache_key, rrsigs, freshness),
                CacheTarget::CoarseSpans => coarse.store(cache_key, rrsigs, freshness),
            }
        }
    }
}

fn keys_for<'s>(signer: &'s Option<SignerHandle>, rrset: &UnsignedRrset) -> &'s [Arc<SigningKey>] {
    signer.as_ref().map_or(&[], |signer| signer.signing_keys(rrset.is_key_rrset))
}
