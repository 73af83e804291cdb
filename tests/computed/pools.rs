//! Which members a pool answers with: by location, and by the operator's commands.

use super::{folder, replace_in_settings, serve};
use crate::support::RecordType::{A, AAAA};
use crate::support::updates::{CONFIG, FROM_LOOPBACK, ZONE, served, update};
use crate::support::*;

const THREE_MEMBERS: &str = "[[pool]]\nname = 'www.example.test'\n\
    members = ['192.0.2.1', '192.0.2.2', { address = '192.0.2.3', backup = true }, '2001:db8::1']";

#[test]
#[ignore = "needs dig and mmdblookup"]
fn a_client_gets_the_member_for_its_location_from_the_database_of_the_last_reload() {
    let pool = "[[pool]]\nname = 'www.example.test'\nmembers = [\n\
        { address = '192.0.2.1', for = ['country:de', '10.2.3.0/24'] },\n\
        { address = '192.0.2.2', for = 'continent:EU' }, '192.0.2.3']";
    let folder = folder("geo-database = 'geo.mmdb'", "@ ALIAS www", pool);
    let networks = [
        ("10.0.0.0/16", "DE", "EU"),
        ("10.1.0.0/16", "DE", "EU"),
        ("10.2.0.0/15", "FR", "EU"),
        ("2001:db8::/32", "FR", "EU"),
    ];
    folder.write("geo.mmdb", geo_database(&networks));
    assert_contains(
        &folder.run("mmdblookup", "--file geo.mmdb --ip 10.3.0.1 country iso_code").success(),
        &["\"FR\""],
    );
    for frontend in ["hickory", "native"] {
        let server = Server::start(&folder, &format!("{CONFIG} --frontend {frontend}"));
        for (subnet, scope, member) in [
            ("10.1.2.0/24", 15, "192.0.2.1"),
            ("10.2.3.0/24", 24, "192.0.2.1"),
            ("10.3.0.0/24", 16, "192.0.2.2"),
            ("2001:db8:1::/56", 32, "192.0.2.2"),
            ("192.0.2.0/24", 1, "192.0.2.3"),
        ] {
            for name in [ZONE, "www.example.test"] {
                let reply = dig(server.address, &format!("{name} +subnet={subnet}"));
                assert_contains(
                    &reply,
                    &[&format!("CLIENT-SUBNET: {subnet}/{scope}\n"), &format!("\tA\t{member}\n")],
                );
            }
        }
    }

    let mut server = Server::start(&folder, CONFIG);
    let explained = server.command("explain example.test --client 10.3.0.1").success();
    assert_contains(
        &explained,
        &[
            "ALIAS             www.example.test.",
            "country FR, continent EU",
            "chosen member     192.0.2.2",
            "10.3.0.0/16",
        ],
    );
    let from_france =
        |server: &Server| dig(server.address, "www.example.test +short +subnet=10.3.0.0/24");
    folder.write("geo.mmdb", &geo_database(&networks)[..100]);
    assert_contains(&server.reload().unwrap_err(), &["wetink.toml:1", "geo.mmdb"]);
    assert_eq!(from_france(&server), "192.0.2.2\n");
    folder.write("geo.mmdb", geo_database(&[("10.3.0.0/16", "DE", "EU")]));
    server.reload().unwrap();
    assert_eq!(from_france(&server), "192.0.2.1\n");
}

#[test]
fn a_member_that_is_taken_out_stays_out_over_a_restart_until_it_is_put_back() {
    let http = Http::new();
    let mut server = serve(&http.settings(), "", THREE_MEMBERS);
    server.command("pool disable www.example.test 192.0.2.1").success();
    assert_eq!(served(&server, "www", A), ["192.0.2.2"]);
    server.crash_and_restart();
    assert_eq!(served(&server, "www", A), ["192.0.2.2"]);
    let labels =
        r#"{zone="example.test.",pool="www.example.test.",member="192.0.2.1",family="ipv4"}"#;
    assert_eq!(http.metric(&format!("pool_member_disabled{labels}")), 1.0);

    server.stop().success();
    server.command("pool disable www.example.test 192.0.2.2").success();
    server.start_again();
    assert_eq!(served(&server, "www", A), ["192.0.2.3"]);
    for (arguments, error) in [
        ("www.example.test 192.0.2.3", "the last A member"),
        ("www.example.test 2001:db8::1", "the last AAAA member"),
        ("www.example.test 192.0.2.9", "has no member 192.0.2.9"),
        ("ww.example.test 192.0.2.1", "has no pool ww.example.test."),
    ] {
        assert_contains(&server.command(&format!("pool disable {arguments}")).failure(1), &[error]);
    }
    server.command("pool enable www.example.test 192.0.2.1").success();
    assert_eq!(served(&server, "www", A), ["192.0.2.1"]);
    assert_eq!(served(&server, "www", AAAA), ["2001:db8::1"]);
}

#[test]
fn a_family_keeps_its_type_when_the_settings_leave_only_disabled_members() {
    let mut server =
        serve("", "", "[[pool]]\nname = 'www.example.test'\nmembers = ['192.0.2.1', '192.0.2.2']");
    server.command("pool disable www.example.test 192.0.2.1").success();
    replace_in_settings(&server, ", '192.0.2.2'", "");
    server.reload().unwrap();
    assert_eq!(served(&server, "www", A), ["192.0.2.1"]);
    assert_contains(
        &server.command("status").success(),
        &["every A member of the pool www.example.test. is disabled"],
    );
}

#[test]
fn a_damaged_list_of_disabled_members_is_reported_until_it_is_restored() {
    const FILE: &str = "wetink-state/pools/example.test.toml";
    let mut server = serve("", "", THREE_MEMBERS);
    server.command("pool disable www.example.test 192.0.2.1").success();
    let whole = server.folder.read(FILE);
    server.folder.write(FILE, &whole[..30]);
    server.restart();
    assert_eq!(served(&server, "www", A), ["192.0.2.1", "192.0.2.2"]);
    assert_contains(&server.command("status").success(), &[FILE, "it is damaged"]);
    let refusal = server.command("pool disable www.example.test 192.0.2.2").failure(1);
    assert_contains(&refusal, &[FILE, "it is damaged"]);
    assert_eq!(server.folder.read(FILE), whole[..30]);
    server.folder.write(FILE, whole);
    server.reload().unwrap();
    assert_eq!(served(&server, "www", A), ["192.0.2.2"]);
}

#[test]
fn an_update_cannot_take_a_pool_its_name() {
    let server = serve("", "", &format!("{FROM_LOOPBACK}\n{THREE_MEMBERS}"));
    for change in ["www 60 IN CNAME other", "www 60 IN NS ns.invalid."] {
        assert_eq!(update(&server, &[], &[change]), ResponseCode::Refused, "{change}");
    }
    assert_eq!(
        update(&server, &[], &["www 60 IN TXT text", "www 60 IN A 203.0.113.1"]),
        ResponseCode::NoError
    );
    assert_eq!(served(&server, "www", A), ["192.0.2.1", "192.0.2.2"]);
}

#[test]
fn the_prerequisites_of_an_update_see_a_pool() {
    let server = serve("", "", &format!("{FROM_LOOPBACK}\n{THREE_MEMBERS}"));
    let add_if = |prerequisite| update(&server, &[prerequisite], &["www 60 IN TXT text"]);
    assert_eq!(add_if("www 0 NONE ANY"), ResponseCode::YXDomain);
    assert_eq!(add_if("www 0 ANY A"), ResponseCode::NoError);
}
