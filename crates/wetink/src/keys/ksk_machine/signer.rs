//! Turns a key signing request into its response, on the machine that has the KSK.
//!
//! The request comes from a server that may have been broken into, so nothing in it is trusted: it
//! can have ZSKs signed for a bounded time, and nothing else.

use std::fmt::Write;

use anyhow::{Context, Result, bail, ensure};
use wetink_core::UnixTime;
use wetink_core::sign::{Bundle, Dnskey, KeyRrset, Lifetimes, UnsignedBundle};
use wetink_wire::Name;

use super::ksks::OfflineKsk;
use crate::clock::{DAY, timestamp};
use crate::keys::ksr::{
    self, Kind, KsrFile, MAX_BUNDLES, ParsedBundle, ParsedKsr, ParsedRecord, TimeFormat,
};
use crate::keys::name_keys;

/// The longest time from one bundle to the next, in seconds.
pub const MAX_RENEWAL: u32 = 7 * DAY;

/// When a response has CDS and CDNSKEY records.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum CdsChoice {
    /// As the keys' files say, or else for the newest KSK while an older one signs too
    Rollover,
    /// The same, and otherwise for the KSKs that sign
    Always,
    /// There are none
    Never,
    /// They ask the parent to delete the DS
    Delete,
}

pub struct RequestSigner<'a> {
    pub file: &'a KsrFile,
    pub request: &'a ParsedKsr,
    /// Oldest first.
    pub ksks: &'a [OfflineKsk<'a>],
    /// How long each signature is valid, in seconds.
    pub validity: u32,
    /// The longest time that the request may cover, in seconds.
    pub max_period: u32,
    /// How long after the start of the request its last keys are signed, if it does not say so itself.
    pub period: Option<u32>,
    pub cds: CdsChoice,
    pub time_format: TimeFormat,
    pub now: UnixTime,
}

/// A bundle of the response, before it is signed.
pub struct PlannedBundle {
    start: UnixTime,
    ttl: u32,
    zsks: Vec<Dnskey>,
    /// As in a `KeySet`.
    wanted_ds: Option<Vec<Dnskey>>,
    unsigned: UnsignedBundle,
}

/// The algorithms of a request's keys.
pub fn algorithms(request: &ParsedKsr) -> Vec<u8> {
    let records = request.bundles.iter().flat_map(|bundle| &bundle.records);
    let mut algorithms: Vec<u8> =
        records.filter_map(|record| Dnskey::read(&record.rdata)).map(|key| key.algorithm).collect();
    algorithms.sort_unstable();
    algorithms.dedup();
    algorithms
}

impl RequestSigner<'_> {
    /// Checks the request, and works out what is to be signed.
    pub fn plan(&self) -> Result<Vec<PlannedBundle>> {
        self.check_period()?;
        self.check_revocations()?;
        let requested = &self.request.bundles;
        let mut planned = Vec::new();
        for (index, bundle) in requested.iter().enumerate() {
            let zsks = self.zsks_of(bundle)?;
            let end = requested.get(index + 1).map_or(self.end() + 1, |next| next.start);
            let mut start = bundle.start;
            while start < end {
                ensure!(
                    planned.len() < MAX_BUNDLES,
                    "that would take over {MAX_BUNDLES} bundles; request a shorter period, or give a \
                     --validity of two weeks"
                );
                planned.push(self.plan_bundle(bundle, &zsks, start)?);
                let events =
                    self.ksks.iter().filter_map(|ksk| ksk.timing.next_event(start.max(self.now)));
                let renewal = start + u64::from(self.lifetimes().renewal);
                start = events.map(|(_, time)| time).fold(renewal, UnixTime::min);
            }
        }
        Ok(planned)
    }

    /// What is to be signed, for the operator: each key, and each change of the RRsets.
    pub fn describe(&self, planned: &[PlannedBundle]) -> Result<String> {
        let apex = self.apex();
        let last = planned.last().context("there is no bundle")?;
        let end = self.lifetimes().bundle_validity(last.ttl, None, last.start).end;
        let mut text = format!(
            "Signing {} bundles for {apex}, valid until {}\n",
            planned.len(),
            timestamp(end)
        );
        for ksk in self.ksks {
            if planned.iter().any(|bundle| bundle.unsigned.signers.contains(&ksk.dnskey)) {
                writeln!(
                    text,
                    "  KSK {}: {}\n    {}",
                    ksk.dnskey.tag(),
                    ksk.place,
                    ksk.dnskey.ds_record(apex)
                )?;
            } else {
                let why = "its times, or the request's algorithms, do not call for it";
                writeln!(text, "  KSK {} is left out, since {why}", ksk.dnskey.tag())?;
            }
        }
        for same in planned.chunk_by(|a, b| a.unsigned == b.unsigned) {
            let PlannedBundle { start, ttl, zsks, wanted_ds, unsigned } = &same[0];
            let cds = match wanted_ds.as_deref() {
                None => String::new(),
                Some([]) => "; the CDS deletes the DS".to_owned(),
                Some(keys) => format!("; CDS for {}", tags(keys)),
            };
            writeln!(
                text,
                "  From {}: ZSK {}; TTL {ttl}; signed by {}{cds}",
                timestamp(*start),
                tags(zsks),
                tags(&unsigned.signers)
            )?;
        }
        writeln!(text, "  Request fingerprint: {}", ksr::fingerprint(self.request))?;
        let is_from_bind =
            self.request.bundles.iter().any(|bundle| bundle.time_format == TimeFormat::Date);
        if is_from_bind && (self.time_format == TimeFormat::Unix || self.period.is_none()) {
            text +=
                "  If the request is BIND's, add `--time-format date`, and --period for its end.\n";
        }
        Ok(text)
    }

    /// The text of the response.
    pub fn sign(&self, planned: &[PlannedBundle]) -> Result<String> {
        let apex = self.apex();
        let sign = |dnskey: &Dnskey, message: &[u8]| {
            let ksk = self.ksks.iter().find(|ksk| ksk.dnskey == *dnskey);
            ksk.context("a KSK has gone")?.sign(message)
        };
        let mut bundles: Vec<Bundle> = Vec::new();
        for PlannedBundle { start, ttl, unsigned, .. } in planned {
            let validity = self.lifetimes().bundle_validity(*ttl, None, *start);
            bundles.push(unsigned.sign(apex, *start, validity, sign)?);
        }
        let bundles = bundles.iter().map(|bundle| (bundle.start(), bundle.rrsets()));
        ksr::write(Kind::Response, self.time_format, apex, bundles, self.now)
    }

    /// The last bundle of a request marks its end, except in BIND's.
    fn end(&self) -> UnixTime {
        let starts = self.request.bundles.iter().map(|bundle| bundle.start);
        let asked =
            starts.clone().next().zip(self.period).map(|(first, period)| first + u64::from(period));
        starts.chain(asked).max().unwrap_or_default()
    }

    /// A request that lies far ahead counts from now.
    fn check_period(&self) -> Result<()> {
        let [first, last] = [self.request.bundles.first(), self.request.bundles.last()];
        let (first, last) = first.zip(last).context("there is no bundle")?;
        let period = self.end() - first.start.min(self.now);
        if period <= self.max_period.into() {
            return Ok(());
        }
        let days = period.div_ceil(DAY.into());
        let message = format!("the request covers {days} days, up to {}", timestamp(self.end()));
        let hint = format!(
            "whoever steals its ZSKs can forge answers for that long. If that is meant, and this \
             machine's clock is right, add `--max-period {days}d`"
        );
        Err(self.file.error_at(last.line, &message, Some(&hint)))
    }

    /// Revoking a key changes its tag, which a key's file does not do by itself.
    fn check_revocations(&self) -> Result<()> {
        for ksk in self.ksks.iter().filter(|ksk| !ksk.dnskey.is_revoked()) {
            let is_due = |&time: &UnixTime| {
                time <= self.end() && ksk.timing.use_at(time.max(self.now)).published
            };
            if let Some(time) = ksk.timing.revocation().filter(is_due) {
                bail!(
                    "{} is to be revoked at {}, which is not done here; unset that time, and run \
                     `dnssec-revoke -r` before the request that is to revoke it",
                    ksk.place,
                    timestamp(time)
                );
            }
        }
        Ok(())
    }

    /// The TTL that a bundle asks for. It must not lengthen the signatures.
    fn ttl_of(&self, bundle: &ParsedBundle) -> Result<u32> {
        let ParsedRecord { ttl, line, .. } = bundle.records[0];
        if self.lifetimes().bundle_validity(ttl, None, 0).end > self.validity.into() {
            let message = format!("the TTL {ttl} is too long for the signatures' validity");
            let hint = "lower `dnskey-ttl`, or give a --validity of at least three times the TTL";
            return Err(self.file.error_at(line, &message, Some(hint)));
        }
        Ok(ttl)
    }

    /// A request may repeat the signer's own KSKs, which count only as their files say.
    fn zsks_of(&self, bundle: &ParsedBundle) -> Result<Vec<Dnskey>> {
        let mut zsks = Vec::new();
        for record in &bundle.records {
            let refuse = |message: &str, hint| Err(self.file.error_at(record.line, message, hint));
            let Some(key) = Dnskey::read(&record.rdata) else {
                return refuse("the key's protocol is not 3", None);
            };
            let tag = key.tag();
            if self.ksks.iter().any(|ksk| ksk.dnskey == key) {
                continue;
            } else if key.is_sep() {
                let hint =
                    "a request has only ZSKs; find out how this key got there before you sign any";
                return refuse(&format!("the request holds the foreign KSK {tag}"), Some(hint));
            } else if key.flags != Dnskey::ZONE {
                return refuse(
                    &format!("the key {tag} has the flags {}, and a ZSK has 256", key.flags),
                    None,
                );
            } else if record.ttl != bundle.records[0].ttl {
                return refuse("the record has another TTL than the rest of its RRset", None);
            }
            zsks.push(key);
        }
        if zsks.is_empty() {
            return Err(self.file.error_at(bundle.line, "the bundle has no ZSK", None));
        }
        Ok(zsks)
    }

    fn plan_bundle(
        &self,
        written: &ParsedBundle,
        zsks: &[Dnskey],
        start: UnixTime,
    ) -> Result<PlannedBundle> {
        // A KSK is often made after the request, whose first bundle it must sign all the same.
        let time = start.max(self.now);
        // A KSK of another algorithm would need signatures of the data too (RFC 4035 §2.2).
        let has_zsk =
            |ksk: &&OfflineKsk<'_>| zsks.iter().any(|zsk| zsk.algorithm == ksk.dnskey.algorithm);
        let published: Vec<&OfflineKsk<'_>> = self
            .ksks
            .iter()
            .filter(has_zsk)
            .filter(|ksk| ksk.timing.use_at(time).published)
            .collect();
        // A revoked key signs to prove its revocation (RFC 5011 §2.1).
        let mut signers = published.clone();
        signers.retain(|ksk| ksk.timing.use_at(time).active || ksk.dnskey.is_revoked());
        let trusted: Vec<&OfflineKsk<'_>> =
            signers.iter().copied().filter(|ksk| !ksk.dnskey.is_revoked()).collect();
        let lacks_ksk =
            |zsk: &&Dnskey| trusted.iter().all(|ksk| ksk.dnskey.algorithm != zsk.algorithm);
        if let Some(zsk) = zsks.iter().find(lacks_ksk) {
            let message =
                format!("no KSK of algorithm {} is active at {}", zsk.algorithm, timestamp(time));
            let hint =
                "each algorithm of the ZSKs needs one; `wetink keys generate` takes --algorithm";
            return Err(self.file.error_at(written.line_of(&zsk.rdata()), &message, Some(hint)));
        }
        let clashes =
            |ksk: &&&OfflineKsk<'_>| zsks.iter().any(|zsk| zsk.public_key == ksk.dnskey.public_key);
        if let Some(ksk) = published.iter().find(clashes) {
            let message = format!(
                "{} is given as a KSK, but the request has it as a ZSK",
                name_keys(std::slice::from_ref(&ksk.dnskey))
            );
            return Err(self.file.error_at(written.line, &message, None));
        }

        let ttl = self.ttl_of(written)?;
        let wanted_ds = self.wanted_ds(&trusted, time);
        let published = [dnskeys(&published), zsks.to_vec()].concat();
        let rrsets = KeyRrset::all(self.apex(), &published, wanted_ds.as_deref(), ttl);
        let unsigned = UnsignedBundle { rrsets, signers: dnskeys(&signers) };
        Ok(PlannedBundle { start, ttl, zsks: zsks.to_vec(), wanted_ds, unsigned })
    }

    fn wanted_ds(&self, signers: &[&OfflineKsk<'_>], time: UnixTime) -> Option<Vec<Dnskey>> {
        let mut by_times = signers.to_vec();
        by_times.retain(|ksk| ksk.timing.use_at(time).synced);
        let mut newest = signers.to_vec();
        newest.retain(|ksk| {
            let last = signers.iter().rfind(|other| other.dnskey.algorithm == ksk.dnskey.algorithm);
            last.is_some_and(|last| last.dnskey == ksk.dnskey)
        });
        let newest_lack_times = newest.iter().all(|ksk| !ksk.timing.has_sync_times());
        match self.cds {
            CdsChoice::Never => None,
            CdsChoice::Delete => Some(Vec::new()),
            _ if newest_lack_times && newest.len() < signers.len() => Some(dnskeys(&newest)),
            _ if !by_times.is_empty() => Some(dnskeys(&by_times)),
            CdsChoice::Always => Some(dnskeys(signers)),
            CdsChoice::Rollover => None,
        }
    }

    fn lifetimes(&self) -> Lifetimes {
        let renewal = (self.validity / 2).clamp(1, MAX_RENEWAL);
        Lifetimes { validity: self.validity, renewal, ..Lifetimes::default() }
    }

    fn apex(&self) -> Name<'_> {
        self.request.apex.as_name()
    }
}

fn dnskeys(ksks: &[&OfflineKsk<'_>]) -> Vec<Dnskey> {
    ksks.iter().map(|ksk| ksk.dnskey.clone()).collect()
}

fn tags(keys: &[Dnskey]) -> String {
    keys.iter().map(|key| key.tag().to_string()).collect::<Vec<_>>().join(" and ")
}
