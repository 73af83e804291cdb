//! What secondaries get of computed records.

use super::aliases::{far_server, set_far_records};
use super::{serve, wait_for_addresses};
use crate::support::RecordType::A;
use crate::support::updates::{CONFIG, ZONE, serial, served};
use crate::support::*;

const POOL: &str = "[[pool]]\nname = 'www.example.test'\nanswer = 'one'\n\
    members = ['192.0.2.1', '192.0.2.2', { address = '192.0.2.3', for = '10.0.0.0/8' }]";

fn transfer(server: &Server, kind: &str) -> String {
    dig(server.address, &format!("{ZONE} {kind} +noall +answer +onesoa +nosplit"))
}

fn addresses_in(zone: &str) -> Vec<&str> {
    let fields = zone.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
    fields.filter(|fields| fields[3] == "A").map(|fields| fields[4]).collect()
}

#[test]
#[ignore = "needs dig and the checkers of BIND, ldns and Knot"]
fn a_signed_transfer_has_the_default_addresses_and_a_new_serial_when_they_change() {
    let far = far_server("lb 1 A 203.0.113.1");
    let settings = format!(
        "alias-resolvers = '{}'\nallow-transfer = {{ address = '127.0.0.0/8', signed = true }}",
        far.address
    );
    let server = serve(&settings, "@ ALIAS lb.far.test.\ndead.end ALIAS nope.far.test.", POOL);
    let first = transfer(&server, "AXFR");
    assert_verifies(ZONE, &first);
    assert_eq!(addresses_in(&first), ["203.0.113.1", "192.0.2.1", "192.0.2.2"]);
    assert!(!first.contains("65401"), "{first}");
    assert_contains(&first, &["_alias.dead.end.example.test."]);

    let before = serial(&server);
    server.command("pool disable www.example.test 192.0.2.3").success();
    assert_eq!(serial(&server), before, "no default member has changed");
    server.command("pool disable www.example.test 192.0.2.1").success();
    set_far_records(&far, "lb 1 A 203.0.113.2");
    wait_for_addresses(&server, "@", &["203.0.113.2"]);
    assert_eq!(serial(&server), before + 2);
    assert_eq!(
        addresses_in(&transfer(&server, &format!("IXFR={before}"))),
        ["192.0.2.1", "203.0.113.1", "203.0.113.2"]
    );
    let last = transfer(&server, "AXFR");
    assert_verifies(ZONE, &last);
    assert_eq!(addresses_in(&last), ["203.0.113.2", "192.0.2.2"]);
    assert_eq!(addresses_in(&server.command("dump --signed").success()), addresses_in(&last));
}

#[test]
#[ignore = "needs dig"]
fn an_unsigned_transfer_has_the_alias_itself_and_nothing_from_the_settings() {
    let range = "[[range]]\nnetwork = '192.0.2.0/24'\ndomain = 'dyn.example.test'";
    let primary = serve(
        "allow-transfer = '127.0.0.0/8'",
        "@ ALIAS host\nhost A 203.0.113.1",
        &format!("{POOL}\n{range}"),
    );
    let sent = transfer(&primary, "AXFR");
    assert_eq!((addresses_in(&sent), sent.lines().count()), (vec!["203.0.113.1"], 4));
    assert_contains(&sent, &["TYPE65401"]);

    let folder = Folder::new();
    let pool = "[[pool]]\nname = 'host.example.test'\nmembers = '192.0.2.9'";
    folder.write(
        "wetink.toml",
        format!(
            "[[zone]]\nname = '{ZONE}'\nprimaries = '{}'\ngenerate-keys = true\n{pool}",
            primary.address
        ),
    );
    let mut secondary = Server::start(&folder, CONFIG);
    wait_for_addresses(&secondary, "@", &["192.0.2.9"]);

    // What the primary sends wins over the secondary's pool.
    primary.folder.write(
        "example.test.zone",
        zone(ZONE, "host CNAME other\nother A 203.0.113.2").replace(" 1 2h", " 2 2h"),
    );
    primary.command("reload").success();
    secondary.command("refresh").success();
    secondary.wait_for_log(&["the pool host.example.test. is at a CNAME"]);
    wait_for_addresses(&secondary, "host", &["203.0.113.2"]);
    secondary.restart();
    assert_eq!(served(&secondary, "host", A), ["203.0.113.2"]);
}

#[test]
#[ignore = "needs dig"]
fn a_signed_transfer_waits_for_the_first_checks() {
    let members = [Loopback::new(), Loopback::new()];
    let sockets = members.each_ref().map(|member| member.port(10080));
    let _silent = std::net::TcpListener::bind(sockets[0]).unwrap();
    let [silent, unreachable] = sockets.map(|socket| socket.ip());
    let pool = format!(
        "[[pool]]\nname = 'www.example.test'\nmembers = ['{silent}', '{unreachable}']\n\
        check = {{ http = 'http://www.example.test:10080/', timeout = 2 }}"
    );
    let server = serve("allow-transfer = { address = '127.0.0.0/8', signed = true }", "", &pool);
    // Between the two first results, the silent member would be the only one.
    wait_for_addresses(&server, "www", &[&silent.to_string()]);
    let sent = wait_for("a transfer", || {
        Some(transfer(&server, "AXFR")).filter(|sent| sent.contains("SOA"))
    });
    assert_eq!(addresses_in(&sent).len(), 2, "{sent}");
}
