//! One seeded run of a zone with signed transfers. Its secondaries are models that hold records and
//! nothing else, as ordinary ones do.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use hickory_proto::op;
use hickory_proto::rr::rdata::SOA;
use hickory_proto::rr::{self, Name, RData, RecordType};
use tokio::sync::oneshot;
use wetink_core::query::{Outcome, Transport};
use wetink_core::transfer::TransferSource;
use wetink_core::zone::{Record, Soa};
use wetink_wire::Rtype;

use super::checks::{Checked, Invariant, violated};
use super::disk::DiskFault;
use super::server::zone_name;
use super::workload::{addition, zone_text};
use super::world::{PlantedFault, World, query};
use crate::clock::Clock;
use crate::keys::{KeyCommand, RolloverChoice};
use crate::zones::Message;

const ZONE: &str = "example.test.";
const STEPS: usize = 60;
const SIGNER: usize = 0;
const EXPIRE: u32 = 7200;
/// Whether each secondary gets the zone signed changes during a run.
const SECONDARIES: [[u8; 4]; 2] = [[192, 0, 2, 11], [192, 0, 2, 12]];

type Records = BTreeSet<Vec<u8>>;

struct Run {
    world: World,
    file_serial: u32,
    changes: u32,
    /// The serial and the records of each secondary.
    copies: [Option<(u32, Records)>; SECONDARIES.len()],
    /// What each serial has stood for, signed and unsigned.
    versions: BTreeMap<(u32, bool), Records>,
    latest_serial: Option<u32>,
}

pub fn run(seed: u64, planted: Option<PlantedFault>) -> Checked {
    let mut run = Run {
        world: World::new(seed, 1, planted),
        file_serial: [100, u32::MAX - 20][seed as usize % 2],
        changes: 0,
        copies: Default::default(),
        versions: BTreeMap::new(),
        latest_serial: None,
    };
    run.edit_file();
    run.set_rules([true, false]);
    run.world.start(SIGNER);
    run.world.run_for(Duration::from_secs(1));
    for _ in 0..STEPS {
        run.step();
        let max_millis = [3, 30, 1000, 900_000][run.world.rng.usize(..4)];
        let pause = Duration::from_millis(run.world.rng.u64(..max_millis));
        run.world.run_for(pause);
        let secondary = run.world.rng.usize(..SECONDARIES.len());
        run.transfer(secondary)?;
    }
    run.recover()
}

impl Run {
    fn step(&mut self) {
        match self.world.rng.u8(..100) {
            0..35 => self.update(),
            35..50 => {
                self.edit_file();
                self.world.reload(SIGNER);
            }
            50..60 => {
                let signed = [self.world.rng.u8(..4) > 0, self.world.rng.bool()];
                self.set_rules(signed);
                self.world.reload(SIGNER);
            }
            60..70 => self.roll_zsk(),
            70..80 => {
                let failure_rate = [0, 0, 5, 100][self.world.rng.usize(..4)];
                self.world.note(format_args!("the disk fails {failure_rate}% of the time"));
                let fault = DiskFault { path_part: "", failure_rate, delay: Duration::ZERO };
                self.world.servers[SIGNER].disk.set_fault(Some(fault));
            }
            80..95 => self.crash_and_restart(),
            _ => {
                let seconds = [-86400, -600, 600, 86400][self.world.rng.usize(..4)];
                self.world.note(format_args!("the clock steps by {seconds}"));
                self.world.step_clock(SIGNER, seconds);
            }
        }
    }

    fn update(&mut self) {
        self.changes += 1;
        let name = format!("update{}.{ZONE}", self.changes);
        self.world.note(format_args!("update: add {name}"));
        self.world.update(SIGNER, ZONE, vec![addition(&name)]);
    }

    /// The operator may forget the serial, but only while the zone has a served one.
    fn edit_file(&mut self) {
        self.changes += 1;
        let signer = &self.world.servers[SIGNER];
        let has_served_serial =
            signer.snapshot(ZONE).is_some_and(|zone| zone.data.served.is_some());
        let step = [0, 1, 500][self.world.rng.usize(usize::from(!has_served_serial)..3)];
        self.file_serial = self.file_serial.wrapping_add(step);
        self.world.note(format_args!("edit, with the serial {}", self.file_serial));
        let records = format!("edit{} A 192.0.2.1", self.changes);
        let text = zone_text(ZONE, self.file_serial, &format!("300 30 {EXPIRE}"), &records);
        self.world.servers[SIGNER].disk.put("zone", &text);
    }

    fn set_rules(&mut self, signed: [bool; SECONDARIES.len()]) {
        self.world.note(format_args!("signed transfers: {signed:?}"));
        let rule = |(address, signed): ([u8; 4], bool)| {
            format!("{{ address = '{}', signed = {signed} }}", IpAddr::from(address))
        };
        let rules: Vec<_> = SECONDARIES.into_iter().zip(signed).map(rule).collect();
        self.world.servers[SIGNER].settings = format!(
            "split-keys = true\ndnskey-ttl = 60\npropagation-delay = 10\n\
             signature-validity = 3600\n[[zone]]\nname = '{ZONE}'\nfile = 'zone'\n\
             allow-update = ['192.0.2.200']\nallow-transfer = [{}]",
            rules.join(", ")
        );
    }

    fn roll_zsk(&mut self) {
        self.world.note("roll the ZSK");
        let kind = Some(RolloverChoice::Zsk);
        let command = KeyCommand::Rollover { kind, algorithms: Vec::new() };
        let (reply, _) = oneshot::channel();
        let message = Message::KeyCommand { zone: zone_name(ZONE), command, ds: None, reply };
        self.world.handle(SIGNER, message);
    }

    fn crash_and_restart(&mut self) {
        if self.world.rng.bool() {
            self.world.servers[SIGNER].disk.stop_after(Some(self.world.rng.u32(..30)));
            self.update();
            self.world.run_until(Duration::from_secs(1), |world| {
                world.servers[SIGNER].disk.has_stopped()
            });
        }
        let power_loss = self.world.rng.bool();
        self.world.note(format_args!("crash; power loss: {power_loss}"));
        self.world.crash(SIGNER, power_loss);
        self.world.servers[SIGNER].disk.set_fault(None);
        self.world.start(SIGNER);
    }

    /// What the signer would send to a secondary that asks now.
    fn source_for(&mut self, secondary: usize) -> Option<TransferSource> {
        let request = transfer_request(self.copies[secondary].as_ref().map(|&(serial, _)| serial));
        let signer = &mut self.world.servers[SIGNER];
        let client = SECONDARIES[secondary].into();
        let (outcome, _) = signer.respond(&request.to_vec().unwrap(), client, Transport::Tcp)?;
        let Outcome::ZoneRequest(request) = outcome else { return None };
        let now = signer.clock.now().unix();
        let process = signer.process.as_mut()?;
        let source = process.zones.transfer_source(&request, now).ok();
        if let Ok(message) = process.inbox.try_recv() {
            self.world.handle(SIGNER, message);
        }
        source
    }

    /// A transfer of either form must leave the secondary with exactly what its serial stands for.
    fn transfer(&mut self, secondary: usize) -> Checked {
        let Some(source) = self.source_for(secondary) else { return Ok(()) };
        let serial = source.zone.soa().serial;
        let signed = source.presigned.is_some();
        let steps = source.diffs.as_ref().map(Vec::len);
        self.world.note(format_args!(
            "secondary {secondary} gets the serial {serial}; signed: {signed}; steps: {steps:?}"
        ));
        let whole: Records = match &source.presigned {
            Some(presigned) => presigned.records().map(octets).collect(),
            None => source.zone.records().map(octets).collect(),
        };
        let inconsistent = |world: &World, what: &str| {
            violated(world, Invariant::Consistency, format!("the serial {serial} {what}"))
        };
        if self.latest_serial.replace(serial).is_some_and(|latest| Soa::is_newer(latest, serial)) {
            return inconsistent(&self.world, "is a step back");
        }
        if *self.versions.entry((serial, signed)).or_insert_with(|| whole.clone()) != whole {
            return inconsistent(&self.world, "has stood for other records");
        }
        if let Some((diffs, (_, mut copy))) = source.diffs.zip(self.copies[secondary].take()) {
            for diff in diffs {
                for record in diff.removed.iter() {
                    copy.remove(record.octets());
                }
                copy.extend(diff.added.iter().map(octets));
            }
            if copy != whole {
                return inconsistent(&self.world, "is not what its IXFR leads to");
            }
        }
        self.copies[secondary] = Some((serial, whole));
        Ok(())
    }

    /// Without faults, the signatures must have the present keys and outlast the expire time.
    fn recover(mut self) -> Checked {
        self.world.note("faults stop");
        self.world.servers[SIGNER].disk.set_fault(None);
        self.set_rules([true, false]);
        self.world.reload(SIGNER);
        self.world.run_for(Duration::from_secs(3 * 3600));
        (0..SECONDARIES.len()).try_for_each(|secondary| self.transfer(secondary))?;

        let signer = &self.world.servers[SIGNER];
        let now = signer.clock.now().unix() as u32;
        let snapshot = signer.snapshot(ZONE).unwrap();
        let lasts = |rrsig: Record| {
            let time = |at: usize| u32::from_be_bytes(*rrsig.rdata()[at..].first_chunk().unwrap());
            time(12) <= now && now + EXPIRE <= time(8)
        };
        let is_fresh = snapshot.data.presigned().is_some_and(|presigned| {
            presigned.records().filter(|record| record.rtype() == Rtype::RRSIG).all(lasts)
        });
        let is_rolling = snapshot.data.keys.iter().any(|keys| !keys.rollovers().is_empty());
        if is_fresh && snapshot.data.is_presigned_with_present_keys() && !is_rolling {
            return Ok(());
        }
        violated(&self.world, Invariant::Convergence, "the signatures are not up to date".into())
    }
}

fn octets(record: Record) -> Vec<u8> {
    record.octets().to_vec()
}

/// An IXFR from `serial`, or else an AXFR.
fn transfer_request(serial: Option<u32>) -> op::Message {
    let Some(serial) = serial else { return query(ZONE, RecordType::AXFR) };
    let mut request = query(ZONE, RecordType::IXFR);
    let soa = RData::SOA(SOA::new(Name::root(), Name::root(), serial, 0, 0, 0, 0));
    request.add_authority(rr::Record::from_rdata(Name::from_ascii(ZONE).unwrap(), 0, soa));
    request
}
