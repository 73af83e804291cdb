//! Reads a catalog zone (RFC 9432).

use std::collections::BTreeMap;

use wetink_wire::{Name, Rtype, ZoneName};

use crate::zone::{InvalidZone, Zone};

/// What a catalog says about one zone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    /// Its unique label, in lower case. With a new one, the zone is reset (RFC 9432 §5.4).
    pub id: Box<[u8]>,
    /// The catalog that may take it over (change of ownership, RFC 9432 §4.3.1).
    pub coo: Option<ZoneName>,
}

/// The zones that `catalog` lists, unless it is broken (RFC 9432 §5.1).
pub fn members(catalog: &Zone) -> Result<BTreeMap<ZoneName, Member>, InvalidZone> {
    let broken = |cause: String| InvalidZone(format!("the catalog is broken: {cause}"));
    let rrset = |parent: Name<'_>, label: &[u8], rtype| {
        catalog.node(parent.child(label).ok()?.as_name())?.rrset(rtype)
    };
    let ptr_target = |parent: Name<'_>, label: &[u8]| {
        let mut targets =
            rrset(parent, label, Rtype::PTR).into_iter().flat_map(|set| set.records());
        match (targets.next().and_then(|data| Name::split_from(data).ok()), targets.next()) {
            (_, Some(_)) => Err(broken(format!("a name below {parent} has two PTR records"))),
            (target, None) => Ok(target.map(|(name, _)| ZoneName::from(name))),
        }
    };
    let version = rrset(catalog.apex(), b"version", Rtype::TXT);
    if !version.is_some_and(|set| set.records().eq([b"\x012"])) {
        return Err(broken("its version is not \"2\"".to_owned()));
    }
    let mut members = BTreeMap::new();
    let Ok(zones) = catalog.apex().child(b"zones") else { return Ok(members) };
    for name in catalog.nodes().map(|node| catalog.name_of(node)) {
        // A member is a PTR record directly below `zones` (RFC 9432 §4.1).
        let Some(parent) = name.as_name().parent() else { continue };
        if parent != zones.as_name() {
            continue;
        }
        let id = name.as_name().first_label();
        let Some(zone) = ptr_target(parent, id)? else { continue };
        let member =
            Member { id: id.to_ascii_lowercase().into(), coo: ptr_target(name.as_name(), b"coo")? };
        if members.insert(zone.clone(), member).is_some() {
            return Err(broken(format!("it lists {zone} twice")));
        }
    }
    Ok(members)
}
