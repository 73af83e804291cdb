//! Turns a plan into octets.
//!
//! Signatures are the expensive part, and their size is known ahead. So a response is laid out
//! with blanks for those that no cache has, and they are made only once it is sure to be sent.

use wetink_wire::Rtype;
use wetink_wire::message::{Class, Section, Writer};

use crate::UnixTime;
use crate::query::plan::{CacheLocation, Entry, Plan};
use crate::rrset::unpack;
use crate::sign::{Freshness, Kind, SigningFailed, Slot, SpanCache};
use crate::zone_table::SignedZone;

/// Enough for the repeats that come at once: A and AAAA, or UDP and then TCP.
const RECENT_SIGNATURES: usize = 128;
const COARSE_SIGNATURES: usize = 8192;
/// Longer than any RRSIG's data: a name, and an RSA signature of 4,096 bits.
const BLANK: [u8; 1024] = [0; 1024];

/// What every step of rendering one response needs.
#[derive(Clone, Copy)]
pub(crate) struct Job<'p, 'z> {
    pub(crate) plan: &'p Plan<'z>,
    pub(crate) signed: &'z SignedZone,
    pub(crate) dnssec: bool,
    pub(crate) now: UnixTime,
}

/// The required records do not fit.
pub(crate) struct TooLarge;

/// An RRSIG that is yet to be made.
struct Blank {
    entry: usize,
    /// Where its data ends in the message.
    end: usize,
}

/// One thread's buffers and its caches of recent signatures.
pub(crate) struct Renderer {
    recent: SpanCache,
    coarse: SpanCache,
    blanks: Vec<Blank>,
    cached: usize,
    subject: Vec<u8>,
    input: Vec<u8>,
    rrsigs: Vec<u8>,
}

impl Default for Renderer {
    fn default() -> Self {
        let (blanks, cached, subject, input, rrsigs) = Default::default();
        let (recent, coarse) =
            (SpanCache::new(RECENT_SIGNATURES), SpanCache::new(COARSE_SIGNATURES));
        Self { recent, coarse, blanks, cached, subject, input, rrsigs }
    }
}

impl Renderer {
    /// Whether the response needs a new signature that only this question calls for.
    pub(crate) fn needs_fresh_signature(&mut self, job: Job<'_, '_>) -> bool {
        let mut asked_for = job
            .plan
            .entries
            .iter()
            .filter(|entry| matches!(entry.home, CacheLocation::Span | CacheLocation::Coarse));
        job.plan.unfinished
            || asked_for.any(|entry| job.signs(entry) && !self.read_cache(job, entry, |_| {}))
    }

    /// Writes the plan's records in at most `limit` octets of message.
    pub(crate) fn lay_out(
        &mut self,
        job: Job<'_, '_>,
        writer: &mut Writer<'_>,
        limit: usize,
    ) -> Result<(), TooLarge> {
        self.blanks.clear();
        self.cached = 0;
        for part in [
            (Section::Answer, false),
            (Section::Authority, false),
            (Section::Additional, false),
            (Section::Additional, true),
        ] {
            let entries = job.plan.entries.iter().enumerate();
            for (index, entry) in
                entries.filter(|(_, entry)| (entry.section, entry.optional) == part)
            {
                let before = (writer.mark(), self.blanks.len(), self.cached);
                self.write(job, index, writer, limit);
                if writer.len() > limit {
                    if !entry.optional {
                        return Err(TooLarge);
                    }
                    writer.rewind(before.0);
                    self.blanks.truncate(before.1);
                    self.cached = before.2;
                }
            }
        }
        Ok(())
    }

    /// Fills the blanks of the message just laid out. Returns how many signatures were made, and
    /// how many came from a cache.
    pub(crate) fn sign(
        &mut self,
        job: Job<'_, '_>,
        message: &mut [u8],
    ) -> Result<(usize, usize), SigningFailed> {
        let signer = &job.signed.signer;
        for blanks in self.blanks.chunk_by(|a, b| a.entry == b.entry) {
            let entry = &job.plan.entries[blanks[0].entry];
            let (kind, ttl) = match entry.rtype {
                _ if matches!(entry.home, CacheLocation::Coarse) => (Kind::Coarse, entry.ttl),
                Rtype::NSEC | Rtype::NSEC3 => (Kind::Denial, entry.ttl),
                _ => (Kind::Data, job.signed.zone.statistics().max_ttl.max(entry.ttl)),
            };
            let window = signer.lifetimes().window(kind, ttl, job.now);
            signer.sign(job.plan.subject(entry), window, &mut self.input, &mut self.rrsigs)?;
            for (blank, rrsig) in blanks.iter().zip(unpack(&self.rrsigs)) {
                message[blank.end - rrsig.len()..blank.end].copy_from_slice(rrsig);
            }
            let freshness = Freshness::new(signer.id(), window, &self.rrsigs);
            job.write_cache_key(entry, &mut self.subject);
            match entry.home {
                CacheLocation::Node(cell, slot) => {
                    cell.store(slot, &self.subject, &self.rrsigs, freshness)
                }
                CacheLocation::Span => self.recent.store(&self.subject, &self.rrsigs, freshness),
                CacheLocation::Coarse => self.coarse.store(&self.subject, &self.rrsigs, freshness),
                CacheLocation::Unsigned => {}
            }
        }
        Ok((self.blanks.len(), self.cached))
    }

    fn write(&mut self, job: Job<'_, '_>, index: usize, writer: &mut Writer<'_>, limit: usize) {
        let entry = &job.plan.entries[index];
        let subject = job.plan.subject(entry);
        let mut write = |rtype: Rtype, rdata: &[u8]| {
            writer.record(entry.section, entry.owner.as_name(), rtype, Class::IN, entry.ttl, rdata);
            writer.len()
        };
        let mut records = subject.rrset.records().filter(|_| !entry.signatures_only);
        if records.any(|rdata| write(entry.rtype, rdata) > limit) || !job.signs(entry) {
            return;
        }
        let mut cached = 0;
        let send =
            |rrsigs: &[u8]| cached = unpack(rrsigs).map(|rrsig| write(Rtype::RRSIG, rrsig)).count();
        if !self.read_cache(job, entry, send) {
            for len in job.signed.signer.rrsig_lens(subject) {
                self.blanks.push(Blank { entry: index, end: write(Rtype::RRSIG, &BLANK[..len]) });
            }
        }
        self.cached += cached;
    }

    fn read_cache(
        &mut self,
        job: Job<'_, '_>,
        entry: &Entry<'_>,
        send: impl FnOnce(&[u8]),
    ) -> bool {
        job.write_cache_key(entry, &mut self.subject);
        let valid_for = (job.signed.signer.id(), job.now);
        match entry.home {
            CacheLocation::Node(cell, slot) => cell.read(slot, &self.subject, valid_for, send),
            CacheLocation::Span => self.recent.get(&self.subject, valid_for).map(send).is_some(),
            CacheLocation::Coarse => self.coarse.get(&self.subject, valid_for).map(send).is_some(),
            CacheLocation::Unsigned => false,
        }
    }
}

impl Job<'_, '_> {
    fn signs(&self, entry: &Entry<'_>) -> bool {
        (self.dnssec || entry.signatures_only) && !matches!(entry.home, CacheLocation::Unsigned)
    }

    /// A signature is cached under what it covers, so that a stale one cannot be found.
    fn write_cache_key(&self, entry: &Entry<'_>, key: &mut Vec<u8>) {
        key.clear();
        if !matches!(entry.home, CacheLocation::Node(_, Slot::Stored(_))) {
            self.plan.subject(entry).write(key);
        }
    }
}
