//! Turns a plan into octets.
//!
//! Signatures are the expensive part, and their size is known ahead. So a response is laid out with
//! placeholders for those that no cache has, and they are made only once it is sure to be sent.

use wetink_wire::Rtype;
use wetink_wire::message::{Class, Section, Writer};

use super::signer_handles::SignerHandles;
use super::unsigned::{CacheTarget, SpanCaches, UnsignedMessage};
use crate::UnixTime;
use crate::query::plan::{CacheLocation, Entry, Plan};
use crate::rrset::unpack;
use crate::sign::{SignatureKind, Slot, ValidityWindow};
use crate::zone_table::SignedZone;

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

/// An RRSIG that is yet to be made.
struct Placeholder {
    entry: usize,
    /// Where its data ends in the message.
    end: usize,
}

/// One thread's buffers and its caches of the signatures of spans.
#[derive(Default)]
pub(crate) struct Renderer {
    pub(super) span_caches: SpanCaches,
    /// How many signatures the message just laid out has from caches.
    pub(super) cached: usize,
    placeholders: Vec<Placeholder>,
    cache_key: Vec<u8>,
    signer_handles: SignerHandles,
}

impl Renderer {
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

    /// Whether the message just laid out has placeholders.
    pub(super) fn lacks_signatures(&self) -> bool {
        !self.placeholders.is_empty()
    }

    /// Moves the message just laid out into `unsigned`, with all that its signatures need.
    pub(super) fn detach(
        &mut self,
        job: RenderJob<'_, '_>,
        message: &mut Vec<u8>,
        unsigned: &mut UnsignedMessage,
    ) {
        let signer = &job.signed.signer;
        unsigned.begin(message, self.signer_handles.get(signer), job.now);
        for placeholders in self.placeholders.chunk_by(|a, b| a.entry == b.entry) {
            let entry = &job.plan.entries[placeholders[0].entry];
            let target = match entry.cache {
                CacheLocation::Node(cache, slot) => {
                    job.write_cache_key(entry, &mut self.cache_key);
                    CacheTarget::Node(cache.reserve(slot, &self.cache_key, signer.id(), job.now))
                }
                CacheLocation::PerThread => CacheTarget::MinimalSpans,
                CacheLocation::Coarse => CacheTarget::CoarseSpans,
                CacheLocation::Unsigned => continue,
            };
            let ends = placeholders.iter().map(|placeholder| placeholder.end);
            unsigned.add_rrset(job.plan.signing_input(entry), job.window(entry), ends, target);
        }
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
        let signer_id = job.signed.signer.id();
        match entry.cache {
            CacheLocation::Node(node_cache, slot) => {
                job.write_cache_key(entry, &mut self.cache_key);
                node_cache.read(slot, &self.cache_key, signer_id, job.now, send)
            }
            CacheLocation::Coarse => {
                job.write_cache_key(entry, &mut self.cache_key);
                let rrsigs = self.span_caches.coarse.get(&self.cache_key, signer_id, job.now);
                rrsigs.map(send).is_some()
            }
            // A minimal span is rarely asked for twice, so only the thread that signs looks for it.
            CacheLocation::PerThread | CacheLocation::Unsigned => false,
        }
    }
}

impl RenderJob<'_, '_> {
    fn signs(&self, entry: &Entry<'_>) -> bool {
        (self.dnssec || entry.signatures_only) && !matches!(entry.cache, CacheLocation::Unsigned)
    }

    fn window(&self, entry: &Entry<'_>) -> ValidityWindow {
        let (kind, ttl) = match entry.rtype {
            _ if matches!(entry.cache, CacheLocation::Coarse) => (SignatureKind::Coarse, entry.ttl),
            Rtype::NSEC | Rtype::NSEC3 => (SignatureKind::Denial, entry.ttl),
            _ => (SignatureKind::Data, self.signed.zone.statistics().max_ttl.max(entry.ttl)),
        };
        self.signed.signer.lifetimes().window(kind, ttl, self.now)
    }

    /// A signature is cached under what it covers, so that a stale one cannot be found. An RRset of
    /// the zone needs no key, because its signature is dropped when it changes.
    pub(super) fn write_cache_key(&self, entry: &Entry<'_>, key: &mut Vec<u8>) {
        key.clear();
        if !matches!(entry.cache, CacheLocation::Node(_, Slot::Stored(_))) {
            self.plan.signing_input(entry).write(key);
        }
    }
}
