//! A message that is whole but for some signatures. It borrows nothing from its zone, so it can wait
//! in the signing queue, or go to another thread.

use std::ops::Range;
use std::sync::Arc;

use crate::UnixTime;
use crate::rrset::{pack_with, unpack};
use crate::sign::{
    self, CacheEntry, Freshness, Signer, SigningFailed, SigningInput, SigningKey, SigningTask,
    SpanCache, ValidityWindow,
};

/// The span cache need only hold the repeats that come at once: A and AAAA, or UDP and then TCP.
const SPAN_CACHE_CAPACITY: usize = 128;
const COARSE_CACHE_CAPACITY: usize = 8192;

/// A zone's signer behind a reference count that belongs to one thread. Cloning the inner one for
/// each response would make all workers write to the same memory.
pub(super) type SignerHandle = Arc<Arc<Signer>>;

#[derive(Default)]
pub(super) struct UnsignedMessage {
    pub(super) octets: Vec<u8>,
    pub(super) now: UnixTime,
    /// How many of its signatures a cache has gained since it was laid out.
    pub(super) cached_meanwhile: usize,
    signer: Option<SignerHandle>,
    rrsets: Vec<UnsignedRrset>,
    /// In the order of the message.
    placeholders: Vec<Placeholder>,
    /// What each placeholder's signature covers (RFC 4034 §3.1.8.1).
    signed_data: Vec<u8>,
}

struct UnsignedRrset {
    cache: Destination,
    window: ValidityWindow,
    is_key_rrset: bool,
    /// The RRset in canonical form, within the signed data.
    cache_key: Range<usize>,
    /// One for each key.
    placeholders: Range<usize>,
}

/// Where the signatures of an RRset go once they are made.
pub(super) enum Destination {
    Node(Arc<CacheEntry>),
    PerThread,
    Coarse,
}

struct Placeholder {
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
    /// Takes the message out of `octets`, which gets an unused buffer in exchange.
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
        self.placeholders.clear();
        self.signed_data.clear();
    }

    /// Notes an RRset whose RRSIGs end at `ends` in the message, and writes all of them but their
    /// signatures.
    pub(super) fn add_rrset(
        &mut self,
        input: SigningInput<'_>,
        window: ValidityWindow,
        ends: impl Iterator<Item = usize>,
        cache: Destination,
    ) {
        let Some(signer) = &self.signer else { return };
        let is_key_rrset = signer.is_key_rrset(input);
        let first = self.placeholders.len();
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
            self.placeholders.push(Placeholder { rrsig, signed_data: start..cache_key.end });
        }
        let placeholders = first..self.placeholders.len();
        self.rrsets.push(UnsignedRrset { cache, window, is_key_rrset, cache_key, placeholders });
    }

    /// Whether it needs a signature that only its question calls for.
    pub(super) fn is_client_chosen(&self) -> bool {
        self.rrsets.iter().any(|rrset| !matches!(rrset.cache, Destination::Node(_)))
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

    /// An earlier response may have needed the same signatures.
    fn take_from_caches(&mut self, caches: &SpanCaches) {
        let signer_id = self.signer_id();
        self.rrsets.retain(|rrset| {
            let cache_key = &self.signed_data[rrset.cache_key.clone()];
            let rrsigs = match &rrset.cache {
                Destination::Node(entry) => entry.get(self.now),
                Destination::PerThread => caches.minimal.get(cache_key, signer_id, self.now),
                Destination::Coarse => caches.coarse.get(cache_key, signer_id, self.now),
            };
            let Some(rrsigs) = rrsigs else { return true };
            for (placeholder, rrsig) in
                self.placeholders[rrset.placeholders.clone()].iter().zip(unpack(rrsigs))
            {
                self.octets[placeholder.rrsig.clone()].copy_from_slice(rrsig);
                self.cached_meanwhile += 1;
            }
            false
        });
    }

    fn tasks(&mut self) -> impl Iterator<Item = SigningTask<'_>> {
        let Self { octets, signer, rrsets, placeholders, signed_data, .. } = self;
        let wanted = rrsets.iter().flat_map(|rrset| {
            placeholders[rrset.placeholders.clone()].iter().zip(keys_for(signer, rrset))
        });
        let signed_data = &*signed_data;
        // The placeholders are in order, so each task can have its own part of the message.
        let mut rest = &mut octets[..];
        let mut offset = 0;
        wanted.map(move |(placeholder, key)| {
            let len = placeholder.rrsig.end - std::mem::replace(&mut offset, placeholder.rrsig.end);
            let (part, after) = std::mem::take(&mut rest).split_at_mut(len);
            rest = after;
            SigningTask {
                key,
                message: &signed_data[placeholder.signed_data.clone()],
                signature: &mut part[len - key.signature_len()..],
            }
        })
    }

    fn store_in_caches(&self, caches: &mut SpanCaches) {
        let SpanCaches { minimal, coarse, rrsigs } = caches;
        for rrset in &self.rrsets {
            rrsigs.clear();
            for placeholder in &self.placeholders[rrset.placeholders.clone()] {
                pack_with(rrsigs, |out| {
                    out.extend_from_slice(&self.octets[placeholder.rrsig.clone()])
                });
            }
            let freshness = Freshness::new(self.signer_id(), rrset.window, rrsigs);
            let cache_key = &self.signed_data[rrset.cache_key.clone()];
            match &rrset.cache {
                Destination::Node(entry) => entry.fill(rrsigs, freshness),
                Destination::PerThread => minimal.store(cache_key, rrsigs, freshness),
                Destination::Coarse => coarse.store(cache_key, rrsigs, freshness),
            }
        }
    }
}

fn keys_for<'s>(signer: &'s Option<SignerHandle>, rrset: &UnsignedRrset) -> &'s [Arc<SigningKey>] {
    signer.as_ref().map_or(&[], |signer| signer.signing_keys(rrset.is_key_rrset))
}
