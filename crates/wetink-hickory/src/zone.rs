//! A zone's records, joined with its keys.

use std::fmt;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hickory_proto::rr::{DNSClass, Name, Record};
use hickory_proto::serialize::binary::{BinEncodable, BinEncoder, NameEncoding};
use wetink_core::denial::DenialSettings;
use wetink_core::sign::{self, KeySet, Lifetimes, Signer};
use wetink_core::zone::{BuildResult, Builder};
use wetink_core::zone_table;
use wetink_wire::zonefile::{self, MAX_TTL, Problem, Severity, SourceLine};
use wetink_wire::{NameBuf, Rtype, rdata};

use crate::{Error, SigningKey};

const DNSKEY_TTL: u32 = 3600;

/// A zone that is ready to be [served](crate::Zones::insert). Signatures are made as they are asked
/// for, so it takes no longer to build than to read.
///
/// It is checked as BIND checks a zone. Any signatures, denial records and apex keys among its
/// records are left out.
#[derive(Clone)]
pub struct SignedZone {
    pub(crate) signed: zone_table::SignedZone,
    ds_records: Vec<String>,
    warnings: Vec<String>,
}

impl SignedZone {
    /// Reads the zone `origin` from a zone file. `$INCLUDE` is relative to that file's folder.
    pub fn from_file(
        origin: &Name,
        path: impl AsRef<Path>,
        keys: &[SigningKey],
    ) -> Result<Self, Error> {
        let path = path.as_ref();
        let apex = wire_name(origin)?;
        let cannot_read = |error| Error::new(format!("cannot read {}: {error}", path.display()));
        let mut includes = Includes { folder: path.parent().unwrap_or(Path::new("")) };
        let (path, text) = open(path).map_err(cannot_read)?;
        let mut builder = Builder::new(apex.as_name());
        let origin = Some(apex.as_name());
        let summary = zonefile::read(&path, text, origin, &mut includes, |rr| builder.add(rr));
        let describe_place = |SourceLine { file, line }| {
            let path = summary.files[file as usize].display();
            if line == 0 { path.to_string() } else { format!("{path}:{line}") }
        };
        if let Some(zonefile::AliasLine { owner, place, .. }) = summary.aliases.first() {
            let place = describe_place(*place);
            return Err(Error::new(format!(
                "{place}: {owner} has an ALIAS, which only the wetink server resolves"
            )));
        }
        Self::build(builder, summary.problems.clone(), describe_place, keys)
    }

    /// Makes the zone `origin` from records of class IN, which must include its SOA and NS.
    pub fn from_records<'r>(
        origin: &Name,
        records: impl IntoIterator<Item = &'r Record>,
        keys: &[SigningKey],
    ) -> Result<Self, Error> {
        let mut builder = Builder::new(wire_name(origin)?.as_name());
        for (number, record) in (1..).zip(records) {
            add_record(&mut builder, record, number).map_err(|cause| {
                Error::new(format!(
                    "record {number}, {} {}: {cause}",
                    record.name,
                    record.record_type()
                ))
            })?;
        }
        let describe_place = |SourceLine { line, .. }| {
            if line == 0 { origin.to_string() } else { format!("record {line}") }
        };
        Self::build(builder, Vec::new(), describe_place, keys)
    }

    /// The DS record of each key, as a line for the parent's zone file.
    pub fn ds_records(&self) -> &[String] {
        &self.ds_records
    }

    /// What was doubtful about its records, such as one that lay outside the zone and was left out.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    fn build(
        builder: Builder,
        mut problems: Vec<Problem>,
        describe_place: impl Fn(SourceLine) -> String,
        keys: &[SigningKey],
    ) -> Result<Self, Error> {
        let BuildResult { zone, problems: zone_problems } = builder.finish();
        // What the zone as a whole lacks may be in a line that could not be read.
        if problems.iter().all(|problem| problem.severity != Severity::Error) {
            problems.extend(zone_problems);
        }
        let describe_all = |severity: Severity| -> Vec<String> {
            let describe = |Problem { place, message, hint, .. }: &Problem| {
                let hint = hint.as_ref().map(|hint| format!("; {hint}")).unwrap_or_default();
                format!("{}: {message}{hint}", describe_place(*place))
            };
            problems.iter().filter(|problem| problem.severity == severity).map(describe).collect()
        };
        let errors = describe_all(Severity::Error);
        let zone =
            zone.filter(|_| errors.is_empty()).ok_or_else(|| Error::new(errors.join("\n")))?;
        let apex = zone.apex();
        let denial = DenialSettings::default().resolve(&zone);
        let denial = denial.map_err(|cause| Error::new(format!("cannot sign {apex}: {cause}")))?;
        let keys = key_set(keys)?;
        let ds_records = keys.published.iter().map(|key| key.ds_record(apex)).collect();
        let signer = Signer::new(apex, keys, Lifetimes::default());
        let signed = zone_table::SignedZone::new(Arc::new(zone), signer, denial, None);
        Ok(Self { signed, ds_records, warnings: describe_all(Severity::Warning) })
    }
}

impl fmt::Debug for SignedZone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SignedZone({})", self.signed.zone.apex())
    }
}

/// A name that is not fully qualified counts as if it were.
pub(crate) fn wire_name(name: &Name) -> Result<NameBuf, Error> {
    NameBuf::from_labels(name.iter(), wetink_wire::Name::ROOT)
        .map_err(|cause| Error::new(format!("{name} is not a valid name: {cause}")))
}

/// Each key signs everything. One that is given twice counts once.
fn key_set(keys: &[SigningKey]) -> Result<KeySet, Error> {
    if keys.is_empty() {
        return Err(Error::new("a signed zone needs at least one key"));
    }
    let mut distinct: Vec<Arc<sign::SigningKey>> = Vec::new();
    for SigningKey(key) in keys {
        if distinct.iter().all(|other| other.dnskey() != key.dnskey()) {
            distinct.push(key.clone());
        }
    }
    Ok(KeySet::of_combined_keys(distinct, DNSKEY_TTL))
}

fn add_record(
    builder: &mut Builder,
    record: &Record,
    number: u32,
) -> Result<(), Box<dyn std::error::Error>> {
    let rtype = Rtype(record.record_type().into());
    if record.dns_class != DNSClass::IN || rtype.is_meta() {
        return Err("its class or type is not one that a zone can hold".into());
    }
    if record.ttl > MAX_TTL {
        return Err(format!("its TTL is above {MAX_TTL}").into());
    }
    let mut data = Vec::new();
    let mut encoder = BinEncoder::new(&mut data);
    encoder.set_name_encoding(NameEncoding::Uncompressed);
    record.data.emit(&mut encoder)?;
    rdata::validate(rtype, &data)?;
    let owner = wire_name(&record.name)?;
    let place = SourceLine { file: 0, line: number };
    builder.add(zonefile::Record {
        owner: owner.as_name(),
        ttl: record.ttl,
        rtype,
        rdata: &data,
        place,
    });
    Ok(())
}

struct Includes<'p> {
    folder: &'p Path,
}

impl zonefile::Files for Includes<'_> {
    fn open(&mut self, path: &Path) -> io::Result<(PathBuf, Box<dyn Read>)> {
        let (path, file) = open(&self.folder.join(path))?;
        Ok((path, Box::new(file)))
    }
}

/// The path is canonical, since the parser finds a cycle of includes by comparing paths.
fn open(path: &Path) -> io::Result<(PathBuf, File)> {
    let path = fs::canonicalize(path)?;
    // Opening a pipe would wait for a writer for ever.
    if !path.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    let file = File::open(&path)?;
    Ok((path, file))
}
