//! Reads and makes catalog zones (RFC 9432).

use std::collections::BTreeMap;

use data_encoding::HEXLOWER;
use ring::digest;
use wetink_wire::{Name, Rtype, ZoneName};

use crate::zone::{Builder, InvalidZone, Record, Zone};

/// The data of the TXT record `version` (RFC 9432 §4.2.1).
const VERSION: &[u8] = b"\x012";
/// A catalog needs an SOA and an NS record, which name no real server (RFC 9432 §4).
const INVALID: &[u8] = b"\x07invalid\x00";
/// Refresh, retry, expire and minimum. A consumer that has missed a NOTIFY catches up soon, and
/// keeps its zones however long the producer is away.
const SOA_TIMERS: [u32; 4] = [600, 60, (1 << 31) - 2, 0];
/// The octets of the hash in a member's label. With this many, nobody can find two names that share
/// one, which would break the catalog.
const ID_LEN: usize = 16;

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
    if !version.is_some_and(|set| set.records().eq([VERSION])) {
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

/// The catalog `apex` that lists `zones`. A member's label depends on its name alone, so that no
/// restart or second producer makes a consumer reset the zone (RFC 9432 §5.4).
pub fn produce<'z>(
    apex: Name<'_>,
    serial: u32,
    zones: impl Iterator<Item = Name<'z>>,
) -> Result<Zone, InvalidZone> {
    let child = |parent: Name<'_>, label: &[u8]| {
        parent.child(label).map_err(|_| InvalidZone(format!("{apex} is too long for a catalog")))
    };
    let numbers = [serial].into_iter().chain(SOA_TIMERS).flat_map(u32::to_be_bytes);
    let soa: Vec<u8> = [INVALID, INVALID].concat().into_iter().chain(numbers).collect();
    let mut builder = Builder::new(apex);
    builder.add_record(&Record::new(apex, Rtype::SOA, 0, &soa));
    builder.add_record(&Record::new(apex, Rtype::NS, 0, INVALID));
    builder.add_record(&Record::new(child(apex, b"version")?.as_name(), Rtype::TXT, 0, VERSION));
    let parent = child(apex, b"zones")?;
    for zone in zones {
        let hash = digest::digest(&digest::SHA256, zone.to_lowercase().as_name().wire());
        let owner = child(parent.as_name(), HEXLOWER.encode(&hash.as_ref()[..ID_LEN]).as_bytes())?;
        builder.add_record(&Record::new(owner.as_name(), Rtype::PTR, 0, zone.wire()));
    }
    builder.finish_secondary()
}
