//! Zones with TTLs of seconds, their parent, and a resolver that validates them.

use std::time::{Duration, Instant};
use std::{fs, thread};

use crate::support::ResponseCode::{NXDomain, NoError};
use crate::support::keys::*;
use crate::support::{RecordType::*, *};

pub const TTL: u32 = 2;
pub const SHORT_WAITS: &str =
    "dnskey-ttl = 2\npropagation-delay = 0\nparent-ds-ttl = 2\nds-check-interval = 1";
/// Longer than any phase that does not wait for the parent.
pub const A_WHILE: Duration = Duration::from_secs(TTL as u64 + 2);

pub fn start(settings: &str) -> Server {
    Server::start(&zone_folder(&format!("{SHORT_WAITS}\n{settings}"), TTL), CONFIG)
}

pub fn phase(server: &Server) -> Option<String> {
    report(&server.folder)["rollover"].as_str().map(str::to_owned)
}

pub fn archived(server: &Server) -> Tags {
    let files = fs::read_dir(server.folder.path(STORE).join("archive")).into_iter().flatten();
    let names = files.map(|file| file.unwrap().file_name().into_string().unwrap());
    names.filter_map(|name| name.strip_suffix(".private").map(tag_of)).collect()
}

/// The zone, its parent, and a resolver that trusts only the parent's key. The zone's server asks
/// that resolver for the DS.
pub struct Family {
    pub child: Server,
    pub parent: Server,
    pub resolver: Unbound,
}

impl Family {
    pub fn start(settings: &str) -> Self {
        Self::around(start(settings))
    }

    pub fn around(mut child: Server) -> Self {
        let mut parent = Server::with_zones(&[("test", "")]);
        delegate(&mut parent, &child.ds());
        let stubs = [("test", parent.address), ("example.test", child.address)];
        let resolver = Unbound::start(&parent.ds(), &stubs);
        add_settings(&mut child, &format!("resolvers = ['{}']", resolver.client().0));
        Self { child, parent, resolver }
    }

    /// Whether data and a new denial are both authenticated. Neither may fail.
    pub fn is_secure(&self) -> bool {
        let missing = format!("n{}.{APEX}", query(APEX, A).id);
        let verdicts =
            [("www.example.test.", NoError), (&missing, NXDomain)].map(|(name, code)| {
                let reply = self.resolver.client().tcp(&query(name, A));
                assert_eq!(reply.response_code, code, "{name}");
                reply.authentic_data
            });
        verdicts == [true; 2]
    }

    pub fn stays_secure_until(&self, what: &str, mut holds: impl FnMut() -> bool) {
        wait_until(what, || {
            assert!(self.is_secure(), "not authenticated before {what}");
            thread::sleep(Duration::from_millis(100));
            holds()
        });
    }

    /// Checks that the zone stays secure until something holds, while the parent takes each DS that `keys ds` prints.
    pub fn follow_until(&mut self, what: &str, holds: impl Fn(&Server) -> bool) {
        wait_until(what, || {
            assert!(self.is_secure(), "not authenticated before {what}");
            if holds(&self.child) {
                return true;
            }
            let ds = self.child.ds();
            if !self.parent.folder.read("test.zone").contains(&ds) {
                delegate(&mut self.parent, &ds);
            }
            thread::sleep(Duration::from_millis(100));
            false
        });
    }

    pub fn stays_secure_for_a_while(&self) {
        let start = Instant::now();
        self.stays_secure_until("caches expire", || start.elapsed() > A_WHILE);
    }

    /// Starts a rollover, and checks that it stops to wait for the parent's DS.
    pub fn roll_up_to_parent(&self, what: &str) {
        assert!(self.is_secure());
        keys(&self.child.folder, &format!("rollover {what}")).success();
        self.stays_secure_until("the CDS", || !self.child.client().lookup(APEX, CDS).is_empty());
        self.stays_secure_for_a_while();
        assert_eq!(phase(&self.child).as_deref(), Some("parent"));
    }

    pub fn finishes_without(&self, old: &Tags) {
        self.stays_secure_until("the old keys are archived", || archived(&self.child) == *old);
        self.stays_secure_for_a_while();
        assert_eq!(phase(&self.child), None);
        assert!(published(self.child.client()).is_disjoint(old));
        assert!(self.child.client().lookup(APEX, CDS).is_empty());
    }

    /// The data of a record at the zone's apex, in capitals and without spaces.
    pub fn dig(&self, rtype: &str) -> String {
        squeeze(&dig(self.resolver.client().0, &format!("+short {APEX} {rtype}")))
    }
}

pub fn squeeze(text: &str) -> String {
    text.to_uppercase().split_whitespace().collect()
}

pub fn delegate(parent: &mut Server, ds: &str) {
    let records = format!("example NS ns.invalid.\n{ds}");
    parent.folder.write("test.zone", zone_with_ttl("test.", TTL, &records));
    parent.reload().unwrap();
}

/// A parent that the zone's server asks directly, as if it were a resolver without a cache.
pub struct Parent(pub Server);

impl Parent {
    pub fn start() -> Self {
        let mut parent = Self(Server::with_zones(&[("test", "")]));
        parent.set_ds("");
        parent
    }

    pub fn as_resolver(&self) -> String {
        format!("resolvers = ['{}']", self.0.address)
    }

    pub fn set_ds(&mut self, ds: &str) {
        delegate(&mut self.0, ds);
    }

    /// Waits until `child` has seen a DS that matches.
    pub fn secure(&mut self, child: &Server) {
        self.set_ds(&child.ds());
        wait_for_ds_status(child, "matches");
    }
}

#[track_caller]
pub fn wait_for_ds_status(server: &Server, status: &str) {
    wait_until(&format!("the DS status {status}"), || server.zone_status(APEX)["ds"] == status);
}

#[track_caller]
pub fn wait_for_phase(server: &Server, wanted: Option<&str>) {
    wait_until(&format!("the phase {wanted:?}"), || phase(server).as_deref() == wanted);
}

/// Asserts that something holds for longer than any wait lasts.
#[track_caller]
pub fn assert_lasts(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while start.elapsed() < 2 * A_WHILE {
        assert!(holds(), "{what} did not last");
        thread::sleep(Duration::from_millis(200));
    }
}

/// Puts settings before those that the server has, and reloads it.
pub fn add_settings(server: &mut Server, settings: &str) {
    let present = server.folder.read("wetink.toml");
    server.folder.write("wetink.toml", format!("{settings}\n{present}"));
    server.reload().unwrap();
}

/// Replaces text in the server's settings, and reloads it.
pub fn change_settings(server: &mut Server, from: &str, to: &str) {
    let present = server.folder.read("wetink.toml");
    assert_contains(&present, &[from]);
    server.folder.write("wetink.toml", present.replace(from, to));
    server.reload().unwrap();
}

/// The tags of the keys whose private halves are in or below a folder.
pub fn private_keys(folder: &Folder, path: &str) -> Tags {
    let files = folder.files_in(path).into_keys();
    files.filter_map(|file| file.to_str()?.strip_suffix(".private").map(tag_of)).collect()
}

/// Asserts that `delv` validates a denial with nothing but this DS.
#[track_caller]
pub fn assert_validates(server: &Server, ds: &str) {
    let printed = delv(server.address, ds, &format!("missing.{APEX}"));
    assert_contains(&printed, &["negative response, fully validated"]);
}
