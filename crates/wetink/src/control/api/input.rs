//! Reads the bodies of requests. Unknown fields are ignored, and `null` counts as absent.

use std::collections::{BTreeMap, HashSet};
use std::path::Path;

use hyper::StatusCode;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use wetink_core::UnixTime;
use wetink_core::update::{self, RrsetChange};
use wetink_core::zone::{Record, Zone};
use wetink_wire::zonefile::{self, MAX_TTL, Severity};
use wetink_wire::{Name, NameBuf, Rtype, ZoneName};

use super::content;
use super::error::ApiError;
use crate::clock;
use crate::record_text::NoIncludes;

/// The TTL and the SOA's timers of the records that a new zone gets by default, as in PowerDNS.
const DEFAULT_TTL: u32 = 3600;
const DEFAULT_SOA_TIMERS: &str = "10800 3600 604800 3600";
/// The name server of a zone that is created without any. It cannot exist (RFC 6761 §6.4).
pub const PLACEHOLDER_NS: &str = "name-server-not-set.invalid.";
/// A short line can stand for a record with two long names.
const MAX_RECORDS_IN_TEXT: usize = 500_000;

#[derive(Deserialize)]
struct PatchBody {
    rrsets: Vec<RrsetBody>,
}

#[derive(Deserialize)]
pub struct CreateBody {
    name: String,
    kind: Option<String>,
    nameservers: Option<Vec<String>>,
    rrsets: Option<Vec<RrsetBody>>,
    /// The text of a zone file.
    zone: Option<String>,
}

#[derive(Deserialize)]
struct RrsetBody {
    name: String,
    #[serde(rename = "type")]
    rtype: String,
    changetype: Option<String>,
    /// PowerDNS takes a number in quotes too.
    ttl: Option<Value>,
    records: Option<Vec<RecordBody>>,
    comments: Option<serde::de::IgnoredAny>,
}

#[derive(Deserialize)]
struct RecordBody {
    content: String,
    disabled: Option<bool>,
}

pub fn from_json<T: DeserializeOwned>(body: &[u8]) -> Result<T, ApiError> {
    serde_json::from_slice(body).map_err(|error| {
        if error.is_data() {
            ApiError::invalid(error)
        } else {
            ApiError::new(StatusCode::BAD_REQUEST, format!("the body is not JSON: {error}"))
        }
    })
}

/// The changes that the body of a PATCH asks for, in its order.
pub fn read_patch(body: &[u8]) -> Result<Vec<RrsetChange>, ApiError> {
    let PatchBody { rrsets } = from_json(body)?;
    let mut changes = Vec::new();
    let mut seen = HashSet::new();
    for rrset in &rrsets {
        let changetype = rrset.changetype.as_deref().unwrap_or_default().to_ascii_uppercase();
        let (owner, rtype) = rrset.owner_and_type()?;
        let records = match (changetype.as_str(), &rrset.records) {
            ("DELETE", _) => Vec::new(),
            ("REPLACE", Some(_)) => rrset.read_records(owner.as_name(), rtype)?,
            // Comments are not kept.
            ("REPLACE", None) if rrset.comments.is_some() => continue,
            ("REPLACE", None) => return Err(rrset.error("`records` is missing")),
            _ => return Err(rrset.error("`changetype` must be REPLACE or DELETE")),
        };
        if !seen.insert((ZoneName::from(owner.as_name()), rtype, changetype)) {
            return Err(rrset.error("it is in the request twice"));
        }
        changes.push(RrsetChange { owner, rtype, records });
    }
    Ok(changes)
}

impl RrsetBody {
    fn error(&self, cause: impl std::fmt::Display) -> ApiError {
        ApiError::invalid(format!("RRset {} IN {}: {cause}", self.name, self.rtype))
    }

    fn owner_and_type(&self) -> Result<(NameBuf, Rtype), ApiError> {
        let owner = content::absolute_name(&self.name).map_err(|cause| self.error(cause))?;
        let rtype = self.rtype.parse().ok().filter(|rtype: &Rtype| !rtype.is_meta());
        Ok((owner, rtype.ok_or_else(|| self.error("that is no known type of record"))?))
    }

    fn ttl(&self) -> Result<u32, ApiError> {
        let ttl = match self.ttl.as_ref().ok_or_else(|| self.error("`ttl` is missing"))? {
            Value::String(text) => text.parse().ok(),
            number => number.as_u64().and_then(|ttl| ttl.try_into().ok()),
        };
        ttl.filter(|&ttl| ttl <= MAX_TTL)
            .ok_or_else(|| self.error(format!("`ttl` must be a whole number of at most {MAX_TTL}")))
    }

    fn read_records(&self, owner: Name<'_>, rtype: Rtype) -> Result<Vec<Record>, ApiError> {
        let mut records = Vec::new();
        let mut seen = HashSet::new();
        for RecordBody { content, disabled } in self.records.iter().flatten() {
            let ttl = self.ttl()?;
            if *disabled == Some(true) {
                return Err(self.error("disabled records are not kept; leave the record out"));
            }
            let record = content::parse(owner, rtype, ttl, content).map_err(|cause| {
                self.error(format!("the content '{content}' is wrong: {cause}"))
            })?;
            if !seen.insert(record.identity()) {
                return Err(self.error(format!("it has the content '{content}' twice")));
            }
            records.push(record);
        }
        Ok(records)
    }
}

impl CreateBody {
    pub fn zone_name(&self) -> Result<ZoneName, ApiError> {
        content::absolute_name(&self.name).map(ZoneName::from).map_err(ApiError::invalid)
    }

    /// The zone's first version. It gets an SOA and NS records if the body has none.
    pub fn into_zone(self, default_ns: &[NameBuf], now: UnixTime) -> Result<Zone, ApiError> {
        let name = self.zone_name()?;
        let apex = name.as_name();
        if apex.is_wildcard() {
            return Err(ApiError::invalid("a wildcard cannot be a zone (RFC 4592 §4.2)"));
        }
        let kind = self.kind.as_deref().unwrap_or("Master");
        if !["Master", "Primary", "Native"].iter().any(|known| known.eq_ignore_ascii_case(kind)) {
            return Err(ApiError::invalid(format!(
                "a zone of the kind '{kind}' cannot be created; secondary zones come from the \
                 settings or a catalog"
            )));
        }
        let mut rrsets = self.written_rrsets(apex)?;
        let find = |rrsets: &[RrsetChange], rtype: Rtype| {
            let at_apex =
                rrsets.iter().find(|set| set.rtype == rtype && set.owner.as_name() == apex);
            at_apex.and_then(|set| set.records.first().cloned())
        };
        let name_servers = self.nameservers.unwrap_or_default();
        let first_ns = match find(&rrsets, Rtype::NS) {
            Some(_) if !name_servers.is_empty() => {
                return Err(ApiError::invalid("give `nameservers` or NS records, and not both"));
            }
            Some(record) => record,
            None => {
                let ns = ns_rrset(apex, name_servers, default_ns)?;
                let first = ns.records[0].clone();
                rrsets.push(ns);
                first
            }
        };
        if find(&rrsets, Rtype::SOA).is_none() {
            rrsets.push(default_soa(&first_ns, now)?);
        }
        update::new_zone(apex, &rrsets).map_err(|error| ApiError::invalid(error.reason))
    }

    fn written_rrsets(&self, apex: Name<'_>) -> Result<Vec<RrsetChange>, ApiError> {
        let bodies = self.rrsets.as_deref().unwrap_or_default();
        if let Some(text) = self.zone.as_deref().filter(|text| !text.is_empty()) {
            if !bodies.is_empty() {
                return Err(ApiError::invalid("give `zone` or `rrsets`, and not both"));
            }
            return read_zone_text(text, apex);
        }
        let mut rrsets = Vec::new();
        let mut seen = HashSet::new();
        for body in bodies {
            let (owner, rtype) = body.owner_and_type()?;
            if !seen.insert((ZoneName::from(owner.as_name()), rtype)) {
                return Err(body.error("it is in the request twice"));
            }
            let records = body.read_records(owner.as_name(), rtype)?;
            rrsets.push(RrsetChange { owner, rtype, records });
        }
        Ok(rrsets)
    }
}

/// As in a zone file, the records of an earlier signer are left out.
fn read_zone_text(text: &str, apex: Name<'_>) -> Result<Vec<RrsetChange>, ApiError> {
    // With this directive, a few octets could take gigabytes.
    let generates = |line: &str| {
        line.to_ascii_uppercase().trim_start_matches(['\u{feff}', '"']).starts_with("$GENERATE")
    };
    if text.split(['\n', '\r']).any(generates) {
        return Err(ApiError::invalid("`zone` cannot have $GENERATE; write the records out"));
    }
    let mut rrsets = BTreeMap::<(ZoneName, Rtype), RrsetChange>::new();
    let mut count = 0;
    let add = |record: zonefile::Record<'_>| {
        count += 1;
        if count <= MAX_RECORDS_IN_TEXT {
            let zonefile::Record { owner, rtype, ttl, rdata, .. } = record;
            let empty = || RrsetChange { owner: owner.to_buf(), rtype, records: Vec::new() };
            let rrset = rrsets.entry((owner.into(), rtype)).or_insert_with(empty);
            rrset.records.push(Record::new(owner, rtype, ttl, rdata));
        }
    };
    let summary = zonefile::read(Path::new(""), text.as_bytes(), Some(apex), &mut NoIncludes, add);
    if let Some(error) = summary.problems.iter().find(|found| found.severity == Severity::Error) {
        let line = error.place.line;
        return Err(ApiError::invalid(format!("line {line} of `zone`: {}", error.message)));
    }
    if count > MAX_RECORDS_IN_TEXT {
        return Err(ApiError::invalid(format!(
            "`zone` has more than {MAX_RECORDS_IN_TEXT} records; add the rest with PATCH"
        )));
    }
    Ok(rrsets.into_values().filter(|rrset| !rrset.is_made_by_signing(apex)).collect())
}

/// It has at least one record.
fn ns_rrset(
    apex: Name<'_>,
    mut hosts: Vec<String>,
    default_ns: &[NameBuf],
) -> Result<RrsetChange, ApiError> {
    if hosts.is_empty() {
        hosts = default_ns.iter().map(NameBuf::to_string).collect();
    }
    if hosts.is_empty() {
        hosts.push(PLACEHOLDER_NS.to_owned());
    }
    let record = |host: &String| {
        let host = content::absolute_name(host).map_err(ApiError::invalid)?;
        Ok(Record::new(apex, Rtype::NS, DEFAULT_TTL, host.as_name().wire()))
    };
    let records = hosts.iter().map(record).collect::<Result<_, _>>()?;
    Ok(RrsetChange { owner: apex.to_buf(), rtype: Rtype::NS, records })
}

/// Its primary server is that of the record `ns`, and its serial is the date.
fn default_soa(ns: &Record, now: UnixTime) -> Result<RrsetChange, ApiError> {
    let apex = ns.owner();
    let primary = content::print(Rtype::NS, ns.rdata());
    let mailbox = apex.child(b"hostmaster").unwrap_or_else(|_| apex.to_buf());
    let date = clock::timestamp(now).strftime("%Y%m%d");
    let data = format!("{primary} {mailbox} {date}01 {DEFAULT_SOA_TIMERS}");
    let soa = content::parse(apex, Rtype::SOA, DEFAULT_TTL, &data).map_err(ApiError::invalid)?;
    Ok(RrsetChange { owner: apex.to_buf(), rtype: Rtype::SOA, records: vec![soa] })
}
