//! Weeks in the life of a zone whose key RRsets are signed ahead of time.

use std::time::Duration;

use super::offline_signer::{OfflineSigner, VALIDITY};
use super::token;
use super::workload::zone_text;
use super::world::World;
use crate::clock::Clock;
use crate::keys::report::KeysReport;

const ZONE: &str = "child.test.";
const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(86_400);
const MOMENT: Duration = Duration::from_secs(1);

fn start(settings: &str) -> World {
    let mut world = World::new(0, 1, None);
    world.servers[0].settings = format!("{settings}[[zone]]\nname = '{ZONE}'\nfile = 'zone'\n");
    world.servers[0].disk.put("zone", &zone_text(ZONE, 1, "300 30 1000", ""));
    world.start(0);
    world.run_for(MOMENT);
    world
}

/// The seconds for which the DNSKEY RRset's signature is still valid.
fn validity_left(world: &World) -> i64 {
    let server = &world.servers[0];
    let snapshot = server.snapshot(ZONE).unwrap();
    let bundle = snapshot.data.keys.as_ref().unwrap().bundle().unwrap();
    bundle.validity().end.cast_signed() - server.clock.now().unix().cast_signed()
}

fn report(world: &World) -> (KeysReport, String) {
    let snapshot = world.servers[0].snapshot(ZONE).unwrap();
    let report = snapshot.data.key_situation().unwrap().report(world.servers[0].clock.now().unix());
    (report, snapshot.problem().unwrap_or_default())
}

#[test]
fn a_token_can_be_gone_for_most_of_the_validity_and_a_restart_and_a_rollover_then_goes_on() {
    // These hours stand for the days of the defaults.
    let times = "signature-validity = '14h'\nzsk-lifetime = '23h'\ndnskey-ttl = 60\n";
    let mut world = start(&format!("{}{times}", token::SETTINGS));
    for _ in 0..20 {
        world.run_for(HOUR);
        assert!(validity_left(&world) > 12 * 3600);
    }
    let zsk = report(&world).0.keys.into_iter().find(|key| key.role == "ZSK").unwrap().tag;

    world.servers[0].token.set_gone(true);
    world.run_for(5 * HOUR);
    world.crash(0, true);
    world.start(0);
    world.run_for(5 * HOUR);
    assert!(world.answers_for(0, ZONE) && validity_left(&world) > 0);
    let (waiting, error) = report(&world);
    assert!(error.contains("the token is gone"), "{error}");
    assert_eq!(waiting.waiting[0].reason.name(), "ksk-signature");
    assert!(waiting.action.unwrap().contains("expires in"));

    world.servers[0].token.set_gone(false);
    world.run_for(HOUR);
    let (done, error) = report(&world);
    assert_eq!((error.as_str(), done.action, done.keys.len()), ("", None, 2));
    assert!(done.keys.iter().all(|key| key.tag != zsk) && validity_left(&world) > 12 * 3600);
}

#[test]
fn the_end_of_the_last_bundle_is_announced_four_weeks_ahead_and_a_new_response_mends_it() {
    let mut world = start("ksk-store = 'offline'\nzsk-lifetime = '30d'\n");
    assert!(!world.answers_for(0, ZONE));
    let signer = OfflineSigner::new(ZONE);
    let response = signer.respond(&mut world, 70 * 86_400).unwrap();
    signer.import(&mut world, response);

    let days = 70 + VALIDITY / 86_400;
    for day in 1..days {
        world.run_for(DAY);
        let (report, error) = report(&world);
        assert!(validity_left(&world) > 3600 && error.is_empty(), "day {day}: {error}");
        assert_eq!(report.action.is_some(), days - day <= 28, "day {day}");
    }
    world.run_for(2 * DAY);
    assert!(report(&world).1.contains("THE ZONE IS BOGUS") && world.answers_for(0, ZONE));

    let response = signer.respond(&mut world, 70 * 86_400).unwrap();
    signer.import(&mut world, response);
    assert!(validity_left(&world) > 0 && report(&world).1.is_empty());
}
