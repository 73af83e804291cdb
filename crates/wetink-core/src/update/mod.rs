//! Changes to a zone: dynamic update (RFC 2136), and the replacement of whole RRsets.

mod rrsets;
mod version;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

pub use rrsets::{RrsetChange, new_zone, replace_rrsets};
pub use version::unusable_name_servers;
use wetink_wire::message::{Class, Message, RawRecord, Rcode, Section};
use wetink_wire::{Name, NameBuf, Rtype};

use crate::acl::{Requester, Rule};
use crate::rrset;
use crate::sign::Signer;
use crate::transfer::read_record;
use crate::zone::{self, Diff, Editor, Record, Rrset, Soa, Zone};
use crate::zone_table::SignedZone;

/// The octets of the address and the protocol that a WKS record begins with.
const WKS_KEY_LEN: usize = 5;

/// Why an update changed nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UpdateError {
    /// For the client.
    pub rcode: Rcode,
    /// For the log, or for a client of the API.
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
    let records = message.records().filter(|record| record.section == Section::Authority);
    let changes = records.map(|record| read_change(zone, message, &record));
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
    remove_orphaned_ds(&changes, &mut editor, zone);
    version::finish(editor, zone)
}

/// A DS belongs to a delegation, and so goes with the last NS record and is not added without one.
fn remove_orphaned_ds(changes: &[Change], editor: &mut Editor, zone: &Zone) {
    for change in changes {
        let name = match change {
            Change::Add(record) if record.rtype() == Rtype::DS => record.owner(),
            Change::Remove(record) if record.rtype() == Rtype::NS => record.owner(),
            Change::RemoveRrset(name, Rtype::NS) => name.as_name(),
            _ => continue,
        };
        if name == zone.apex() || !editor.types(name).contains(&Rtype::NS) {
            editor.remove_rrset(name, Rtype::DS);
        }
    }
}

/// The RRsets that `owner` is served with. At the apex, the key records are among them.
fn served_at<'z>(
    zone: &'z Zone,
    signer: Option<&'z Signer>,
    owner: Name<'_>,
) -> impl Iterator<Item = Rrset<'z>> + use<'z> {
    let key_rrsets =
        signer.filter(|_| owner == zone.apex()).into_iter().flat_map(Signer::key_rrsets);
    zone.node(owner).into_iter().flat_map(|node| node.rrsets()).chain(key_rrsets)
}

/// Checks the prerequisite section (RFC 2136 §3.2). A computed RRset exists, but has no data to
/// compare, since that can differ by client.
pub(crate) fn check_prerequisites(
    zone: &Zone,
    served: Option<&SignedZone>,
    message: &Message<'_>,
) -> Result<(), UpdateError> {
    let zone = served.map_or(zone, |served| &served.written);
    let signer = served.map(|served| &*served.signer);
    let mut required_rrsets = BTreeMap::<_, BTreeSet<Vec<u8>>>::new();
    for raw in message.records().filter(|record| record.section == Section::Answer) {
        let owner = owner_within(zone, message, &raw)?;
        let rtype = raw.rtype;
        let mut present = served_at(zone, signer, owner.as_name());
        let exists = present.any(|set| rtype == Rtype::ANY || set.rtype == rtype)
            || served.is_some_and(|served| served.zone.computes(owner.as_name(), rtype));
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
        let present = served_at(zone, signer, owner.as_name()).find(|set| set.rtype == rtype);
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
            if rtype == Rtype::WKS {
                // One record lists all ports of an address and protocol (RFC 2136 §3.4.2.2).
                let service =
                    |record: &Record| record.rdata().first_chunk::<WKS_KEY_LEN>().copied();
                for old in
                    editor.records(name, rtype).iter().filter(|old| service(old) == service(record))
                {
                    editor.remove(old);
                }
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
