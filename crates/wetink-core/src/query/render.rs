//! Turns a plan into octets.
//!
//! Signatures are the expensive part, and their size is known ahead. So a response is laid out with
//! placeholders for those that no cache has, and they are made only once it is sure to be sent.

use wetink_wire::Rtype;
use wetink_wire::message::{Class, Section, Writer};

use crate::UnixTime;
use crate::query::plan::{CacheLocation, Entry, Plan};
use crate::rrset::unpack;
use crate::sign::{Freshness, SignatureKind, SigningFailed, Slot, SpanCache};
use crate::zone_table::SignedZone;

/// The span cache need only hold the repeats that come at once: A and AAAA, or UDP and then TCP.
const SPAN_CACHE_CAPACITY: usize = 128;
const COARSE_CACHE_CAPACITY: usize = 8192;
/// The data of a placeholder. It is longer than any RRSIG's data: a name, and an RSA signature of
/// 4,096 bits.
const PLACEHOLDER_RDATA: [u8; 1024] = [0; 1024];

/// What every step of rendering one response needs.
#[derive(Clone, Copy)]
pub(crate) struct RenderJob<'p, 'z> {
    pub(crate) plan: &'p Plan<'z>,
    pub(crate) signed: &'z SignedZone,
    pub(crate) dnssec: bool,
    pub(crate) now: UnixTime,
}

/// The required records do not fit.
pub(crate) struct TooLarge;

/// Where the signatures of a response came from.
pub(crate) struct SignatureCounts {
    pub(crate) fresh: usize,
    pub(crate) cached: usize,
}

/// An RRSIG that is yet to be made.
struct Placeholder {
    entry: usize,
    /// Where its data ends in the message.
    end: usize,
}

/// One thread's buffers and its caches of the signatures of spans.
pub(crate) struct Renderer {
    span_cache: SpanCache,
    coarse_cache: SpanCache,
    placeholders: Vec<Placeholder>,
    cached: usize,
    cache_key: Vec<u8>,
    scratch: Vec<u8>,
    rrsigs: Vec<u8>,
}

impl Default for Renderer {
    fn default() -> Self {
        Self {
            span_cache: SpanCache::new(SPAN_CACHE_CAPACITY),
            coarse_cache: SpanCache::new(COARSE_CACHE_CAPACITY),
            placeholders: Vec::new(),
            cached: 0,
            cache_key: Vec::new(),
            scratch: Vec::new(),
            rrsigs: Vec::new(),
        }
    }
}

impl Renderer {
    /// Whether the response needs a new signature that only this question calls for.
    pub(crate) fn needs_fresh_signature(&mut self, job: RenderJob<'_, '_>) -> bool {
        let mut span_entries = job.plan.entries.iter().filter(|entry| {
            matches!(entry.cache, CacheLocation::PerThread | CacheLocation::Coarse)
        });
        job.plan.unfinished
            || span_entries.any(|entry| job.signs(entry) && !self.read_cache(job, entry, |_| {}))
    }

    /// Writes the plan's records in at most `limit` octets of message.
    pub(crate) fn lay_out(
        &mut self,
        job: RenderJob<'_, '_>,
        writer: &mut Writer<'_>,
        limit: usize,
    ) -> Result<(), TooLarge> {
        self.placeholders.clear();
        self.cached = 0;
        for (section, optional) in [
            (Section::Answer, false),
            (Section::Authority, false),
            (Section::Additional, false),
            (Section::Additional, true),
        ] {
            for (index, entry) in job.plan.entries.iter().enumerate() {
                if entry.section != section || entry.optional != optional {
                    continue;
                }
                let mark = writer.mark();
                let placeholders_before = self.placeholders.len();
                let cached_before = self.cached;
                self.write(job, index, writer, limit);
                if writer.len() > limit {
                    if !entry.optional {
                        return Err(TooLarge);
                    }
                    writer.rewind(mark);
                    self.placeholders.truncate(placeholders_before);
                    self.cached = cached_before;
                }
            }
        }
        Ok(())
    }

    /// Makes the signatures for the placeholders of the message just laid out, and caches them.
    pub(crate) fn sign(
        &mut self,
        job: RenderJob<'_, '_>,
        message: &mut [u8],
    ) -> Result<SignatureCounts, SigningFailed> {
        let signer = &job.signed.signer;
        for placeholders in self.placeholders.chunk_by(|a, b| a.entry == b.entry) {
            let entry = &job.plan.entries[placeholders[0].entry];
            let (kind, ttl) = match entry.rtype {
                _ if matches!(entry.cache, CacheLocation::Coarse) => {
                    (SignatureKind::Coarse, entry.ttl)
                }
                Rtype::NSEC | Rtype::NSEC3 => (SignatureKind::Denial, entry.ttl),
                _ => (SignatureKind::Data, job.signed.zone.statistics().max_ttl.max(entry.ttl)),
            };
            let window = signer.lifetimes().window(kind, ttl, job.now);
            signer.sign(
                job.plan.signing_input(entry),
                window,
                &mut self.scratch,
                &mut self.rrsigs,
            )?;
            for (placeholder, rrsig) in placeholders.iter().zip(unpack(&self.rrsigs)) {
                message[placeholder.end - rrsig.len()..placeholder.end].copy_from_slice(rrsig);
            }
            let freshness = Freshness::new(signer.id(), window, &self.rrsigs);
            job.write_cache_key(entry, &mut self.cache_key);
            match entry.cache {
                CacheLocation::Node(node_cache, slot) => {
                    node_cache.store(slot, &self.cache_key, &self.rrsigs, freshness)
                }
                CacheLocation::PerThread => {
                    self.span_cache.store(&self.cache_key, &self.rrsigs, freshness)
                }
                CacheLocation::Coarse => {
                    self.coarse_cache.store(&self.cache_key, &self.rrsigs, freshness)
                }
                CacheLocation::Unsigned => {}
            }
        }
        Ok(SignatureCounts { fresh: self.placeholders.len(), cached: self.cached })
    }

    fn write(
        &mut self,
        job: RenderJob<'_, '_>,
        index: usize,
        writer: &mut Writer<'_>,
        limit: usize,
    ) {
        let entry = &job.plan.entries[index];
        let signing_input = job.plan.signing_input(entry);
        let mut write = |rtype: Rtype, rdata: &[u8]| {
            writer.record(entry.section, entry.owner.as_name(), rtype, Class::IN, entry.ttl, rdata);
            writer.len()
        };
        if !entry.signatures_only {
            for rdata in signing_input.rrset.records() {
                if write(entry.rtype, rdata) > limit {
                    return;
                }
            }
        }
        if !job.signs(entry) {
            return;
        }
        let mut cached = 0;
        let send = |rrsigs: &[u8]| {
            for rrsig in unpack(rrsigs) {
                write(Rtype::RRSIG, rrsig);
                cached += 1;
            }
        };
        if !self.read_cache(job, entry, send) {
            for len in job.signed.signer.rrsig_lens(signing_input) {
                self.placeholders.push(Placeholder {
                    entry: index,
                    end: write(Rtype::RRSIG, &PLACEHOLDER_RDATA[..len]),
                });
            }
        }
        self.cached += cached;
    }

    /// Gives `send` the entry's packed RRSIGs if a cache has them, and says whether one did.
    fn read_cache(
        &mut self,
        job: RenderJob<'_, '_>,
        entry: &Entry<'_>,
        send: impl FnOnce(&[u8]),
    ) -> bool {
        if let CacheLocation::Node(_, Slot::Added(rtype)) = entry.cache
            && let Some(rrsigs) = job.signed.signer.rrsigs_from_bundle(rtype)
        {
            send(rrsigs);
            return true;
        }
        job.write_cache_key(entry, &mut self.cache_key);
        let signer_id = job.signed.signer.id();
        let rrsigs = match entry.cache {
            CacheLocation::Node(node_cache, slot) => {
                return node_cache.read(slot, &self.cache_key, signer_id, job.now, send);
            }
            CacheLocation::PerThread => self.span_cache.get(&self.cache_key, signer_id, job.now),
            CacheLocation::Coarse => self.coarse_cache.get(&self.cache_key, signer_id, job.now),
            CacheLocation::Unsigned => None,
        };
        let Some(rrsigs) = rrsigs else { return false };
        send(rrsigs);
        true
    }
}

impl RenderJob<'_, '_> {
    fn signs(&self, entry: &Entry<'_>) -> bool {
        (self.dnssec || entry.signatures_only) && !matches!(entry.cache, CacheLocation::Unsigned)
    }

    /// A signature is cached under what it covers, so that a stale one cannot be found. An RRset of
    /// the zone needs no key, because its signature is dropped when it changes.
    fn write_cache_key(&self, entry: &Entry<'_>, key: &mut Vec<u8>) {
        key.clear();
        if !matches!(entry.cache, CacheLocation::Node(_, Slot::Stored(_))) {
            self.plan.signing_input(entry).write(key);
        }
    }
}
