//! One seeded run: a stream of updates, edits, commands and faults, and then a time without faults.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use hickory_proto::op::{self, ResponseCode};
use hickory_proto::rr::rdata::{PTR, TXT};
use hickory_proto::rr::{DNSClass, Name, RData, Record, RecordType};
use tokio::sync::oneshot;
use wetink_core::keys::Phase;
use wetink_core::lifecycle::{Cause, State};

use super::checks::{self, Checked, Invariant, violated};
use super::disk::DiskFault;
use super::network::{LinkFault, TCP_TIMEOUT, UDP_TIMEOUT};
use super::server::zone_name;
use super::world::{PlantedFault, World};
use crate::keys::{KeyCommand, RolloverChoice};
use crate::zones::{LoadRequest, Message, Snapshot};

const STEPS: usize = 60;
const PRIMARY: usize = 0;
/// No fault that is meant for one zone or peer may show in [`BYSTANDER`] on this secondary.
const OBSERVER: usize = 1;
const OTHER_SECONDARY: usize = 2;
const SERVERS: usize = 3;

/// These take updates, edits, key commands and faults. The second does not fit its method of
/// denial once an update has added a deep name.
const TARGETS: [&str; 2] = ["one.test.", "two.test."];
const BYSTANDER: &str = "bystander.test.";
const CATALOG: &str = "catalog.invalid.";
const MEMBERS: [&str; 2] = ["member1.test.", "member2.test."];
/// The observer never gets keys for this zone.
const KEYLESS: &str = "keyless.test.";
/// The observer takes these from an address that never answers.
const ORPHANS: [&str; 3] = ["orphan1.test.", "orphan2.test.", "orphan3.test."];

const REFRESH: u64 = 300;
/// A change may wait for a refresh and two stalled transfers, first of the catalog and then of a
/// member, whose keys may then wait for their longest retry.
const CONVERGENCE_TIME: Duration =
    Duration::from_secs(2 * (REFRESH + 2 * TCP_TIMEOUT.as_secs()) + 600);
const BYSTANDER_TIME: Duration = Duration::from_millis(500);
/// After a fault that concerns every zone, how long requests from that time may still be open.
const RECOVERY_TIME: Duration =
    Duration::from_secs(2 * TCP_TIMEOUT.as_secs() + 2 * UDP_TIMEOUT.as_secs());

struct Run {
    world: World,
    /// By zone: whether each name that an acknowledged update has touched must exist.
    acknowledged: BTreeMap<&'static str, BTreeMap<String, bool>>,
    unanswered: Vec<SentUpdate>,
    files: BTreeMap<&'static str, ZoneFile>,
    /// The serials that an edit has not raised.
    kept_serials: Vec<(&'static str, u32)>,
    /// Whether each server's disk has a fault that concerns every zone.
    failing_disks: [bool; SERVERS],
    observers_link_is_faulty: bool,
    /// The last time at which a fault concerned the bystander too.
    last_general_fault: Option<Duration>,
    next_name: u32,
}

struct SentUpdate {
    zone: &'static str,
    name: String,
    adds: bool,
    response: oneshot::Receiver<Vec<u8>>,
}

#[derive(Clone, Copy)]
struct ZoneFile {
    serial: u32,
    /// Counts the edits, also those that leave the serial as it is.
    edit: u32,
    is_broken: bool,
}

pub fn run(seed: u64, planted: Option<PlantedFault>) -> Checked {
    let mut run = Run::new(World::new(seed, SERVERS, planted));
    for _ in 0..STEPS {
        run.step()?;
        // Most pauses are short, so that the next step meets work that is under way.
        let max_millis = [3, 30, 1000, 90_000][run.world.rng.usize(..4)];
        let pause = Duration::from_millis(run.world.rng.u64(..max_millis));
        run.world.run_for(pause);
        run.check()?;
    }
    run.recover()
}

pub fn zone_text(zone: &str, serial: u32, timers: &str, records: &str) -> String {
    format!(
        "$ORIGIN {zone}\n$TTL 60\n@ SOA ns.invalid. a.invalid. {serial} {timers} 60\n@ NS ns.invalid.\n{records}\n"
    )
}

pub fn addition(name: &str) -> Record {
    Record::from_rdata(
        Name::from_ascii(name).unwrap(),
        60,
        RData::TXT(TXT::try_from(name.to_owned()).unwrap()),
    )
}

fn removal(name: &str, rtype: RecordType) -> Record {
    let mut record = Record::update0(Name::from_ascii(name).unwrap(), 0, rtype);
    record.dns_class = DNSClass::ANY;
    record
}

fn settings(server: usize) -> String {
    let mut text = "allow-transfer = ['192.0.2.0/24']\ngenerate-keys = true\nsplit-keys = true\n\
                    dnskey-ttl = 60\npropagation-delay = 10\nparent-ds-ttl = 60\n"
        .to_owned();
    let mut add = |table: &str, zone: &str, rest: &str| {
        text += &format!("[[{table}]]\nname = '{zone}'\n{rest}\n")
    };
    if server == PRIMARY {
        for zone in TARGETS.into_iter().chain([BYSTANDER, CATALOG, KEYLESS]).chain(MEMBERS) {
            let denial = if zone == TARGETS[1] { "modified" } else { "auto" };
            // The first target of NOTIFY never answers.
            let notify = "notify = ['192.0.2.99', '192.0.2.3', '192.0.2.2']";
            add(
                "zone",
                zone,
                &format!(
                    "file = '{zone}zone'\ndenial = '{denial}'\nallow-update = ['192.0.2.200']\n{notify}"
                ),
            );
        }
        return text;
    }
    // The other secondary can also get a zone by way of the observer.
    let primaries = if server == OBSERVER {
        "primaries = ['192.0.2.1']"
    } else {
        "primaries = ['192.0.2.1', '192.0.2.2']"
    };
    for zone in TARGETS.into_iter().chain([BYSTANDER]) {
        add("zone", zone, primaries);
    }
    add("catalog", CATALOG, "primaries = ['192.0.2.1']");
    if server == OBSERVER {
        add("zone", KEYLESS, &format!("{primaries}\ngenerate-keys = false"));
        ORPHANS.into_iter().for_each(|zone| add("zone", zone, "primaries = ['192.0.2.99']"));
    }
    text
}

impl Run {
    fn new(world: World) -> Self {
        let mut run = Self {
            world,
            acknowledged: BTreeMap::new(),
            unanswered: Vec::new(),
            files: BTreeMap::new(),
            kept_serials: Vec::new(),
            failing_disks: [false; SERVERS],
            observers_link_is_faulty: false,
            last_general_fault: None,
            next_name: 0,
        };
        for zone in TARGETS.into_iter().chain([BYSTANDER, CATALOG, KEYLESS]).chain(MEMBERS) {
            run.write_file(zone, false);
        }
        for server in 0..SERVERS {
            run.world.servers[server].settings = settings(server);
            run.world.start(server);
        }
        // In some runs the first faults meet the very first start.
        if run.world.rng.u8(..4) > 0 {
            run.world.run_for(Duration::from_secs(10));
        } else {
            run.note_general_fault();
        }
        run
    }

    fn step(&mut self) -> Checked {
        let zone = self.pick(TARGETS);
        let server = self.world.rng.usize(..SERVERS);
        match self.world.rng.u8(..100) {
            0..25 => self.update(zone),
            25..37 => return self.update_bystander(),
            37..43 => self.change_catalog(),
            43..52 => self.edit_file(),
            52..62 => self.reload(server, zone),
            62..68 => self.key_command(zone),
            68..78 => self.change_link(),
            78..88 => self.change_disk(server, zone),
            88..97 => return self.crash_and_restart(server, zone),
            _ => self.step_clock(server),
        }
        Ok(())
    }

    fn pick<T: Copy, const N: usize>(&mut self, choices: [T; N]) -> T {
        choices[self.world.rng.usize(..N)]
    }

    fn update(&mut self, zone: &'static str) {
        let names = self.acknowledged.entry(zone).or_default();
        let present = names.iter().filter(|&(_, &exists)| exists).map(|(name, _)| name.clone());
        let (name, adds) = match self.world.rng.choice(present.collect::<Vec<_>>()) {
            Some(name) if self.world.rng.u8(..3) == 0 => (name, false),
            _ => {
                self.next_name += 1;
                (format!("{}n{}.{zone}", self.pick(["", "", "_deep."]), self.next_name), true)
            }
        };
        // Until the update is acknowledged, the name may or may not exist.
        self.acknowledged.entry(zone).or_default().remove(&name);
        self.world.note(format_args!("update: {} {name}", if adds { "add" } else { "remove" }));
        let change = if adds { addition(&name) } else { removal(&name, RecordType::TXT) };
        let response = self.world.update(PRIMARY, zone, vec![change]);
        self.unanswered.push(SentUpdate { zone, name, adds, response });
    }

    fn update_bystander(&mut self) -> Checked {
        let serial = |world: &World| {
            checks::served(world, OBSERVER, BYSTANDER).map(|zone| zone.soa().serial)
        };
        let before = serial(&self.world);
        self.update(BYSTANDER);
        let has_recovered =
            self.last_general_fault.is_none_or(|time| self.world.now() > time + RECOVERY_TIME);
        if self.has_general_fault() || !has_recovered {
            return Ok(());
        }
        let has_arrived = |world: &mut World| {
            serial(world) != before && checks::is_in_step(world, OBSERVER, BYSTANDER)
        };
        if self.world.run_until(BYSTANDER_TIME, has_arrived) {
            return Ok(());
        }
        violated(&self.world, Invariant::Isolation, format!("an update of {BYSTANDER} is delayed"))
    }

    /// Drops a member, adds it, or gives it a new label.
    fn change_catalog(&mut self) {
        let index = self.world.rng.usize(..MEMBERS.len());
        let owners = ["a", "b"].map(|label| format!("{label}{index}.zones.{CATALOG}"));
        let mut changes: Vec<_> =
            owners.iter().map(|owner| removal(owner, RecordType::PTR)).collect();
        let owner = owners.get(self.pick([0, 0, 1, 2]));
        self.world.note(format_args!("catalog: list {} at {owner:?}", MEMBERS[index]));
        let member = RData::PTR(PTR(Name::from_ascii(MEMBERS[index]).unwrap()));
        changes.extend(
            owner.map(|owner| Record::from_rdata(Name::from_ascii(owner).unwrap(), 0, member)),
        );
        let response = self.world.update(PRIMARY, CATALOG, changes);
        self.unanswered.push(SentUpdate {
            zone: CATALOG,
            name: format!("none.{CATALOG}"),
            adds: false,
            response,
        });
    }

    fn edit_file(&mut self) {
        let zone = self.pick([TARGETS[0], TARGETS[1], MEMBERS[0]]);
        let is_broken = self.world.rng.u8(..4) == 0;
        self.world
            .note(format_args!("edit {zone}{}", if is_broken { ", with a mistake" } else { "" }));
        let file = self.files[zone];
        if self.world.rng.u8(..3) > 0 {
            return self.write_file(zone, is_broken);
        }
        self.world.note("the serial is forgotten");
        self.kept_serials.push((zone, file.serial));
        self.put_file(zone, ZoneFile { edit: file.edit + 1, is_broken, ..file });
    }

    fn write_file(&mut self, zone: &'static str, is_broken: bool) {
        let (serial, edit) =
            self.files.get(zone).map_or((100, 0), |file| (file.serial + 1, file.edit + 1));
        self.put_file(zone, ZoneFile { serial, edit, is_broken });
    }

    fn put_file(&mut self, zone: &'static str, file: ZoneFile) {
        self.files.insert(zone, file);
        let ZoneFile { serial, edit, is_broken } = file;
        let records = match zone {
            CATALOG => format!("version TXT 2\na0.zones PTR {}", MEMBERS[0]),
            _ if is_broken => "www A not-an-address".to_owned(),
            _ => format!("edit{edit} A 192.0.2.1"),
        };
        let text = zone_text(zone, serial, &format!("{REFRESH} 30 1000"), &records);
        self.world.servers[PRIMARY].disk.put(&format!("{zone}zone"), &text);
    }

    fn reload(&mut self, server: usize, zone: &str) {
        if self.world.rng.bool() {
            self.world.note(format_args!("reload server {server}"));
            self.world.reload(server);
        } else {
            self.world.note(format_args!("reload {zone} on server {server}"));
            let (request, _) = LoadRequest::new(Arc::default());
            self.world.handle(server, Message::Reload { zone: zone_name(zone), request });
        }
    }

    fn key_command(&mut self, zone: &str) {
        let kind = self.pick([Some(RolloverChoice::Zsk), Some(RolloverChoice::Ksk), None]);
        self.world.note(format_args!(
            "keys of {zone}: {}",
            kind.map_or("confirm".to_owned(), |kind| format!("roll {kind:?}"))
        ));
        let command = match kind {
            Some(_) => KeyCommand::Rollover { kind, algorithms: Vec::new() },
            None => KeyCommand::Confirm { force: false },
        };
        let (reply, _) = oneshot::channel();
        self.world.handle(
            PRIMARY,
            Message::KeyCommand { zone: zone_name(zone), command, ds: None, reply },
        );
    }

    fn change_link(&mut self) {
        let [a, b] = self.pick([
            [PRIMARY, OTHER_SECONDARY],
            [PRIMARY, OTHER_SECONDARY],
            [OBSERVER, OTHER_SECONDARY],
            [PRIMARY, OBSERVER],
        ]);
        let fault =
            self.pick([LinkFault::Silent, LinkFault::Lossy, LinkFault::Late, LinkFault::Stalling]);
        let fault = self.world.rng.bool().then_some(fault);
        self.world.note(format_args!("link between {a} and {b}: {fault:?}"));
        self.world.network.set_fault(a, b, fault);
        if b == OBSERVER {
            self.observers_link_is_faulty = fault.is_some();
        }
    }

    fn change_disk(&mut self, server: usize, zone: &'static str) {
        let fault = DiskFault {
            // The empty text is in every path.
            path_part: self.pick([zone.trim_end_matches('.'), zone.trim_end_matches('.'), ""]),
            failure_rate: self.pick([0, 5, 25, 100]),
            delay: Duration::from_secs(self.pick([0, 0, 20])),
        };
        let fault = self.world.rng.bool().then_some(fault);
        self.world.note(format_args!("disk of server {server}: {fault:?}"));
        self.set_disk_fault(server, fault);
    }

    fn set_disk_fault(&mut self, server: usize, fault: Option<DiskFault>) {
        self.failing_disks[server] = fault.as_ref().is_some_and(|fault| fault.path_part.is_empty());
        self.world.servers[server].disk.set_fault(fault);
    }

    fn step_clock(&mut self, server: usize) {
        let seconds = self.pick([-30 * 86400, -3600, 10, 3600, 30 * 86400]);
        self.world.note(format_args!("the clock of server {server} steps by {seconds}"));
        self.world.step_clock(server, seconds);
    }

    /// Often the crash comes in the middle of the writes for an update.
    fn crash_and_restart(&mut self, server: usize, zone: &'static str) -> Checked {
        if self.world.rng.bool() {
            self.world.servers[server].disk.stop_after(Some(self.world.rng.u32(..30)));
            self.update(zone);
            self.world.run_until(Duration::from_secs(1), |world| {
                world.servers[server].disk.has_stopped()
            });
        }
        let before = self.world.servers[server].snapshots();
        let power_loss = self.world.rng.u8(..3) > 0;
        let downtime = Duration::from_secs(self.pick([0, 0, 5, 100, 1200]));
        self.world.note(format_args!(
            "server {server} crashes for {downtime:?}; power loss: {power_loss}"
        ));
        self.world.crash(server, power_loss);
        self.world.run_for(downtime);

        self.set_disk_fault(server, None);
        if server != OTHER_SECONDARY {
            self.note_general_fault();
        }
        let mut summary = self.world.start(server);
        if !self.world.run_until(Duration::from_secs(1), |_| summary.try_recv().is_ok()) {
            return violated(
                &self.world,
                Invariant::Durability,
                format!("server {server} does not start"),
            );
        }
        let has_broken_file = |snapshot: &Snapshot| {
            let file = self.files.get(&*snapshot.data.config.name.to_string());
            server == PRIMARY && file.is_some_and(|file| file.is_broken)
        };
        let served = before
            .iter()
            .filter(|snapshot| snapshot.state == State::Serving && !has_broken_file(snapshot));
        // The start finds an edit, and that may have left the serial as it was.
        let was_edited = |snapshot: &Snapshot| {
            let is_its_serial = |&(zone, serial): &(&str, u32)| {
                snapshot.data.config.name == zone_name(zone)
                    && snapshot.data.zone().is_some_and(|zone| zone.soa().serial == serial)
            };
            server == PRIMARY && self.kept_serials.iter().any(is_its_serial)
        };
        served
            .filter(|snapshot| !was_edited(snapshot))
            .try_for_each(|snapshot| checks::loads_again(&self.world, server, snapshot))
    }

    fn has_general_fault(&self) -> bool {
        self.observers_link_is_faulty
            || self.failing_disks[PRIMARY]
            || self.failing_disks[OBSERVER]
            || self.needs_reload(PRIMARY, BYSTANDER)
            || self.needs_reload(OBSERVER, BYSTANDER)
    }

    /// Whether a disk error has left the zone in a state that the operator must act on.
    fn needs_reload(&self, server: usize, zone: &str) -> bool {
        let snapshot = self.world.servers[server].snapshot(zone);
        self.last_general_fault.is_some()
            && snapshot.is_some_and(|snapshot| has_disk_error(&snapshot))
    }

    fn note_general_fault(&mut self) {
        self.last_general_fault = Some(self.world.now());
    }

    fn check(&mut self) -> Checked {
        if self.has_general_fault() {
            self.note_general_fault();
        }
        self.unanswered.retain_mut(|update| match update.response.try_recv() {
            Ok(response) => {
                if op::Message::from_vec(&response).unwrap().response_code == ResponseCode::NoError
                {
                    self.acknowledged
                        .entry(update.zone)
                        .or_default()
                        .insert(update.name.clone(), update.adds);
                }
                false
            }
            Err(error) => error == oneshot::error::TryRecvError::Empty,
        });
        for (zone, names) in &self.acknowledged {
            checks::updates_are_served(&self.world, zone, names)?;
        }
        for &zone in self.files.keys() {
            let was_kept = |serial| self.kept_serials.contains(&(zone, serial));
            checks::equal_serials_have_equal_records(&self.world, zone, was_kept)?;
        }
        checks::status_explains(&mut self.world, |server, snapshot| {
            let is_keyless = server == OBSERVER && snapshot.data.config.name == zone_name(KEYLESS);
            (is_keyless && snapshot.data.is_loaded).then_some("key")
        })
    }

    /// Ends all faults, as an operator would, and waits for the servers to catch up by themselves.
    fn recover(mut self) -> Checked {
        self.world.note("faults stop");
        self.world.network.clear_faults();
        for server in 0..SERVERS {
            self.set_disk_fault(server, None);
        }
        for (zone, file) in self.files.clone() {
            if file.is_broken || self.kept_serials.contains(&(zone, file.serial)) {
                self.write_file(zone, false);
            }
        }
        // The jobs that have stalled come to their end first.
        self.world.run_for(Duration::from_secs(60));
        for server in 0..SERVERS {
            let has_load_error =
                |snapshot: &Arc<Snapshot>| snapshot.errors.get(Cause::Load).is_some();
            if server == PRIMARY
                || self.world.servers[server].snapshots().iter().any(has_load_error)
            {
                self.world.reload(server);
            }
        }
        self.world.run_for(CONVERGENCE_TIME);
        self.check()?;
        self.check_primary()?;
        (1..SERVERS).try_for_each(|server| self.check_secondary(server))
    }

    /// The primary must serve the latest edits, and its rollovers must have run their course.
    fn check_primary(&self) -> Checked {
        for (&zone, file) in &self.files {
            let snapshot = self.world.servers[PRIMARY].snapshot(zone).unwrap();
            let has_edit = |served: Arc<_>| {
                zone == CATALOG || checks::has_name(&served, &format!("edit{}.{zone}", file.edit))
            };
            let mut rollovers = snapshot.data.keys.iter().flat_map(|keys| keys.rollovers());
            let is_stuck = rollovers.any(|rollover| rollover.phase != Phase::Parent);
            if !checks::served(&self.world, PRIMARY, zone).is_some_and(has_edit)
                || is_stuck
                || snapshot.problem().is_some()
            {
                return violated(
                    &self.world,
                    Invariant::Convergence,
                    format!("{zone} on the primary has not recovered"),
                );
            }
        }
        Ok(())
    }

    fn check_secondary(&self, server: usize) -> Checked {
        let catalog = checks::served(&self.world, PRIMARY, CATALOG).unwrap();
        let members = wetink_core::catalog::members(&catalog).unwrap();
        for zone in TARGETS.into_iter().chain([BYSTANDER, CATALOG]).chain(MEMBERS) {
            let snapshot = self.world.servers[server].snapshot(zone);
            let is_right = if MEMBERS.contains(&zone) && !members.contains_key(&zone_name(zone)) {
                snapshot.is_none()
            } else {
                checks::is_in_step(&self.world, server, zone)
                    && snapshot.is_some_and(|snapshot| snapshot.problem().is_none())
            };
            if !is_right {
                return violated(
                    &self.world,
                    Invariant::Convergence,
                    format!("{zone} on server {server} has not caught up"),
                );
            }
        }
        Ok(())
    }
}

fn has_disk_error(snapshot: &Snapshot) -> bool {
    [Cause::Load, Cause::Keys, Cause::Storage].into_iter().any(|cause| {
        snapshot.errors.get(cause).is_some_and(|error| error.contains("a simulated disk error"))
    })
}
