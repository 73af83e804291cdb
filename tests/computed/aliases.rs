//! ALIAS records, with targets outside the server and in its other zones.

use serde_json::Value;

use super::{replace_in_settings, serve, wait_for_addresses};
use crate::support::RecordType::{A, AAAA, MX};
use crate::support::ResponseCode::{NoError, Refused, ServFail};
use crate::support::updates::{CONFIG, FROM_LOOPBACK, ZONE, change, dump, served, update};
use crate::support::*;

/// The data of an ALIAS for `lb.far.test.`, in hex.
pub const FAR_TARGET: &str = "026c6203666172047465737400";

/// A server for `far.test`, whose denials last a second. It can stand in for a resolver.
pub fn far_server(records: &str) -> Server {
    let server = Server::with_zones(&[("far.test", "")]);
    set_far_records(&server, records);
    server
}

pub fn set_far_records(far: &Server, records: &str) {
    far.folder.write("far.test.zone", zone("far.test", records).replace("2w 5m", "2w 1"));
    far.command("reload").success();
}

pub fn alias_status(server: &Server) -> Value {
    server.zone_status(ZONE)["aliases"][0].clone()
}

#[track_caller]
pub fn wait_for_error(server: &Server, part: &str) {
    wait_until(part, || {
        alias_status(server)["error"].as_str().is_some_and(|error| error.contains(part))
    });
}

#[test]
#[ignore = "needs delv and unbound"]
fn a_validator_follows_a_target_that_changes_gains_a_family_and_fails() {
    let far = far_server("lb 1 CNAME host\nhost 300 A 192.0.2.1");
    let resolver = Unbound::start(&far.ds(), &[("far.test", far.address)]);
    let http = Http::new();
    let folder = super::folder(
        &format!("alias-resolvers = '{}'\n{}", resolver.client().0, http.settings()),
        "",
        "",
    );
    folder.write(
        "example.test.zone",
        zone(ZONE, "@ 300 ALIAS lb.far.test.").replace("2w 5m", "2w 1"),
    );
    let mut server = Server::start(&folder, CONFIG);
    wait_until("both families", || alias_status(&server)["resolved"] == true);
    let validator = Unbound::start(&server.ds(), &[(ZONE, server.address)]);
    let wait_for_data = |rtype, expected: &[&str]| {
        wait_until(&format!("{expected:?} at the validator"), || {
            let reply = validator.client().ask("example.test.", rtype);
            assert_eq!((reply.response_code, reply.authentic_data), (NoError, true), "{reply}");
            texts(&reply.answers, rtype) == expected
        });
    };
    wait_for_data(A, &["192.0.2.1"]);
    wait_for_data(AAAA, &[]);

    set_far_records(&far, "lb 1 A 192.0.2.2\nlb 1 AAAA 2001:db8::2");
    wait_for_data(A, &["192.0.2.2"]);
    wait_for_data(AAAA, &["2001:db8::2"]);

    set_far_records(&far, "");
    wait_for_error(&server, "lb.far.test.: the name does not exist");
    assert_eq!(http.metric(r#"alias_failing{zone="example.test.",alias="example.test."}"#), 1.0);
    server.crash_and_restart();
    assert_contains(&delv(server.address, &server.ds(), ZONE), &["fully validated", "192.0.2.2"]);
    wait_until("the age to grow", || {
        http.metric(r#"alias_age_seconds{zone="example.test.",alias="example.test."}"#) >= 1.0
    });
}

#[test]
fn the_ttl_is_the_lesser_of_the_two() {
    let far = far_server("lb 100 A 192.0.2.1");
    let server = serve(
        &format!("alias-resolvers = '{}'", far.address),
        "short 7 ALIAS lb.far.test.\nlong 700 ALIAS lb.far.test.",
        "",
    );
    for (name, ttl) in [("short", 7), ("long", 100)] {
        wait_for_addresses(&server, name, &["192.0.2.1"]);
        assert_eq!(server.client().ask(&format!("{name}.{ZONE}."), A).answers[0].ttl, ttl);
    }
    assert_contains(&dump(&server.folder), &["short.example.test.\t7\tIN\tALIAS\tlb.far.test.\n"]);
}

#[test]
fn no_query_waits_for_a_silent_resolver() {
    let resolver = UdpPeer::silent();
    let server = serve(
        &format!("alias-resolvers = '{}'", resolver.address),
        "@ ALIAS lb.far.test.\n@ MX 10 mail.invalid.",
        "",
    );
    assert_eq!(server.client().ask("example.test.", A).response_code, ServFail);
    assert_eq!(served(&server, "@", MX), ["10 mail.invalid."]);
    assert_contains(&server.command("status").success(), &["not resolved yet"]);
    assert_contains(
        &server.command("explain example.test").success(),
        &["none yet", "Reply: SERVFAIL"],
    );
    wait_until("the question", || resolver.zones().contains("lb.far.test."));
}

#[test]
fn a_target_in_another_zone_is_read_from_there_and_followed_as_it_changes() {
    let folder = Folder::with_zones(
        "",
        &[("first.test", "@ ALIAS second.test."), ("second.test", "@ ALIAS www.example.test.")],
    );
    folder.add_zone(ZONE, "www A 192.0.2.1", FROM_LOOPBACK);
    let mut server = Server::start(&folder, CONFIG);
    assert_eq!(served(&server, "first.test.", A), ["192.0.2.1"]);
    change(&server, &["www 0 ANY A", "www 60 IN A 192.0.2.2"]);
    wait_for_addresses(&server, "first.test.", &["192.0.2.2"]);

    change(&server, &["www 0 ANY A"]);
    server.wait_for_log(&["www.example.test. does not exist"]);
    assert_eq!(served(&server, "first.test.", A), ["192.0.2.2"]);

    folder.add_zone("www.example.test", "@ A 192.0.2.3", "");
    server.command("reload").success();
    assert_eq!(served(&server, "first.test.", A), ["192.0.2.3"]);
    // Otherwise the next reload could take this one's log line for its own.
    server.wait_for_log(&["reloaded"]);

    folder.write_zone("second.test", "@ ALIAS first.test.");
    assert_contains(&server.reload().unwrap_err(), &["second.test.zone:5", "leads into a loop"]);
    assert_eq!(served(&server, "second.test.", A), ["192.0.2.3"]);
}

#[test]
fn without_resolvers_the_number_of_the_type_is_plain_data_as_before() {
    let far = far_server("lb 60 A 192.0.2.1");
    let records = format!("www TYPE65401 \\# 13 {FAR_TARGET}\nodd TYPE65401 \\# 1 ff");
    let mut server = serve("# resolvers", &records, "");
    let count = |server: &Server, name| served(server, name, RecordType::from(65401)).len();
    assert_eq!((count(&server, "www"), count(&server, "odd")), (1, 1));
    assert_eq!(server.client().ask("www.example.test.", A).response_code, NoError);
    server.wait_for_log(&["served as plain data", "`alias-resolvers`"]);
    assert_contains(&dump(&server.folder), &["www.example.test.\t3600\tIN\tTYPE65401\t"]);

    replace_in_settings(&server, "# resolvers", &format!("alias-resolvers = '{}'", far.address));
    server.reload().unwrap();
    wait_for_addresses(&server, "www", &["192.0.2.1"]);
    assert_eq!((count(&server, "www"), count(&server, "odd")), (0, 1));
}

#[test]
fn an_update_adds_an_alias_unless_it_conflicts_or_loops() {
    let mut server = serve("", "host A 192.0.2.1", FROM_LOOPBACK);
    change(&server, &["www 60 IN TYPE65401 host"]);
    assert_eq!(served(&server, "www", A), ["192.0.2.1"]);
    for changes in [
        &["www 60 IN A 192.0.2.9"][..],
        &["www 60 IN TYPE65401 other"],
        &["host 60 IN TYPE65401 other"],
        &["host 0 ANY A", "host 60 IN CNAME www"],
    ] {
        assert_eq!(update(&server, &[], changes), Refused, "{changes:?}");
    }
    assert_eq!(update(&server, &["www 0 ANY TYPE65401"], &["host 60 IN A 192.0.2.2"]), NoError);
    server.restart();
    assert_eq!(served(&server, "www", A), ["192.0.2.1", "192.0.2.2"]);
}

#[test]
fn what_another_zone_does_to_an_alias_takes_no_zone_out_of_service() {
    let folder =
        Folder::with_zones("", &[("first.test", "@ ALIAS www.example.test.\nmail A 192.0.2.25")]);
    folder.add_zone(ZONE, "www A 192.0.2.1", FROM_LOOPBACK);
    let mut server = Server::start(&folder, CONFIG);
    change(&server, &["www 0 ANY A", "www 60 IN NS ns.invalid."]);
    server.restart();
    assert_eq!(served(&server, "mail.first.test.", A), ["192.0.2.25"]);
    assert_contains(&server.command("status").success(), &["`alias-resolvers`"]);
}

#[test]
fn a_dump_with_a_loop_of_type_numbers_loads_again() {
    const SELF: &str = "03777777076578616d706c65047465737400";
    let server = serve("", &format!("www TYPE65401 \\# 18 {SELF}"), "");
    server.folder.write("example.test.zone", dump(&server.folder));
    server.command("check").success();
}
