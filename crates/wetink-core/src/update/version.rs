//! Checks the result of a change, and gives it its serial.

use wetink_wire::message::Rcode;
use wetink_wire::{Name, Rtype};

use super::{UpdateError, refuse};
use crate::zone::{self, Diff, Editor, Record, Soa, Zone};

/// What `editor` makes of `zone`, and the difference, unless that is none.
pub(super) fn finish(mut editor: Editor, zone: &Zone) -> Result<Option<(Zone, Diff)>, UpdateError> {
    let finish =
        |editor: &Editor| editor.finish().or_else(|invalid| refuse(Rcode::REFUSED, invalid));
    let (new, diff) = finish(&editor)?;
    if diff.is_empty() {
        return Ok(None);
    }
    check_result(zone, &new, &diff)?;
    if Soa::is_newer(new.soa().serial, zone.soa().serial) {
        return Ok(Some((new, diff)));
    }
    // The update has not raised the serial, so the server does (RFC 2136 §3.6). Several SOA
    // records, each newer than the last, can even add up to an older one.
    editor.set_serial(Soa::next_serial(zone.soa().serial));
    finish(&editor).map(Some)
}

/// Refuses what would keep the zone from loading from its dump, or an RRset from being sent. What
/// was wrong before the update is not held against it.
fn check_result(old: &Zone, new: &Zone, diff: &Diff) -> Result<(), UpdateError> {
    // An RRset is measured once, however many of its records are new.
    let mut last_rrset = None;
    for record in diff.added.iter() {
        let (owner, rtype) = (record.owner(), record.rtype());
        if lacks_algorithm_name(&record) {
            let reason =
                format!("{owner} {rtype} does not start with its private algorithm's name");
            return refuse(Rcode::FORMERR, reason);
        }
        let rrset = Some((owner.to_buf(), rtype));
        if rrset == last_rrset {
            continue;
        }
        last_rrset = rrset;
        if rtype.is_obsolete() {
            return refuse(Rcode::REFUSED, format!("{rtype} is an obsolete type"));
        }
        if new.node(owner).and_then(|node| node.rrset(rtype)).is_some_and(zone::is_too_large) {
            return refuse(Rcode::REFUSED, format!("{owner} {rtype} would not fit in a message"));
        }
    }
    let problems = unusable_name_servers(new);
    if problems.is_empty() {
        return Ok(());
    }
    let known = unusable_name_servers(old);
    match problems.into_iter().find(|problem| !known.contains(problem)) {
        Some(problem) => refuse(Rcode::REFUSED, problem),
        None => Ok(()),
    }
}

/// BIND loads such a key from a file, but fails a transfer that has one (RFC 4034 §A.1.1).
fn lacks_algorithm_name(record: &Record) -> bool {
    const PRIVATEDNS: u8 = 253;
    let is_key =
        matches!(record.rtype(), Rtype::KEY | Rtype::DNSKEY | Rtype::CDNSKEY | Rtype::RKEY);
    match record.rdata() {
        [_, _, _, PRIVATEDNS, key @ ..] => {
            is_key && !key.is_empty() && Name::split_from(key).is_err()
        }
        _ => false,
    }
}

/// What is wrong with each of the zone's own name servers that cannot be found.
pub fn unusable_name_servers(zone: &Zone) -> Vec<String> {
    let records = zone.apex_node().rrset(Rtype::NS).into_iter().flat_map(|set| set.records());
    let hosts = records.filter_map(|rdata| Some(Name::split_from(rdata).ok()?.0));
    let in_zone = hosts.filter(|host| host.is_within(zone.apex()));
    let problems = in_zone.filter_map(|host| zone::check_name_server(zone, host).err());
    problems.filter(|problem| !problem.is_missing_glue).map(|problem| problem.message).collect()
}
