//! Single behaviours that depend on timers, with realistic times that take none.

use std::collections::BTreeMap;
use std::time::Duration;

use hickory_proto::rr::RecordType;
use tokio::sync::oneshot;
use wetink_core::keys::Phase;
use wetink_core::lifecycle::State;

use super::checks::{is_in_step, served};
use super::disk::DiskFault;
use super::network::{LinkFault, TCP_TIMEOUT, UDP_TIMEOUT};
use super::server::zone_name;
use super::workload::zone_text;
use super::world::{World, address_of};
use crate::keys::{KeyCommand, RolloverChoice};
use crate::zones::Message;

const ZONE: &str = "example.test.";
const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(86400);
const REFRESH: Duration = HOUR;
const RETRY: Duration = Duration::from_secs(600);
const EXPIRE: Duration = Duration::from_secs(7 * 86400);
/// The server that the tests look at. All before it are primaries.
const SECONDARY: usize = 2;

/// Two primaries and a secondary, which takes the zone from those in `primaries`.
fn fleet(primaries: &[usize], primary_settings: &str) -> World {
    let mut world = World::new(0, 3, None);
    for primary in 0..SECONDARY {
        world.servers[primary].settings = format!(
            "{primary_settings}\n[[zone]]\nname = '{ZONE}'\nfile = 'zone'\nallow-transfer = ['192.0.2.3']"
        );
        write_zone(&world, primary, 10);
        world.start(primary);
    }
    let primaries: Vec<_> =
        primaries.iter().map(|&primary| address_of(primary).to_string()).collect();
    world.servers[SECONDARY].settings =
        format!("[[zone]]\nname = '{ZONE}'\ngenerate-keys = true\nprimaries = {primaries:?}");
    world.run_for(SECOND);
    world.start(SECONDARY);
    world.run_for(SECOND);
    assert_eq!(serial(&world), Some(10));
    world
}

fn write_zone(world: &World, server: usize, serial: u32) {
    let timers = [REFRESH, RETRY, EXPIRE].map(|time| time.as_secs().to_string()).join(" ");
    world.servers[server]
        .disk
        .put("zone", &zone_text(ZONE, serial, &timers, &format!("www TXT {serial}")));
}

fn edit(world: &mut World, server: usize, serial: u32) {
    write_zone(world, server, serial);
    world.reload(server);
}

fn serial(world: &World) -> Option<u32> {
    served(world, SECONDARY, ZONE).map(|zone| zone.soa().serial)
}

fn state(world: &World) -> State {
    world.servers[SECONDARY].snapshot(ZONE).unwrap().state
}

fn problem(world: &World) -> String {
    world.servers[SECONDARY].snapshot(ZONE).unwrap().problem().unwrap_or_default()
}

/// How long it takes until `holds`, which must be less than a month.
#[track_caller]
fn time_until(world: &mut World, mut holds: impl FnMut(&World) -> bool) -> Duration {
    let start = world.now();
    assert!(world.run_until(30 * DAY, |world| holds(world)), "it never happens");
    world.now() - start
}

#[track_caller]
fn assert_between(time: Duration, min: Duration, max: Duration) {
    assert!((min..=max).contains(&time), "{time:?} is not between {min:?} and {max:?}");
}

/// The times at which requests have been sent to a server since `start`.
fn requests_to(world: &World, server: usize, start: Duration) -> Vec<Duration> {
    let sent =
        world.network.sent.iter().filter(|&&(time, to)| time >= start && to == address_of(server));
    sent.map(|&(time, _)| time).collect()
}

#[test]
fn without_notify_the_refresh_timer_finds_a_change() {
    let mut world = fleet(&[0], "");
    edit(&mut world, 0, 11);
    let time = time_until(&mut world, |world| serial(world) == Some(11));
    assert_between(time, REFRESH.mul_f32(0.89), REFRESH);
}

#[test]
fn failed_checks_back_off_up_to_the_retry_time() {
    let mut world = fleet(&[0], "");
    world.crash(0, false);
    let start = world.now();
    world.run_for(3 * HOUR);
    let times = requests_to(&world, 0, start);
    assert!(times.len() > 12 && problem(&world).contains("does not answer"));
    for (failures, pair) in times.windows(2).enumerate() {
        let pause = (SECOND * 2u32.pow(failures as u32)).min(RETRY);
        assert_between(pair[1] - pair[0] - UDP_TIMEOUT, pause.mul_f32(0.89), pause);
    }
}

#[test]
fn a_zone_expires_across_a_restart_and_comes_back_with_its_primary() {
    let mut world = fleet(&[0], "");
    // The refreshes of a day are stored, though the zone has not changed.
    world.run_for(DAY);
    world.crash(0, false);
    world.crash(SECONDARY, false);
    world.run_for(2 * DAY);
    world.start(SECONDARY);
    let time = time_until(&mut world, |world| state(world) == State::Expired);
    assert_between(time, EXPIRE - 2 * DAY - REFRESH, EXPIRE - 2 * DAY + SECOND);
    assert!(!world.answers_for(SECONDARY, ZONE));

    world.start(0);
    let time = time_until(&mut world, |world| serial(world) == Some(10));
    assert_between(time, Duration::ZERO, RETRY + UDP_TIMEOUT);
}

#[test]
fn a_lower_serial_is_taken_only_once_the_copy_has_expired() {
    let mut world = fleet(&[0], "");
    edit(&mut world, 0, 5);
    world.run_for(DAY);
    assert!(problem(&world).contains("its serial 5 is behind 10"));
    let time = time_until(&mut world, |world| serial(world) == Some(5));
    assert_between(time, EXPIRE - DAY - SECOND * 2, EXPIRE - DAY + SECOND * 2);
    world.crash(0, false);
    world.crash(SECONDARY, true);
    world.start(SECONDARY);
    world.run_for(SECOND);
    assert_eq!(serial(&world), Some(5));
}

#[test]
fn a_step_of_the_clock_has_the_primary_asked_and_expires_nothing() {
    let mut world = fleet(&[0], "");
    edit(&mut world, 0, 11);
    world.run_for(SECOND);
    world.step_clock(SECONDARY, 30 * 86400);
    assert!(!world.run_until(SECOND, |world| serial(world).is_none()));
    assert_eq!(serial(&world), Some(11));
    assert!(!world.run_until(2 * DAY, |world| serial(world).is_none()));
}

#[test]
fn a_step_past_the_expire_time_does_expire_a_zone_whose_primary_is_gone() {
    let mut world = fleet(&[0], "");
    world.crash(0, false);
    world.step_clock(SECONDARY, 30 * 86400);
    let time = time_until(&mut world, |world| state(world) == State::Expired);
    assert_between(time, UDP_TIMEOUT, MINUTE);
}

#[test]
fn a_step_back_does_not_lengthen_a_copys_life() {
    let mut world = fleet(&[0], "");
    world.crash(0, false);
    world.step_clock(SECONDARY, -30 * 86400);
    let time = time_until(&mut world, |world| state(world) == State::Expired);
    assert_between(time, EXPIRE - SECOND * 2, EXPIRE + SECOND);
}

#[test]
fn a_silent_primary_delays_no_change_from_another() {
    let mut world = fleet(&[0, 1], "notify = ['192.0.2.3']");
    world.network.set_fault(0, SECONDARY, Some(LinkFault::Silent));
    for new in 11..15 {
        edit(&mut world, 1, new);
        let time = time_until(&mut world, |world| serial(world) == Some(new));
        assert_between(time, Duration::ZERO, Duration::from_millis(200));
    }
}

#[test]
fn a_stalling_primary_delays_only_the_first_change() {
    let mut world = fleet(&[0, 1], "notify = ['192.0.2.3']");
    world.network.set_fault(0, SECONDARY, Some(LinkFault::Stalling));
    edit(&mut world, 0, 11);
    world.run_for(SECOND);
    edit(&mut world, 1, 11);
    let time = time_until(&mut world, |world| serial(world) == Some(11));
    assert_between(time, TCP_TIMEOUT - SECOND * 2, TCP_TIMEOUT);
    for new in 12..30 {
        edit(&mut world, 0, new);
        edit(&mut world, 1, new);
        let time = time_until(&mut world, |world| serial(world) == Some(new));
        assert_between(time, Duration::ZERO, Duration::from_millis(300));
    }
}

#[test]
fn a_stale_primary_does_not_hide_that_a_newer_version_fails_to_arrive() {
    let mut world = fleet(&[0, 1], "notify = ['192.0.2.3']");
    world.network.set_fault(1, SECONDARY, Some(LinkFault::Stalling));
    edit(&mut world, 1, 11);
    time_until(&mut world, |world| problem(world).contains("the transfer failed"));
    assert!(!world.run_until(HOUR, |world| problem(world).is_empty()));
    world.network.clear_faults();
    let time = time_until(&mut world, |world| serial(world) == Some(11));
    assert_between(time, Duration::ZERO, RETRY + 2 * TCP_TIMEOUT);
    world.run_for(SECOND);
    assert_eq!(problem(&world), "");
}

#[test]
fn notify_is_sent_again_to_a_secondary_that_has_missed_it() {
    let mut world = fleet(&[0], "notify = ['192.0.2.3']");
    world.run_for(10 * MINUTE);
    world.network.set_fault(0, SECONDARY, Some(LinkFault::Silent));
    edit(&mut world, 0, 11);
    world.run_for(MINUTE);
    world.network.clear_faults();
    let time = time_until(&mut world, |world| is_in_step(world, SECONDARY, ZONE));
    assert_between(time, Duration::ZERO, MINUTE);
}

#[test]
fn a_silent_primary_of_many_zones_is_remembered_and_only_probed() {
    let mut world = World::new(0, 2, None);
    let zone = |index| format!("[[zone]]\nname = 'zone{index}.test'\nprimaries = ['192.0.2.1']\n");
    world.servers[1].settings = (0..200).map(zone).collect();
    world.start(1);
    // One zone's query is kept back as the first probe.
    world.run_for(2 * UDP_TIMEOUT + SECOND);
    let says_why = |problem: String| problem.contains("does not answer");
    assert!(world.servers[1].snapshots().iter().all(|zone| zone.problem().is_some_and(says_why)));
    let start = world.now();
    world.run_for(10 * MINUTE);
    let probes = requests_to(&world, 0, start).len();
    assert!((10..=210).contains(&probes), "{probes} requests in ten minutes");
}

#[test]
fn a_zone_that_a_disk_error_has_kept_from_loading_loads_by_itself() {
    let mut world = fleet(&[0], "");
    world.crash(0, false);
    world.servers[0].disk.set_fault(Some(DiskFault {
        path_part: "zone",
        failure_rate: 100,
        delay: Duration::ZERO,
    }));
    world.start(0);
    world.run_for(HOUR);
    assert!(!world.answers_for(0, ZONE));
    world.servers[0].disk.set_fault(None);
    assert!(world.run_until(MINUTE + SECOND, |world| world.answers_for(0, ZONE)));
}

#[test]
fn a_primary_that_ignores_many_zones_still_refreshes_the_one_that_it_serves() {
    let mut world = fleet(&[0], "");
    world.network.drops_refusals = true;
    for index in 0..200 {
        world.servers[SECONDARY].settings +=
            &format!("\n[[zone]]\nname = 'zone{index}.test'\nprimaries = ['192.0.2.1']");
    }
    world.reload(SECONDARY);
    world.run_for(MINUTE);
    for new in 11..14 {
        edit(&mut world, 0, new);
        let time = time_until(&mut world, |world| serial(world) == Some(new));
        assert_between(time, Duration::ZERO, REFRESH + UDP_TIMEOUT);
    }
}

fn phase(world: &World) -> Option<Phase> {
    Some(world.servers[0].snapshot(ZONE)?.data.keys.as_ref()?.rollovers().first()?.phase)
}

fn roll_zsk(world: &mut World) {
    let command = KeyCommand::Rollover { kind: Some(RolloverChoice::Zsk), algorithms: Vec::new() };
    let (reply, mut result) = oneshot::channel();
    world.handle(0, Message::KeyCommand { zone: zone_name(ZONE), command, ds: None, reply });
    world.run_for(SECOND);
    result.try_recv().unwrap().unwrap();
}

#[test]
fn a_rollover_waits_for_the_ttls_whatever_the_clock_and_the_process_do() {
    const PROPAGATION: Duration = Duration::from_secs(300);
    let mut world = fleet(&[0], "split-keys = true");
    roll_zsk(&mut world);
    let start = world.now();
    assert_eq!(world.ask(0, ZONE, RecordType::DNSKEY).unwrap().answers.len(), 3);
    world.run_for(10 * MINUTE);
    world.step_clock(0, 30 * 86400);
    world.run_for(10 * MINUTE);
    world.crash(0, true);
    world.start(0);
    time_until(&mut world, |world| phase(world) == Some(Phase::Drain));
    assert_between(
        world.now() - start,
        HOUR + PROPAGATION - SECOND,
        HOUR + PROPAGATION + SECOND * 2,
    );
    // The zone's largest TTL is a minute.
    let time = time_until(&mut world, |world| phase(world).is_none());
    assert_between(time, MINUTE + PROPAGATION, MINUTE + PROPAGATION + SECOND * 2);
    assert_eq!(world.ask(0, ZONE, RecordType::DNSKEY).unwrap().answers.len(), 2);
}

#[test]
fn crashes_throughout_a_rollover_skip_no_wait() {
    let mut world = fleet(&[0], "split-keys = true\ndnskey-ttl = 60\npropagation-delay = 0");
    let start = world.now();
    roll_zsk(&mut world);
    let mut last_seen = BTreeMap::new();
    while let Some(phase) = phase(&world) {
        assert!(world.now() < start + HOUR, "the rollover is stuck");
        last_seen.insert(phase, world.now());
        world.crash(0, true);
        world.start(0);
        world.run_for(SECOND);
    }
    // Both the DNSKEY RRset and the data have a TTL of a minute.
    assert_between(last_seen[&Phase::Publish] - start, MINUTE - SECOND, MINUTE + SECOND * 2);
    assert_between(world.now() - last_seen[&Phase::Publish], MINUTE, MINUTE + SECOND * 4);
}

#[test]
fn a_zsk_rolls_at_the_end_of_its_lifetime() {
    let mut world = fleet(&[0], "split-keys = true\nzsk-lifetime = '20d'");
    for _ in 0..2 {
        time_until(&mut world, |world| phase(world).is_none());
        time_until(&mut world, |world| phase(world) == Some(Phase::Publish));
    }
    assert_between(world.now(), 40 * DAY - SECOND, 40 * DAY + SECOND);
}
