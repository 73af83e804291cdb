//! What a zone must and should not contain. Errors are what BIND refuses with `check-names` and
//! `check-integrity` off. Warnings are for what loads, but causes trouble later.

use std::collections::BTreeSet;

use wetink_wire::message::MAX_LEN;
use wetink_wire::zonefile::{Problem, Severity, SourceLine};
use wetink_wire::{Name, Rtype};

use super::node::PackedNode;
use super::staging::StagedRecord;
use super::{Location, Zone, key};
use crate::rrset::{self, Rrset};

/// The most problems of each severity that are listed. A large zone can repeat one mistake a
/// million times.
const MAX_REPORTED: usize = 1000;
const WHOLE_ZONE: SourceLine = SourceLine { file: 0, line: 0 };

/// What a message needs beside one RRset: header, question, signatures, OPT and TSIG.
const MESSAGE_OVERHEAD: usize = 1024;
/// The octets of a record with a compressed owner, apart from its data.
const RECORD_OVERHEAD: usize = 12;

/// Whether records of this type are the signer's own, so that those of an earlier signer must go.
/// Key records below the apex are plain data (RFC 9615).
pub(crate) fn is_made_by_signing(rtype: Rtype, at_apex: bool) -> bool {
    match rtype {
        Rtype::RRSIG | Rtype::NSEC | Rtype::NSEC3 | Rtype::NSEC3PARAM => true,
        Rtype::DNSKEY | Rtype::CDS | Rtype::CDNSKEY | Rtype::ZONEMD => at_apex,
        _ => false,
    }
}

/// Whether this type may share its owner with a CNAME (RFC 4035 §2.5).
pub(crate) fn may_join_cname(rtype: Rtype) -> bool {
    matches!(rtype, Rtype::CNAME | Rtype::KEY | Rtype::SIG)
}

/// Whether no signed answer has room for the RRset.
pub(crate) fn is_too_large(rrset: Rrset<'_>) -> bool {
    let fits = |len: usize| len + MESSAGE_OVERHEAD <= MAX_LEN;
    // A packed record has two octets at least, so most RRsets need not be counted.
    !fits(rrset.packed.len() * (1 + RECORD_OVERHEAD / 2))
        && !fits(rrset.records().map(|rdata| rdata.len() + RECORD_OVERHEAD).sum())
}

/// Why a name server inside the zone cannot be found.
pub(crate) struct UnusableServer {
    pub(crate) message: String,
    remedy: &'static str,
    /// Its address is another zone's to give, so its absence here is only a warning.
    pub(crate) is_missing_glue: bool,
}

/// Checks that `host`, which is inside the zone, has an address.
pub(crate) fn check_name_server(zone: &Zone, host: Name<'_>) -> Result<(), UnusableServer> {
    const FOR_CNAME: &str = "write the name that it leads to";
    const FOR_ADDRESS: &str = "add an A or AAAA record for it, or name a server outside the zone";
    let unusable = |cause: &str, remedy| {
        let message = format!("the name server {host} {cause}");
        Err(UnusableServer { message, remedy, is_missing_glue: false })
    };
    let (node, delegated) = match zone.locate(host) {
        Location::At(found) => (Some(found.node), found.node.is_cut()),
        Location::Below(found) if found.node.is_cut() => (zone.node(host), true),
        Location::Below(_) => return unusable("is below a DNAME (RFC 6672 §5.1)", FOR_CNAME),
        Location::Missing { encloser, .. } => (zone.wildcard_below(encloser.name), false),
    };
    let has = |rtype| node.is_some_and(|node| node.rrset(rtype).is_some());
    if has(Rtype::A) || has(Rtype::AAAA) {
        Ok(())
    } else if delegated {
        let message = format!("missing glue: the name server {host} has no address");
        Err(UnusableServer { message, remedy: FOR_ADDRESS, is_missing_glue: true })
    } else if has(Rtype::CNAME) {
        unusable("is an alias, by CNAME (RFC 2181 §10.3)", FOR_CNAME)
    } else {
        unusable("has no address", FOR_ADDRESS)
    }
}

/// An RRset that no zone may hold.
pub(super) struct Conflict {
    pub(super) rtype: Rtype,
    /// What is wrong with it, as the end of a sentence.
    pub(super) cause: &'static str,
    remedy: &'static str,
}

/// The RRsets of a node that no zone may hold.
pub(super) fn conflicts(node: PackedNode<'_>) -> impl Iterator<Item = Conflict> {
    let at_apex = node.key().is_empty();
    let is_wildcard = key::is_wildcard(node.key());
    node.rrsets().filter_map(move |set| {
        let (cause, remedy) = match set.rtype {
            Rtype::SOA if !at_apex => {
                ("is not at the top of the zone", "check the zone's name, and any $ORIGIN above")
            }
            Rtype::SOA | Rtype::CNAME | Rtype::DNAME if set.records().nth(1).is_some() => {
                ("is the second of its type at that name", "keep one of them")
            }
            Rtype::CNAME if node.rrsets().any(|other| !may_join_cname(other.rtype)) => (
                "stands beside other data",
                "an alias has no records of its own (RFC 2181 §10.1): remove it or the others",
            ),
            Rtype::DS if at_apex => ("is at the top of the zone", "it belongs in the parent zone"),
            Rtype::NS if is_wildcard && !at_apex => (
                "is at a wildcard",
                "a wildcard cannot be delegated (RFC 4592 §4.2): list the names",
            ),
            _ => return None,
        };
        Some(Conflict { rtype: set.rtype, cause, remedy })
    })
}

/// The problems of one zone.
#[derive(Default)]
pub(super) struct Diagnostics {
    problems: Vec<Problem>,
    /// A `$GENERATE` line repeats its mistake in every record, but once is enough to show.
    reported: BTreeSet<(SourceLine, bool, &'static str)>,
    errors: usize,
    warnings: usize,
}

impl Diagnostics {
    /// Whether there was no error, and everything that was found.
    pub(super) fn finish(mut self) -> (bool, Vec<Problem>) {
        let errors = self.errors.saturating_sub(MAX_REPORTED);
        let warnings = self.warnings.saturating_sub(MAX_REPORTED);
        if errors + warnings > 0 {
            let message =
                format!("{errors} more errors and {warnings} more warnings are not shown");
            self.warnings = 0;
            self.warn(WHOLE_ZONE, message, "mend those that are, and check again");
        }
        (self.errors == 0, self.problems)
    }

    pub(super) fn outside_zone(&mut self, place: SourceLine, owner: Name<'_>, apex: Name<'_>) {
        let message = format!("{owner} is outside the zone {apex} and is left out");
        self.warn(place, message, "remove the record, or the final dot of its name");
    }

    pub(super) fn already_signed(&mut self, place: SourceLine, count: usize) {
        let message = format!("the zone is already signed: {count} DNSSEC records are left out");
        self.warn(place, message, "wetink makes its own signatures, denials and key records");
    }

    pub(super) fn wildcard_blocked(&mut self, place: SourceLine, empty: Name<'_>) {
        let message =
            format!("this record makes {empty} exist, so the wildcard no longer matches it");
        self.warn(
            place,
            message,
            "give that name records of its own if it is used (RFC 4592 §2.2.2)",
        );
    }

    /// The TTL that BIND gives an RRset: the first of the records that it read last in a row.
    pub(super) fn common_ttl(&mut self, set: &[StagedRecord<'_>]) -> u32 {
        let ttl = set.chunk_by(|a, b| a.run == b.run).next_back().map_or(0, |run| run[0].ttl);
        if let Some(differing) = set.iter().find(|record| record.ttl != ttl) {
            let message = format!("unequal TTLs in an RRset: this {} becomes {ttl}", differing.ttl);
            self.warn(
                differing.place,
                message,
                "give all records of a name and type one TTL (RFC 2181 §5.2)",
            );
        }
        ttl
    }

    /// Checks a node against `records`, which it was made from and which are sorted by type.
    pub(super) fn check_node(
        &mut self,
        node: PackedNode<'_>,
        records: &[StagedRecord<'_>],
        apex: Name<'_>,
    ) {
        let of_type = |rtype: Rtype| {
            let start = records.partition_point(|record| record.rtype < rtype);
            records[start..].iter().take_while(move |record| record.rtype == rtype)
        };
        let about = |rtype: Rtype, cause: &str| {
            let word = if rtype == Rtype::ALIAS { "ALIAS".to_owned() } else { rtype.to_string() };
            format!("the {word} record of {} {cause}", node.name(apex))
        };
        for Conflict { rtype, cause, remedy } in conflicts(node) {
            let first = of_type(rtype).next().map(|record| rrset::canonical(rtype, record.rdata));
            let second = of_type(rtype).find(|r| Some(rrset::canonical(rtype, r.rdata)) != first);
            let place = second.or(of_type(rtype).next()).map_or(WHOLE_ZONE, |record| record.place);
            self.error(place, about(rtype, cause), remedy);
        }
        let is_cut = !node.key().is_empty() && of_type(Rtype::NS).next().is_some();
        for set in node.rrsets() {
            let (cause, remedy) = match set.rtype {
                _ if is_too_large(set) => (
                    "is in an RRset too large for any message",
                    "spread the records over more names",
                ),
                // These may be glue, which is meant to be there.
                Rtype::A | Rtype::AAAA if is_cut || node.is_occluded() => continue,
                Rtype::NS | Rtype::DS if is_cut && !node.is_occluded() => continue,
                _ if is_cut || node.is_occluded() => (
                    "is hidden by a delegation or DNAME",
                    "it is never served: move it to that zone",
                ),
                Rtype::DS if !node.key().is_empty() => ("has no delegation", "add the NS records"),
                _ => continue,
            };
            let place = of_type(set.rtype).next().map_or(WHOLE_ZONE, |record| record.place);
            self.warn(place, about(set.rtype, cause), remedy);
        }
    }

    pub(super) fn check_apex(&mut self, zone: &Zone) {
        for (rtype, example) in [
            (Rtype::SOA, "check the zone's name, or add `@ SOA ns1 hostmaster 1 2h 1h 2w 5m`"),
            (Rtype::NS, "add one for each name server, such as `@ NS ns1.example.net.`"),
        ] {
            if zone.apex_node().rrset(rtype).is_none() {
                self.error(WHOLE_ZONE, format!("{} has no {rtype} record", zone.apex()), example);
            }
        }
    }

    /// BIND refuses an unusable server in the zone's own NS records, but not in a delegation's.
    pub(super) fn check_name_server(&mut self, zone: &Zone, record: StagedRecord<'_>) {
        let Ok((host, _)) = Name::split_from(record.rdata) else { return };
        let Err(problem) = check_name_server(zone, host) else { return };
        let is_error = record.key.is_empty() && !problem.is_missing_glue;
        let severity = if is_error { Severity::Error } else { Severity::Warning };
        self.report(severity, record.place, problem.message, problem.remedy);
    }

    fn error(&mut self, place: SourceLine, message: String, hint: &'static str) {
        self.report(Severity::Error, place, message, hint);
    }

    fn warn(&mut self, place: SourceLine, message: String, hint: &'static str) {
        self.report(Severity::Warning, place, message, hint);
    }

    fn report(
        &mut self,
        severity: Severity,
        place: SourceLine,
        message: String,
        hint: &'static str,
    ) {
        let is_error = severity == Severity::Error;
        if self.reported.contains(&(place, is_error, hint)) {
            return;
        }
        let count = if is_error { &mut self.errors } else { &mut self.warnings };
        *count += 1;
        if *count <= MAX_REPORTED {
            self.reported.insert((place, is_error, hint));
            let hint = Some(hint.to_owned());
            self.problems.push(Problem { severity, place, columns: None, message, hint });
        }
    }
}
