//! What must hold in every run.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use wetink_core::lifecycle::{Cause, State};
use wetink_core::zone::{Soa, Zone};
use wetink_wire::NameBuf;

use super::world::{PlantedFault, World};
use crate::zones::Snapshot;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Invariant {
    /// An acknowledged update is never lost, and whatever was served loads again after a restart.
    Durability,
    /// Once faults stop, every secondary has the primary's records within a bounded time.
    Convergence,
    /// Equal serials mean equal records, once an edit has been given a new serial.
    Consistency,
    /// A fault in one zone or peer neither changes nor delays another.
    Isolation,
    /// A zone that is out of service says why in its status.
    Explanation,
    /// No mixture of records that a validator could have cached is bogus.
    Validation,
}

pub struct Violation {
    pub invariant: Invariant,
    what: String,
    history: String,
}

pub type Checked = Result<(), Violation>;

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} is violated: {}\n\n{}", self.invariant, self.what, self.history)
    }
}

pub fn violated(world: &World, invariant: Invariant, what: String) -> Checked {
    let mut history = format!("{}{:10.3}  now:\n", world.history, world.now().as_secs_f64());
    for (index, server) in world.servers.iter().enumerate() {
        for snapshot in server.snapshots() {
            let zone = &snapshot.data.config.name;
            let serial = snapshot.data.zone().map(|zone| zone.soa().serial);
            history += &format!(
                "  server {index}, {zone}: {:?} {serial:?} {:?}\n",
                snapshot.state,
                snapshot.problem()
            );
        }
    }
    Err(Violation { invariant, what, history })
}

/// The version that queries are answered from, if the zone is in service.
pub fn served(world: &World, server: usize, zone: &str) -> Option<Arc<Zone>> {
    let snapshot = world.servers[server].snapshot(zone)?;
    snapshot.data.zone().filter(|_| snapshot.state == State::Serving).cloned()
}

pub fn has_name(zone: &Zone, name: &str) -> bool {
    zone.node(name.parse::<NameBuf>().unwrap().as_name()).is_some()
}

/// `names` says whether each name that an acknowledged update has touched must exist.
pub fn updates_are_served(world: &World, zone: &str, names: &BTreeMap<String, bool>) -> Checked {
    let Some(version) = served(world, 0, zone) else { return Ok(()) };
    match names.iter().find(|&(name, &exists)| has_name(&version, name) != exists) {
        Some((name, _)) => violated(
            world,
            Invariant::Durability,
            format!("the acknowledged update of {name} is lost"),
        ),
        None => Ok(()),
    }
}

/// `was_kept` says whether an edit has left that serial as it was.
pub fn equal_serials_have_equal_records(
    world: &World,
    zone: &str,
    was_kept: impl Fn(u32) -> bool,
) -> Checked {
    let Some(primary) = served(world, 0, zone) else { return Ok(()) };
    let serial = primary.soa().serial;
    let differs = |&server: &usize| {
        served(world, server, zone)
            .is_some_and(|copy| copy.soa().serial == serial && !copy.has_same_records(&primary))
    };
    match (1..world.servers.len()).find(differs) {
        Some(server) if !was_kept(serial) => violated(
            world,
            Invariant::Consistency,
            format!("{zone} has other records on server {server} under the serial {serial}"),
        ),
        _ => Ok(()),
    }
}

/// `before` is a zone as it was served when its server stopped.
pub fn loads_again(world: &World, server: usize, before: &Snapshot) -> Checked {
    let config = &before.data.config;
    let name = config.name.to_string();
    let lost = |how: &str| {
        violated(
            world,
            Invariant::Durability,
            format!("{name} on server {server} {how} after a restart"),
        )
    };
    let Some(after) =
        world.servers[server].snapshot(&name).filter(|after| after.data.config.role == config.role)
    else {
        // A version of the catalog that was stored, but not yet followed, may have changed it.
        return if config.is_member() { Ok(()) } else { lost("is gone") };
    };
    let Some((old, new)) = before.data.zone().zip(after.data.zone()) else {
        return lost("does not load");
    };
    if !matches!(after.state, State::Serving | State::Expired) {
        return lost("is out of service");
    }
    if !Soa::is_newer(new.soa().serial, old.soa().serial) && !new.has_same_records(old) {
        return lost("has an older version");
    }
    let dnskeys = |snapshot: &Snapshot| {
        snapshot.data.keys.as_ref().map(|keys| keys.key_set(&config.policy.keys).published)
    };
    let (Some(old_keys), new_keys) = (dnskeys(before), dnskeys(&after)) else { return Ok(()) };
    if new_keys.iter().flatten().any(|key| old_keys.contains(key)) {
        Ok(())
    } else {
        lost("has other keys")
    }
}

/// `cause_of` gives a text that a zone's status must contain, if the cause of its trouble is known.
pub fn status_explains(
    world: &mut World,
    cause_of: impl Fn(usize, &Snapshot) -> Option<&'static str>,
) -> Checked {
    for server in 0..world.servers.len() {
        for snapshot in world.servers[server].snapshots() {
            let zone = snapshot.data.config.name.to_string();
            if snapshot.data.config.is_catalog() || world.answers_for(server, &zone) {
                continue;
            }
            let problem = match world.planted {
                Some(PlantedFault::StatusShowsOnlyRefreshErrors) => {
                    snapshot.errors.get(Cause::Refresh).map(str::to_owned)
                }
                _ => snapshot.problem(),
            };
            let cause = cause_of(server, &snapshot).unwrap_or_default();
            if snapshot.state == State::Serving
                || !problem.is_some_and(|problem| problem.contains(cause))
            {
                return violated(
                    world,
                    Invariant::Explanation,
                    format!("{zone} on server {server} does not say why it fails"),
                );
            }
        }
    }
    Ok(())
}

/// Whether `server` serves the zone with the primary's records.
pub fn is_in_step(world: &World, server: usize, zone: &str) -> bool {
    served(world, 0, zone)
        .zip(served(world, server, zone))
        .is_some_and(|(primary, copy)| primary.has_same_records(&copy))
}
