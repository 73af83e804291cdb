//! Replaces whole RRsets. What an UPDATE would ignore silently is an error here, since the client
//! can be told why.

use std::sync::Arc;

use wetink_wire::message::Rcode;
use wetink_wire::{Name, NameBuf, Rtype};

use super::{UpdateError, refuse, version};
use crate::zone::{self, Builder, Diff, Editor, Record, Soa, Zone};

/// What one RRset is to become.
#[derive(Clone, Debug)]
pub struct RrsetChange {
    /// Its name.
    pub owner: NameBuf,
    /// Its type, which is no meta type.
    pub rtype: Rtype,
    /// Each has that name and type. Without any, the RRset is deleted.
    pub records: Vec<Record>,
}

impl RrsetChange {
    /// Whether it is about records that only the signer of the zone `apex` makes.
    pub fn is_made_by_signing(&self, apex: Name<'_>) -> bool {
        zone::is_made_by_signing(self.rtype, self.owner.as_name() == apex)
    }
}

/// The zone after all `changes`, and the difference, unless that is none.
pub fn replace_rrsets(
    zone: &Arc<Zone>,
    changes: &[RrsetChange],
) -> Result<Option<(Zone, Diff)>, UpdateError> {
    let mut editor = Editor::new(zone.clone());
    for change in changes {
        check_change(change, zone.apex())?;
        editor.remove_rrset(change.owner.as_name(), change.rtype);
        change.records.iter().for_each(|record| editor.add(record));
    }
    for change in changes.iter().filter(|change| change.owner.as_name() != zone.apex()) {
        keep_ds_with_delegation(change, &mut editor)?;
    }
    // A client may send the SOA with any serial when it means to change the other fields.
    let serial = zone.soa().serial;
    let soa = editor.records(zone.apex(), Rtype::SOA);
    if let [soa] = &soa[..]
        && soa.serial().is_some_and(|given| !Soa::is_newer(given, serial))
    {
        editor.set_serial(serial);
    }
    version::finish(editor, zone)
}

/// A zone of `rrsets`, which are checked as a change would be. Only its own name servers need no
/// addresses yet, since clients create a zone first and add those next.
pub fn new_zone(apex: Name<'_>, rrsets: &[RrsetChange]) -> Result<Zone, UpdateError> {
    // Start from a minimal zone: the NS records, and the SOA with the serial before its own.
    let mut builder = Builder::new(apex);
    for rrset in rrsets.iter().filter(|rrset| rrset.owner.as_name() == apex) {
        for record in &rrset.records {
            match (record.serial(), rrset.rtype) {
                (Some(serial), _) => {
                    builder.add_record(&record.clone().with_serial(serial.wrapping_sub(1)))
                }
                (None, Rtype::NS) => builder.add_record(record),
                (None, _) => {}
            }
        }
    }
    let minimal = builder.finish_secondary().or_else(|invalid| refuse(Rcode::REFUSED, invalid))?;
    let minimal = Arc::new(minimal);
    let changed = replace_rrsets(&minimal, rrsets)?;
    Ok(changed.map_or_else(|| Zone::clone(&minimal), |(zone, _)| zone))
}

fn check_change(change: &RrsetChange, apex: Name<'_>) -> Result<(), UpdateError> {
    let RrsetChange { owner, rtype, .. } = change;
    if !owner.as_name().is_within(apex) {
        return refuse(Rcode::NOTZONE, format!("{owner} is outside the zone {apex}"));
    }
    if change.is_made_by_signing(apex) {
        return refuse(
            Rcode::REFUSED,
            format!("the {rtype} records of {owner} are the signer's own"),
        );
    }
    Ok(())
}

/// A DS belongs to a delegation, and so goes with the last NS record and is not added without one.
fn keep_ds_with_delegation(change: &RrsetChange, editor: &mut Editor) -> Result<(), UpdateError> {
    let owner = change.owner.as_name();
    if !matches!(change.rtype, Rtype::NS | Rtype::DS) || editor.types(owner).contains(&Rtype::NS) {
        return Ok(());
    }
    if change.rtype == Rtype::DS && !change.records.is_empty() {
        return refuse(Rcode::REFUSED, format!("{owner} has no NS record, and so can have no DS"));
    }
    editor.remove_rrset(owner, Rtype::DS);
    Ok(())
}
