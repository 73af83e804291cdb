//! `wetink derive`, `explain` and `check`.

use crate::support::*;

const RECORDS: &str = "mail A 192.0.2.1\nwww A 192.0.2.2";

fn folder(settings: &str, records: &str) -> Folder {
    Folder::with_zones(settings, &[("example.test", records)])
}

#[test]
fn derive_prints_one_name_in_zone_file_form() {
    let derive = |args: &str| Folder::new().wetink(&format!("derive {args} --origin example.com"));
    assert_eq!(derive("successor foo.example.com").success(), "\\000.foo.example.com.\n");
    assert_eq!(
        derive(r"successor \255{63}.example.com. --denial modified").success(),
        "example.com.\n"
    );
    assert_eq!(
        derive("predecessor Foo --denial modified --alphabet ldh --max-name-length 19").success(),
        "fonzz.example.com.\n"
    );
    assert_contains(&derive("successor foo.example.org").failure(1), &["foo.example.org.", "apex"]);
    assert_contains(&derive("successor a{64}").failure(1), &["63 octets"]);
    assert_contains(
        &derive("successor foo --max-name-length longest").failure(1),
        &["give a number"],
    );
    assert_contains(&derive("sideways foo").failure(2), &["predecessor"]);
}

#[test]
fn explain_shows_the_reasoning_and_the_size_of_the_real_reply() {
    let folder = folder("", RECORDS);
    let text = folder.wetink("explain x.nope.example.test TXT -c wetink.toml").success();
    assert!(!folder.path("wetink-state").exists());
    let server = Server::start(&folder, "-c wetink.toml");
    let asked = query("x.nope.example.test.", RecordType::TXT).to_vec().unwrap();
    let size = server.client().udp_raw(&asked).unwrap().len();
    assert_contains(
        &text,
        &[
            "closest encloser  example.test.",
            "next closer name  nope.example.test.",
            r"predecessor       nopd\255{59}.example.test.",
            "existence test    it does not exist",
            "o  mail.example.test.",
            "o  www.example.test.",
            &format!("NXDOMAIN, {size} bytes"),
            "1 fresh for each new name, 2 made once",
        ],
    );
}

#[test]
fn check_says_what_auto_picks_and_compares_the_methods_that_fit() {
    let flat = folder("", RECORDS).wetink("check -c wetink.toml").success();
    assert_contains(&flat, &["auto picks modified", "--denial compact", "--alphabet ldh"]);
    let deep = folder("", "a.b.c TXT x").wetink("check -c wetink.toml").success();
    assert_contains(&deep, &["auto picks absolute", "b.c.example.test.", "--denial nsec3"]);
    assert!(!deep.contains("--denial modified") && !deep.contains("two-label"), "{deep}");
}

#[test]
fn check_and_the_start_warn_when_denials_need_tcp() {
    let folder = folder("max-udp-size = 800\ndenial = 'absolute'", RECORDS);
    let warning = ["more than the 800", "--denial modified"];
    let checked = folder.wetink("check -c wetink.toml");
    assert_contains(&checked.stderr, &warning);
    checked.success();
    Server::start(&folder, "-c wetink.toml").wait_for_log(&warning);
}

#[test]
fn check_blames_no_zone_when_its_reader_closes_the_pipe() {
    // The reports are more than a pipe holds, so a write fails however late `head` exits.
    let names: Vec<_> = (0..300).map(|n| format!("zone{n}.test")).collect();
    let zones: Vec<_> = names.iter().map(|name| (name.as_str(), RECORDS)).collect();
    let folder = Folder::with_zones("", &zones);
    assert!(folder.wetink("check -c wetink.toml").success().len() > 80_000);
    folder.write("script", format!("'{WETINK}' check -c wetink.toml | head -1"));
    let output = folder.run("sh", "script");
    assert_contains(&output.stdout, &["is fit to serve"]);
    assert!(!output.stderr.contains("cannot be served"), "{:?}", output.stderr.lines().last());
}
