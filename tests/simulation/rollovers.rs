//! One seeded run with a careless operator: any key command at any time, on a zone with a second
//! server whose copy job stops now and then, and a parent that is slow or does nothing. The KSK may be
//! kept from the second server, be in a token that goes away, or go offline and come back.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use wetink_core::keys::RemoteRrset;
use wetink_core::lifecycle::State;
use wetink_core::sign::{Dnskey, SigningKey};

use super::checks::{self, Checked, Invariant, violated};
use super::offline_signer::OfflineSigner;
use super::server::zone_name;
use super::token;
use super::workload::zone_text;
use super::world::{PlantedFault, World};
use crate::keys::ksk_machine::OfflineKsk;
use crate::keys::ksr::KsrFile;
use crate::keys::{KeyCommand, Keyring, RolloverChoice, generate};
use crate::storage::{FileSystem, atomic};
use crate::zones::{Message, Snapshot};

const STEPS: usize = 50;
const OWNER: usize = 0;
/// It also stands in for the resolver.
const PARENT: usize = 1;
const FOLLOWER: usize = 2;
const ZONE: &str = "child.test.";
const KEY_FOLDER: &str = "wetink-state/keys/child.test";
const COPIED_FOLDER: &str = "copy/child.test";

const OFFLINE: &str = "ksk-store = 'offline'\n";

/// The TTL that [`zone_text`] gives all records.
const DATA_TTL: u64 = 60;
const DS_TTL: u64 = 120;

#[derive(Clone, Copy, PartialEq, Eq)]
enum KskPlace {
    Shared,
    Unshared,
    Token,
    Offline,
}

struct Run {
    world: World,
    ksk_place: KskPlace,
    signer: Option<OfflineSigner>,
    /// KSKs that the signer no longer uses.
    set_aside: Vec<OfflineKsk<'static>>,
    /// Signed, and not yet imported.
    responses: Vec<KsrFile>,
    key_ttl: u64,
    parent_is_awake: bool,
    copy_job_runs: bool,
    parent_serial: u32,
    /// What each server was last seen with.
    seen: [Option<Arc<Snapshot>>; 3],
    caches: Caches,
}

/// All that any resolver could hold.
#[derive(Default)]
struct Caches {
    ds: Versions<Vec<Vec<u8>>>,
    /// The published keys, and those that sign them.
    dnskeys: Versions<(Vec<Dnskey>, Vec<Dnskey>)>,
    /// The keys that sign the data.
    data: Versions<Vec<Dnskey>>,
}

/// Each version of an RRset, with the server that has it or else the time at which it expires.
#[derive(Default)]
struct Versions<T>(Vec<(T, Result<usize, Duration>)>);

pub fn run(seed: u64, planted: Option<PlantedFault>) -> Checked {
    run_with(seed, KskPlace::Shared, planted)
}

pub fn run_with_ksk_elsewhere(seed: u64, planted: Option<PlantedFault>) -> Checked {
    let places = [KskPlace::Unshared, KskPlace::Token, KskPlace::Offline, KskPlace::Offline];
    run_with(seed, places[seed as usize % places.len()], planted)
}

fn run_with(seed: u64, ksk_place: KskPlace, planted: Option<PlantedFault>) -> Checked {
    let mut run = Run::new(World::new(seed, 3, planted), ksk_place)?;
    for _ in 0..STEPS {
        run.step()?;
        let max_seconds = [1, 10, 100, 200][run.world.rng.usize(..4)];
        let pause = Duration::from_millis(run.world.rng.u64(..max_seconds * 1000));
        run.pass(pause)?;
    }
    run.finish()
}

impl Run {
    fn new(mut world: World, ksk_place: KskPlace) -> Result<Self, checks::Violation> {
        let key_ttl = [30, 90][world.rng.usize(..2)];
        let common =
            format!("dnskey-ttl = {key_ttl}\npropagation-delay = 5\nparent-ds-ttl = {DS_TTL}");
        let mut owner =
            format!("{common}\nsplit-keys = {}\nzsk-lifetime = 900\n", world.rng.u8(..4) > 0);
        if world.planted != Some(PlantedFault::NoResolvers) {
            owner += "resolvers = ['192.0.2.2']\n";
        }
        if world.planted != Some(PlantedFault::NoNameServers) {
            owner += "name-servers = ['192.0.2.3']\n";
        }
        owner += match ksk_place {
            KskPlace::Unshared => "share-ksk = false\n",
            KskPlace::Token => token::SETTINGS,
            KskPlace::Shared | KskPlace::Offline => "",
        };
        let follower = format!("{common}\nkeys = 'copy'\n");
        for (server, settings) in [(OWNER, owner), (FOLLOWER, follower)] {
            let server = &mut world.servers[server];
            server.settings = format!("{settings}[[zone]]\nname = '{ZONE}'\nfile = 'zone'\n");
            server.disk.put("zone", &zone_text(ZONE, 1, "300 30 1000", ""));
        }
        world.servers[PARENT].settings = "[[zone]]\nname = 'test'\nfile = 'zone'\n".to_owned();
        world.start(OWNER);
        world.run_for(Duration::from_secs(1));
        let mut run = Self {
            ksk_place,
            signer: (ksk_place == KskPlace::Offline).then(|| OfflineSigner::new(ZONE)),
            set_aside: Vec::new(),
            responses: Vec::new(),
            key_ttl,
            parent_is_awake: world.rng.u8(..4) > 0,
            copy_job_runs: true,
            parent_serial: 0,
            seen: [None, None, None],
            caches: Caches::default(),
            world,
        };
        run.write_parent_zone();
        run.copy_keys();
        run.world.start(PARENT);
        run.world.start(FOLLOWER);
        run.pass(Duration::from_secs(1))?;
        Ok(run)
    }

    fn step(&mut self) -> Checked {
        match self.world.rng.u8(..100) {
            0..48 if self.ksk_place == KskPlace::Offline => return self.use_offline_ksk(),
            0..10 if self.ksk_place == KskPlace::Token => {
                let is_gone = self.world.rng.bool();
                self.world.note(format_args!("the token is gone: {is_gone}"));
                self.world.servers[OWNER].token.set_gone(is_gone);
            }
            0..55 => self.command(),
            55..75 if self.parent_is_awake => self.update_parent(),
            55..75 => {}
            75..85 => {
                self.copy_job_runs = self.world.rng.u8(..3) > 0;
                self.world.note(format_args!("the copy job runs: {}", self.copy_job_runs));
            }
            85..97 => return self.restart(),
            // Bundles go by the clock, so all servers of such a zone need the right time.
            _ if self.ksk_place == KskPlace::Offline => {}
            _ => {
                let seconds = [-86400, 86400][self.world.rng.usize(..2)];
                self.world.note(format_args!("the owner's clock steps by {seconds}"));
                self.world.step_clock(OWNER, seconds);
            }
        }
        Ok(())
    }

    fn command(&mut self) {
        use RolloverChoice::{Algorithm, Insecure, Ksk, Zsk};
        let rng = &mut self.world.rng;
        let kind =
            rng.choice([None, Some(Zsk), Some(Ksk), Some(Ksk), Some(Algorithm), Some(Insecure)]);
        let kind = kind.flatten();
        let algorithms = vec![[13, 15][rng.usize(..2)]];
        let ds = checks::served(&self.world, PARENT, "test.")
            .and_then(|parent| RemoteRrset::ds_in(&parent, zone_name(ZONE).as_name()));
        let (name, command) = match self.world.rng.u8(..12) {
            0..4 => ("rollover", KeyCommand::Rollover { kind, algorithms }),
            4 | 5 => ("emergency", KeyCommand::Emergency { kind }),
            6 | 7 => ("cancel", KeyCommand::Cancel { kind }),
            8..11 => ("confirm", KeyCommand::Confirm { force: false }),
            _ => {
                let policy =
                    self.world.servers[OWNER].snapshot(ZONE).unwrap().data.config.policy.clone();
                let keys = generate::first_keys(zone_name(ZONE).as_name(), &policy.keys).unwrap();
                // Nothing can show that a parent without a DS is about to get one.
                let may_replace = ds.as_ref().is_some_and(|ds| !ds.records.is_empty())
                    && self.world.planted.is_none();
                let replace = may_replace && self.world.rng.bool();
                ("import", KeyCommand::Import { keys, replace, force: false })
            }
        };
        self.world.note(format_args!("keys {name} {kind:?}"));
        let ds = command.depends_on_ds().then(|| vec![ds]);
        let (reply, _) = oneshot::channel();
        self.world.handle(OWNER, Message::KeyCommand { zone: zone_name(ZONE), command, ds, reply });
    }

    fn use_offline_ksk(&mut self) -> Checked {
        let is_set = self.world.servers[OWNER].settings.starts_with(OFFLINE);
        let choice = self.world.rng.u8(..20);
        self.world.note(format_args!("offline step {choice}, with the setting: {is_set}"));
        match choice {
            _ if !is_set && choice < 5 => self.set_offline(true),
            _ if !is_set => self.execute(KeyCommand::Rollover {
                kind: Some(RolloverChoice::Ksk),
                algorithms: Vec::new(),
            }),
            0..13 => self.exchange_request(),
            13 | 14 => self.execute(KeyCommand::Emergency { kind: Some(RolloverChoice::Zsk) }),
            15 | 16 => self.signer.as_mut().unwrap().add_ksk(),
            17 | 18 => {
                let ksks = &mut self.signer.as_mut().unwrap().ksks;
                self.set_aside.extend(ksks.drain(..ksks.len() - 1));
            }
            _ => self.set_offline(false),
        }
        self.observe();
        self.validate()
    }

    fn set_offline(&mut self, is_offline: bool) {
        let settings = &mut self.world.servers[OWNER].settings;
        *settings =
            format!("{}{}", if is_offline { OFFLINE } else { "" }, settings.replace(OFFLINE, ""));
        self.world.reload(OWNER);
    }

    /// Has a request signed, and imports it or an earlier response.
    fn exchange_request(&mut self) {
        let signer = self.signer.as_ref().unwrap();
        self.responses.extend(signer.respond(&mut self.world, 3000));
        if !self.responses.is_empty() && self.world.rng.u8(..4) > 0 {
            let newest = self.responses.len() - 1;
            let index =
                if self.world.rng.u8(..4) > 0 { newest } else { self.world.rng.usize(..=newest) };
            signer.import(&mut self.world, self.responses.remove(index));
        }
    }

    fn execute(&mut self, command: KeyCommand) {
        let (reply, _) = oneshot::channel();
        self.world
            .handle(OWNER, Message::KeyCommand { zone: zone_name(ZONE), command, ds: None, reply });
    }

    fn owners_keys(&self) -> Option<Arc<Keyring>> {
        self.world.servers[OWNER].snapshot(ZONE)?.data.keys.clone()
    }

    fn update_parent(&mut self) {
        self.world.note("the parent takes what `keys ds` prints");
        self.write_parent_zone();
        self.world.reload(PARENT);
    }

    fn write_parent_zone(&mut self) {
        let Some(keys) = self.owners_keys() else { return };
        let mut records = "child NS ns.invalid.\n".to_owned();
        let mut with_ds = keys.keys_for_parent();
        // The server takes a response from an offline KSK only once that has a DS.
        let goes_offline = keys.state().is_some_and(|state| !state.has_offline_ksk())
            && self.world.servers[OWNER].settings.starts_with(OFFLINE)
            && with_ds.iter().any(|key| key.algorithm == 13);
        let signer = self.signer.as_ref().filter(|_| goes_offline);
        with_ds.extend(signer.iter().flat_map(|signer| &signer.ksks).map(|ksk| ksk.dnskey.clone()));
        for key in with_ds {
            let ds = key.ds_record(zone_name(ZONE).as_name());
            records += &ds.replace(" IN ", &format!(" {DS_TTL} IN "));
            records.push('\n');
        }
        self.parent_serial += 1;
        let text = zone_text("test.", self.parent_serial, "300 30 1000", &records);
        self.world.servers[PARENT].disk.put("zone", &text);
    }

    /// The owner may lose power in the middle of a command.
    fn restart(&mut self) -> Checked {
        let server = [OWNER, OWNER, FOLLOWER][self.world.rng.usize(..3)];
        if server == OWNER && self.world.rng.bool() {
            self.world.servers[OWNER].disk.stop_after(Some(self.world.rng.u32(..60)));
            self.command();
            self.world.run_for(Duration::from_millis(20));
        }
        let downtime = Duration::from_secs([0, 5, 400][self.world.rng.usize(..3)]);
        self.world.note(format_args!("server {server} loses power for {downtime:?}"));
        self.observe();
        self.world.crash(server, true);
        self.world.servers[server].disk.stop_after(None);
        self.observe();
        self.pass(downtime)?;
        if server == FOLLOWER {
            // An emergency may have gone on without it.
            self.copy_keys();
        }
        self.world.start(server);
        self.pass(Duration::from_millis(50))
    }

    /// Makes the follower's folder equal to the owner's, as `rsync --delete` does.
    fn copy_keys(&mut self) {
        let from = &self.world.servers[OWNER].disk;
        let to = &self.world.servers[FOLLOWER].disk;
        let target = Path::new(COPIED_FOLDER);
        atomic::create_dir(to, target).unwrap();
        let mut names = from.list_dir(Path::new(KEY_FOLDER)).unwrap();
        names.retain(|name| name != "archive" && !name.to_string_lossy().starts_with('.'));
        for name in &names {
            let text = from.read_text(&PathBuf::from(KEY_FOLDER).join(name)).unwrap().unwrap();
            let path = target.join(name);
            if to.read_text(&path).unwrap().as_ref() != Some(&text) {
                atomic::replace(to, &path, |file| file.write_all(text.as_bytes())).unwrap();
            }
        }
        for name in to.list_dir(target).unwrap().iter().filter(|name| !names.contains(name)) {
            to.remove_file(&target.join(name)).unwrap();
        }
        to.write_back();
    }

    /// Lets time pass, and validates after everything that happens in it.
    fn pass(&mut self, time: Duration) -> Checked {
        let end = self.world.now() + time;
        while self.world.now() < end {
            if self.copy_job_runs {
                self.copy_keys();
            }
            let until = end.min(self.world.now() + Duration::from_secs(2));
            while self.world.step(until) {
                if self.observe() {
                    self.validate()?;
                }
            }
            self.world.run_for(until - self.world.now());
        }
        Ok(())
    }

    /// Notes what each server serves, and says whether that may have changed.
    fn observe(&mut self) -> bool {
        let now = self.world.now();
        let after = |seconds| now + Duration::from_secs(seconds);
        let mut has_changed = false;
        for server in [OWNER, PARENT, FOLLOWER] {
            let snapshot =
                self.world.servers[server].snapshot(if server == PARENT { "test." } else { ZONE });
            let snapshot = snapshot.filter(|snapshot| snapshot.state == State::Serving);
            if snapshot.as_ref().map(Arc::as_ptr) == self.seen[server].as_ref().map(Arc::as_ptr) {
                continue;
            }
            let data = snapshot.as_ref().map(|snapshot| &snapshot.data);
            if server == PARENT {
                let ds = data
                    .and_then(|data| RemoteRrset::ds_in(data.zone()?, zone_name(ZONE).as_name()));
                has_changed |= self.caches.ds.serve(server, ds.map(|ds| ds.records), after(DS_TTL));
            } else {
                let set = data
                    .and_then(|data| Some(data.keys.as_ref()?.key_set(&data.config.policy.keys)));
                let public = |keys: &[Arc<SigningKey>]| {
                    keys.iter().map(|key| key.dnskey().clone()).collect()
                };
                let dnskeys = set.as_ref().map(|set| match &set.bundle {
                    Some(bundle) => (bundle.dnskeys().to_vec(), bundle.signers().to_vec()),
                    None => (set.published.clone(), public(&set.key_signers)),
                });
                let signers = set.as_ref().map(|set| public(&set.data_signers));
                has_changed |= self.caches.dnskeys.serve(server, dnskeys, after(self.key_ttl));
                has_changed |= self.caches.data.serve(server, signers, after(DATA_TTL));
            }
            self.seen[server] = snapshot;
        }
        has_changed
    }

    fn validate(&self) -> Checked {
        let now = self.world.now();
        let apex = zone_name(ZONE);
        let bogus = |why: &str| violated(&self.world, Invariant::Validation, why.to_owned());
        for ds in self.caches.ds.cached(now).filter(|ds| !ds.is_empty()) {
            for (published, signers) in self.caches.dnskeys.cached(now) {
                // The parent takes the DS records as wetink prints them, so each must lead to a signer.
                let has_signer =
                    |ds: &Vec<u8>| signers.iter().any(|key| key.ds(apex.as_name()) == *ds);
                // Only a KSK that comes from or goes offline has a DS before it signs.
                let has_standby = self.ksk_place == KskPlace::Offline && ds.iter().any(has_signer);
                if !has_standby && !ds.iter().all(has_signer) {
                    return bogus("a cached DS leads to no key that signs a cached DNSKEY RRset");
                }
                let is_trusted =
                    |signers: &Vec<Dnskey>| signers.iter().any(|key| published.contains(key));
                if !self.caches.data.cached(now).all(is_trusted) {
                    return bogus("cached data is signed by no key of a cached DNSKEY RRset");
                }
            }
        }
        Ok(())
    }

    /// Imports a response without the KSKs and the stolen ZSKs that are to go.
    fn tidy_up_offline_ksk(&mut self) {
        let keys = self.owners_keys().filter(|keys| keys.state().unwrap().has_offline_ksk());
        let (Some(keys), Some(signer)) = (keys, &mut self.signer) else { return };
        let staying = keys.staying_signers();
        signer.ksks.append(&mut self.set_aside);
        signer.ksks.retain(|ksk| staying.contains(&ksk.dnskey));
        if let Some(response) = signer.respond(&mut self.world, 800) {
            signer.import(&mut self.world, response);
        }
    }

    /// Once everybody does their part, every rollover must end, and the follower be in step.
    fn finish(mut self) -> Checked {
        self.copy_job_runs = true;
        self.world.servers[OWNER].token.set_gone(false);
        for round in 0..40 {
            if round % 10 == 0 {
                self.tidy_up_offline_ksk();
            }
            self.update_parent();
            self.pass(Duration::from_secs(100))?;
            let keys = self.owners_keys().unwrap();
            let followed = self.seen[FOLLOWER].as_ref().and_then(|seen| seen.data.keys.clone());
            let policy = &self.seen[OWNER].as_ref().unwrap().data.config.policy.keys;
            let published = |keys: &Keyring| keys.key_set(policy).published;
            if keys.rollovers().is_empty()
                && followed.is_some_and(|other| published(&other) == published(&keys))
            {
                return Ok(());
            }
            if keys.awaits_parent() && self.world.rng.u8(..4) == 0 {
                // A zone whose DS has never been seen goes insecure only when told to.
                self.execute(KeyCommand::Confirm { force: false });
            }
        }
        violated(&self.world, Invariant::Convergence, "a rollover does not end".to_owned())
    }
}

impl<T: PartialEq> Versions<T> {
    /// Notes that `server` has this version or none, and says whether that is a change.
    fn serve(&mut self, server: usize, version: Option<T>, expiry: Duration) -> bool {
        let present = self.0.iter_mut().find(|(_, place)| *place == Ok(server));
        if present.as_ref().map(|(present, _)| present) == version.as_ref() {
            return false;
        }
        if let Some((_, place)) = present {
            *place = Err(expiry);
        }
        self.0.extend(version.map(|version| (version, Ok(server))));
        true
    }

    fn cached(&self, now: Duration) -> impl Iterator<Item = &T> {
        let is_cached =
            move |place: &Result<usize, Duration>| place.err().is_none_or(|expiry| expiry > now);
        self.0.iter().filter(move |(_, place)| is_cached(place)).map(|(version, _)| version)
    }
}
