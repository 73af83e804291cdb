//! Real rollovers, with TTLs of seconds.

use std::time::{Duration, Instant};
use std::{fs, thread};

use crate::support::ResponseCode::{NXDomain, NoError};
use crate::support::keys::*;
use crate::support::{RecordType::*, *};

const TTL: u32 = 2;
const SHORT_WAITS: &str =
    "dnskey-ttl = 2\npropagation-delay = 0\nparent-ds-ttl = 2\nds-check-interval = 1";
/// Longer than any phase that does not wait for the parent.
const A_WHILE: Duration = Duration::from_secs(TTL as u64 + 2);

fn start(settings: &str) -> Server {
    Server::start(&zone_folder(&format!("{SHORT_WAITS}\n{settings}"), TTL), CONFIG)
}

fn phase(server: &Server) -> Option<String> {
    report(&server.folder)["rollover"].as_str().map(str::to_owned)
}

fn archived(server: &Server) -> Tags {
    let files = fs::read_dir(server.folder.path(STORE).join("archive")).into_iter().flatten();
    let names = files.map(|file| file.unwrap().file_name().into_string().unwrap());
    names.filter_map(|name| name.strip_suffix(".private").map(tag_of)).collect()
}

/// The zone, its parent, and a resolver that trusts only the parent's key. The zone's server asks
/// that resolver for the DS.
struct Family {
    child: Server,
    parent: Server,
    resolver: Unbound,
}

impl Family {
    fn start(settings: &str) -> Self {
        let mut child = start(settings);
        let mut parent = Server::with_zones(&[("test", "")]);
        delegate(&mut parent, &child.ds());
        let stubs = [("test", parent.address), ("example.test", child.address)];
        let resolver = Unbound::start(&parent.ds(), &stubs);
        let settings = child.folder.read("wetink.toml");
        let resolvers = format!("resolvers = ['{}']\n", resolver.client().0);
        child.folder.write("wetink.toml", resolvers + &settings);
        child.reload().unwrap();
        Self { child, parent, resolver }
    }

    /// Whether data and a new denial are both authenticated. Neither may fail.
    fn is_secure(&self) -> bool {
        let missing = format!("n{}.{APEX}", query(APEX, A).id);
        let verdicts =
            [("www.example.test.", NoError), (&missing, NXDomain)].map(|(name, code)| {
                let reply = self.resolver.client().tcp(&query(name, A));
                assert_eq!(reply.response_code, code, "{name}");
                reply.authentic_data
            });
        verdicts == [true; 2]
    }

    fn stays_secure_until(&self, what: &str, mut holds: impl FnMut() -> bool) {
        wait_until(what, || {
            assert!(self.is_secure(), "not authenticated before {what}");
            thread::sleep(Duration::from_millis(100));
            holds()
        });
    }

    fn stays_secure_for_a_while(&self) {
        let start = Instant::now();
        self.stays_secure_until("caches expire", || start.elapsed() > A_WHILE);
    }

    /// Starts a rollover, and checks that it stops to wait for the parent's DS.
    fn roll_up_to_parent(&self, what: &str) {
        assert!(self.is_secure());
        keys(&self.child.folder, &format!("rollover {what}")).success();
        self.stays_secure_until("the CDS", || !self.child.client().lookup(APEX, CDS).is_empty());
        self.stays_secure_for_a_while();
        assert_eq!(phase(&self.child).as_deref(), Some("parent"));
    }

    fn finishes_without(&self, old: &Tags) {
        self.stays_secure_until("the old keys are archived", || archived(&self.child) == *old);
        self.stays_secure_for_a_while();
        assert_eq!(phase(&self.child), None);
        assert!(published(self.child.client()).is_disjoint(old));
        assert!(self.child.client().lookup(APEX, CDS).is_empty());
    }

    /// The data of a record at the zone's apex, in capitals and without spaces.
    fn dig(&self, rtype: &str) -> String {
        squeeze(&dig(self.resolver.client().0, &format!("+short {APEX} {rtype}")))
    }
}

fn squeeze(text: &str) -> String {
    text.to_uppercase().split_whitespace().collect()
}

fn delegate(parent: &mut Server, ds: &str) {
    let records = format!("example NS ns.invalid.\n{ds}");
    parent.folder.write("test.zone", zone_with_ttl("test.", TTL, &records));
    parent.reload().unwrap();
}

#[test]
#[ignore = "needs unbound"]
fn a_zsk_rollover_stays_authenticated() {
    let family = Family::start("split-keys = true");
    let old = signers(family.child.client(), SOA);
    let ds = family.child.ds();
    assert!(family.is_secure());
    keys(&family.child.folder, "rollover zsk").success();
    family.finishes_without(&old);
    assert_eq!(family.child.ds(), ds);
}

#[test]
#[ignore = "needs unbound and dig"]
fn a_ksk_rollover_goes_on_once_the_resolver_shows_the_new_ds() {
    let mut family = Family::start("split-keys = true");
    let old = signers(family.child.client(), DNSKEY);
    family.roll_up_to_parent("ksk");
    let ds = family.child.ds();
    let cdnskey = family.dig("CDNSKEY");
    assert_eq!(family.dig("CDS"), squeeze(ds.split_once(" DS ").unwrap().1));
    assert!(cdnskey.starts_with("257313") && family.dig("DNSKEY").contains(&cdnskey));
    // RFC 7344 §4.1: a key that the parent already trusts must sign the request.
    assert!(signers(family.child.client(), CDS).is_superset(&old));
    delegate(&mut family.parent, &ds);
    family.finishes_without(&old);
}

#[test]
#[ignore = "needs unbound"]
fn an_algorithm_rollover_stays_authenticated() {
    let mut family = Family::start("");
    let old = published(family.child.client());
    family.roll_up_to_parent("--algorithm ED25519");
    assert_eq!(signers(family.child.client(), SOA).len(), 2);
    assert_contains(&family.child.ds(), &[" 15 2 "]);
    delegate(&mut family.parent, &family.child.ds());
    family.finishes_without(&old);
}

#[test]
#[ignore = "needs unbound and dig"]
fn going_insecure_waits_for_the_ds_to_go_and_is_never_bogus() {
    let mut family = Family::start("");
    let old = published(family.child.client());
    family.roll_up_to_parent("insecure");
    // RFC 8078 §4.
    assert_eq!([family.dig("CDS"), family.dig("CDNSKEY")], ["00000", "030AA=="]);
    delegate(&mut family.parent, "");
    wait_until("an unsigned zone", || {
        !family.is_secure() && signers(family.child.client(), SOA).is_empty()
    });
    family.child.restart();
    assert_eq!((published(family.child.client()), archived(&family.child)), (Tags::new(), old));
    assert!(!family.is_secure());
}

#[test]
#[ignore = "needs unbound"]
fn a_ds_that_matches_no_key_is_a_loud_warning() {
    let mut family = Family::start("");
    let ours = family.child.ds();
    let stray = start("").ds();
    delegate(&mut family.parent, &format!("{ours}{stray}"));
    family.child.process.wait_for_log("a DS that matches none of the zone's keys", 1);
    assert!(!family.child.log().contains("BOGUS"));
    delegate(&mut family.parent, &stray);
    family.child.process.wait_for_log("THE ZONE IS BOGUS", 1);
}

#[test]
fn without_resolvers_a_rollover_waits_for_the_operator() {
    let server = start("");
    let old = published(server.client());
    let old_ds = server.ds();
    keys(&server.folder, "rollover").success();
    wait_until("the parent's turn", || phase(&server).as_deref() == Some("parent"));
    let action = report(&server.folder)["action"].to_string();
    assert_ne!(server.ds(), old_ds);
    assert_contains(&action, &[server.ds().trim(), "wetink keys confirm"]);
    keys(&server.folder, "confirm").success();
    wait_until("the old key to go", || published(server.client()).is_disjoint(&old));
    assert_eq!(archived(&server), old);
}

#[test]
fn the_schedule_rolls_the_zsk_and_nothing_that_needs_the_parent() {
    let [split, combined] =
        [true, false].map(|split| start(&format!("zsk-lifetime = 3\nsplit-keys = {split}")));
    let before = [split.ds(), combined.ds()];
    wait_until("a retired ZSK", || !archived(&split).is_empty());
    assert_eq!([split.ds(), combined.ds()], before);
    for server in [&split, &combined] {
        assert_eq!(signers(server.client(), DNSKEY).len(), 1);
        assert!(server.client().lookup(APEX, CDS).is_empty());
    }
    assert!(report(&combined.folder)["keys"][0]["next_event"].is_null());
}
