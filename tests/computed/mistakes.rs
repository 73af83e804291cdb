//! What `check` reports about ranges, pools and aliases, and that a reload with it changes nothing.

use super::{folder, serve};
use crate::support::RecordType::A;
use crate::support::updates::{ZONE, served};
use crate::support::*;

const POOL: &str = "[[pool]]\nname = 'www.example.test'\nmembers = '192.0.2.1'";

fn range(network: &str, more: &str) -> String {
    format!("[[range]]\nnetwork = '{network}'\ndomain = 'dyn.example.test'\n{more}\n")
}

/// The records, the settings that follow the zone's, and parts of the error. Those settings start
/// in line 6, and the records in line 5.
fn mistakes() -> Vec<(&'static str, String, [&'static str; 2])> {
    let pool_with = |members: &str| POOL.replace("'192.0.2.1'", members);
    let check = |check: &str| format!("{POOL}\ncheck = {{ {check} }}");
    vec![
        (
            "",
            range("10.0.0.0/8", "") + &range("10.1.0.0/16", ""),
            ["toml:11", "10.1.0.0/16 overlaps 10.0.0.0/8 in line 7"],
        ),
        (
            "",
            range("10.0.0.0/8", "prefix = 'a1'") + &range("110.0.0.0/8", "prefix = 'a'"),
            ["toml:11", "may overlap"],
        ),
        ("", range("10.0.0.1/8", ""), ["toml:7", "did you mean 10.0.0.0/8?"]),
        (
            "",
            range("10.0.0.0/8", "").replace(".test", ".invalid"),
            ["toml:7", "lies in no served zone"],
        ),
        (
            "",
            range("2001:db8::/32", &format!("prefix = '{}'", "x".repeat(26))),
            ["toml:9", "would be too long"],
        ),
        (
            "",
            format!("denial = 'modified'\n{}", range("10.0.0.0/8", "")),
            ["`modified`", "ip-10-255-255-255.dyn.example.test. is 2 labels"],
        ),
        (
            "",
            format!(
                "allow-transfer = {{ address = '::1', signed = true }}\n{}",
                range("10.0.0.0/8", "")
            ),
            ["toml:8", "$GENERATE"],
        ),
        ("", POOL.replace(".test", ".invalid"), ["toml:7", "lies in no served zone"]),
        ("", format!("{POOL}\n{POOL}"), ["toml:10", "listed twice"]),
        ("www CNAME other", POOL.to_owned(), ["toml:7", "is at a CNAME"]),
        (
            "sub NS ns.invalid.",
            POOL.replace("www", "a.sub"),
            ["toml:7", "is below the delegation sub.example.test."],
        ),
        ("", pool_with("[]"), ["toml:8", "has no member"]),
        ("", pool_with("{ address = '::1', for = 'country:DE' }"), ["toml:8", "geo-database"]),
        (
            "",
            pool_with("{ address = '::1', for = 'continent:UK' }"),
            ["toml:8", "the continents are"],
        ),
        ("", check("interval = 1"), ["toml:9", "`tcp` is missing"]),
        ("", check("http = 'www.example.test/up'"), ["toml:9", "expected a URL"]),
        ("", check("http = 'http://www.example.test:99999/'"), ["toml:9", "expected a"]),
        (
            "a ALIAS b\nb ALIAS a",
            String::new(),
            ["zone:6", "leads into a loop: a.example.test. -> b.example.test. -> a"],
        ),
        ("@ ALIAS lb.invalid.", String::new(), ["zone:5", "`alias-resolvers`"]),
        (
            "@ A 192.0.2.1\n@ ALIAS www",
            String::new(),
            ["zone:6", "stands beside an A or AAAA record"],
        ),
        ("@ ALIAS a\n@ ALIAS b", String::new(), ["zone:5", "shares its name with another"]),
        ("@ ALIAS a b", String::new(), ["zone:5", "ALIAS <target>"]),
    ]
}

#[test]
fn each_mistake_is_reported_with_its_place_and_changes_nothing_in_a_reload() {
    let server = serve("", "", POOL);
    for (records, settings, parts) in mistakes() {
        let mistaken = folder("", records, &settings);
        assert_contains(&mistaken.wetink("check --config wetink.toml").failure(1), &parts);
        // A zone in service falls back to a method of denial that it fits.
        if !settings.contains("denial") {
            server.folder.write("wetink.toml", mistaken.read("wetink.toml"));
            server.folder.write_zone(ZONE, records);
            assert_contains(&server.command("reload").failure(1), &parts);
            assert_eq!(served(&server, "www", A), ["192.0.2.1"], "{parts:?}");
        }
    }
}

#[test]
fn a_loop_through_two_zones_is_reported_in_both() {
    let folder =
        Folder::with_zones("", &[("a.test", "@ ALIAS b.test."), ("b.test", "@ ALIAS a.test.")]);
    let errors = folder.wetink("check --config wetink.toml").failure(1);
    assert_contains(&errors, &["a.test.zone:5", "b.test.zone:5", "leads into a loop"]);
}

#[test]
fn a_location_database_with_any_wrong_octet_is_read_or_reported() {
    let folder = folder("geo-database = 'geo.mmdb'", "", POOL);
    let check = || folder.wetink("check --config wetink.toml");
    assert_contains(&check().failure(1), &["wetink.toml:1", "cannot use geo.mmdb"]);
    let whole = geo_database(&[("8000::/2", "DE", "EU"), ("c000::/3", "FR", "EU")]);
    for at in (0..whole.len()).step_by(7) {
        let mut damaged = whole.clone();
        damaged[at] ^= 0x43;
        folder.write("geo.mmdb", damaged);
        let output = check();
        assert!(
            output.status == Some(0) || output.stderr.contains("cannot use geo.mmdb"),
            "{at}: {output:?}"
        );
    }
}

#[test]
fn settings_that_have_no_effect_get_a_warning() {
    let members = "[{ address = '::1', weight = 2, for = 'country:UK' }, { address = '::2', backup = true, for = '::/1' }]";
    let settings = format!("{}\n{}", POOL.replace("'192.0.2.1'", members), range("10.0.0.0/8", ""));
    let folder = folder("geo-database = 'geo.mmdb'", "dyn NS ns.invalid.\n@ ALIAS nope", &settings);
    folder.write("geo.mmdb", geo_database(&[("10.0.0.0/8", "GB", "EU")]));
    let output = folder.wetink("check --config wetink.toml");
    assert_eq!(output.status, Some(0), "{output:?}");
    let parts = [
        "`answer = \"one\"`",
        "country:UK",
        "its `for` does not count",
        "has no names in dyn",
        "nope.example.test. does not exist",
    ];
    assert_contains(&output.stderr, &parts);
}

#[test]
fn a_reload_that_one_zone_refuses_gives_no_other_its_half_of_a_range() {
    let server = Server::with_zones(&[(ZONE, "www CNAME other"), ("10.in-addr.arpa", "")]);
    server.folder.append("wetink.toml", &format!("{}{POOL}", range("10.0.0.0/8", "")));
    assert_contains(&server.command("reload").failure(1), &["is at a CNAME"]);
    let reply = server.client().ask("1.0.0.10.in-addr.arpa.", RecordType::PTR);
    assert_eq!(reply.response_code, ResponseCode::NXDomain);
}
