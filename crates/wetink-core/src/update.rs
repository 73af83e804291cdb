//! Dynamic update (RFC 2136).

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use wetink_wire::message::{Class, Message, RawRecord, Rcode, Section};
use wetink_wire::{NameBuf, Rtype};

use crate::acl::{Requester, Rule};
use crate::rrset;
use crate::transfer::read_record;
use crate::zone::{self, Diff, Editor, Record, Soa, Zone};

/// Why an update changed nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UpdateError {
    /// For the client.
    pub rcode: Rcode,
    /// For the log.
    pub reason: String,
}

fn refuse<T>(rcode: Rcode, reason: impl ToString) -> Result<T, UpdateError> {
    Err(UpdateError { rcode, reason: reason.to_string() })
}

/// One record of the update section (RFC 2136 §2.5).
enum Change {
    Add(Record),
    Remove(Record),
    RemoveRrset(NameBuf, Rtype),
    RemoveName(NameBuf),
}

/// The zone after the update, and the difference, unless that is none.
pub(crate) fn apply(
    zone: &Arc<Zone>,
    message: &Message<'_>,
    rules: &[Rule],
    requester: &Requester,
) -> Result<Option<(Zone, Diff)>, UpdateError> {
    let in_section = |section| message.records().filter(move |record| record.section == section);
    check_prerequisites(zone, message, in_section(Section::Answer))?;
    let changes = in_section(Section::Authority).map(|record| read_change(zone, message, &record));
    let changes = changes.collect::<Result<Vec<_>, _>>()?;

    let mut editor = Editor::new(zone.clone());
    for change in &changes {
        check_permission(
            change,
            &mut editor,
            zone,
            rules.iter().filter(|rule| rule.matches(requester)),
        )?;
        apply_change(change, &mut editor, zone);
    }
    let finish =
        |editor: &Editor| editor.finish().or_else(|invalid| refuse(Rcode::REFUSED, invalid));
    let (new, diff) = finish(&editor)?;
    if diff.is_empty() {
        return Ok(None);
    }
    if new.soa().serial != zone.soa().serial {
        return Ok(Some((new, diff)));
    }
    // The update changed the zone but not its serial, so the server raises that (RFC 2136 §3.6).
    editor.set_serial(Soa::next_serial(zone.soa().serial));
    finish(&editor).map(Some)
}

/// Checks the prerequisite section (RFC 2136 §3.2).
fn check_prerequisites(
    zone: &Zone,
    message: &Message<'_>,
    records: impl Iterator<Item = RawRecord>,
) -> Result<(), UpdateError> {
    let mut required_rrsets = BTreeMap::<_, BTreeSet<Vec<u8>>>::new();
    for raw in records {
        let owner = owner_within(zone, message, &raw)?;
        let rtype = raw.rtype;
        let mut present = zone.node(owner.as_name()).into_iter().flat_map(|node| node.rrsets());
        let exists = present.any(|set| rtype == Rtype::ANY || set.rtype == rtype);
        let failure = match (raw.class, rtype == Rtype::ANY) {
            _ if raw.ttl != 0 => Rcode::FORMERR,
            (Class::IN, _) => {
                let record =
                    read_record(message, &raw).or_else(|cause| refuse(Rcode::FORMERR, cause))?;
                required_rrsets
                    .entry((owner, rtype))
                    .or_default()
                    .insert(rrset::canonical(rtype, record.rdata()));
                continue;
            }
            _ if !raw.rdata.is_empty() => Rcode::FORMERR,
            (Class::ANY, _) if exists => continue,
            (Class::NONE, _) if !exists => continue,
            (Class::ANY, true) => Rcode::NXDOMAIN,
            (Class::ANY, false) => Rcode::NXRRSET,
            (Class::NONE, true) => Rcode::YXDOMAIN,
            (Class::NONE, false) => Rcode::YXRRSET,
            _ => Rcode::FORMERR,
        };
        return refuse(failure, format!("a prerequisite for {owner} {rtype} does not hold"));
    }
    for ((owner, rtype), wanted) in required_rrsets {
        let present = zone.node(owner.as_name()).and_then(|node| node.rrset(rtype));
        let records = present.iter().flat_map(|set| set.records());
        if !records.map(|data| rrset::canonical(rtype, data)).eq(wanted) {
            return refuse(
                Rcode::NXRRSET,
                format!("{owner} {rtype} is not as the prerequisite says"),
            );
        }
    }
    Ok(())
}

/// Reads and prescans one record of the update section (RFC 2136 §3.4.1).
fn read_change(zone: &Zone, message: &Message<'_>, raw: &RawRecord) -> Result<Change, UpdateError> {
    let owner = owner_within(zone, message, raw)?;
    let record = || read_record(message, raw).or_else(|cause| refuse(Rcode::FORMERR, cause));
    match (raw.class, raw.ttl, raw.rdata.is_empty()) {
        (Class::ANY, 0, true) if raw.rtype == Rtype::ANY => Ok(Change::RemoveName(owner)),
        (Class::ANY, 0, true) if !raw.rtype.is_meta() => Ok(Change::RemoveRrset(owner, raw.rtype)),
        (Class::NONE, 0, _) => record().map(Change::Remove),
        (Class::IN, ..) => record().map(Change::Add),
        _ => refuse(Rcode::FORMERR, format!("the change to {owner} is malformed")),
    }
}

fn owner_within(
    zone: &Zone,
    message: &Message<'_>,
    raw: &RawRecord,
) -> Result<NameBuf, UpdateError> {
    match message.owner(raw) {
        Ok(owner) if owner.as_name().is_within(zone.apex()) => Ok(owner),
        Ok(owner) => refuse(Rcode::NOTZONE, format!("{owner} is outside the zone")),
        Err(malformed) => refuse(Rcode::FORMERR, malformed),
    }
}

/// Checks that a rule lets the client make the change (RFC 2136 §3.3).
fn check_permission<'r>(
    change: &Change,
    editor: &mut Editor,
    zone: &Zone,
    rules: impl Iterator<Item = &'r Rule>,
) -> Result<(), UpdateError> {
    let (name, types) = match change {
        Change::Add(record) | Change::Remove(record) => (record.owner(), vec![record.rtype()]),
        Change::RemoveRrset(name, rtype) => (name.as_name(), vec![*rtype]),
        Change::RemoveName(name) => (name.as_name(), editor.types(name.as_name())),
    };
    let rules: Vec<_> = rules.filter(|rule| rule.covers_name(name)).collect();
    if rules.is_empty() {
        return refuse(Rcode::REFUSED, format!("no rule lets the client change {name}"));
    }
    for rtype in types {
        if zone::is_made_by_signing(rtype, name == zone.apex()) {
            return refuse(Rcode::REFUSED, format!("{rtype} records are the signer's own"));
        }
        if !rules.iter().any(|rule| rule.covers_type(rtype)) {
            return refuse(
                Rcode::REFUSED,
                format!("no rule lets the client change {name} {rtype}"),
            );
        }
    }
    Ok(())
}

/// Applies one change, or silently ignores it if it would break the zone (RFC 2136 §3.4.2).
fn apply_change(change: &Change, editor: &mut Editor, zone: &Zone) {
    let is_apex_soa_or_ns = |name: &NameBuf, rtype| {
        name.as_name() == zone.apex() && matches!(rtype, Rtype::SOA | Rtype::NS)
    };
    match change {
        Change::Add(record) => {
            let name = record.owner();
            let rtype = record.rtype();
            let clashes = |other: Rtype| {
                (other == Rtype::CNAME && !zone::may_join_cname(rtype))
                    || (rtype == Rtype::CNAME && !zone::may_join_cname(other))
            };
            let is_older_soa = |soa: &Record| {
                soa.serial().zip(record.serial()).is_some_and(|(old, new)| Soa::is_newer(new, old))
            };
            if editor.types(name).into_iter().any(clashes)
                || (rtype == Rtype::SOA && !editor.records(name, rtype).iter().any(is_older_soa))
            {
                return;
            }
            if matches!(rtype, Rtype::SOA | Rtype::CNAME | Rtype::DNAME) {
                editor.remove_rrset(name, rtype);
            }
            editor.add(record);
        }
        Change::Remove(record) => {
            let name = record.owner();
            let rtype = record.rtype();
            if !is_apex_soa_or_ns(&name.to_buf(), rtype) || editor.records(name, rtype).len() > 1 {
                editor.remove(record);
            }
        }
        Change::RemoveRrset(name, rtype) if is_apex_soa_or_ns(name, *rtype) => {}
        Change::RemoveRrset(name, rtype) => editor.remove_rrset(name.as_name(), *rtype),
        Change::RemoveName(name) => {
            for rtype in editor.types(name.as_name()) {
                if !is_apex_soa_or_ns(name, rtype) {
                    editor.remove_rrset(name.as_name(), rtype);
                }
            }
        }
    }
}
