//! Key signing requests and responses: what is refused, and the exchange with Knot's `keymgr`.

use super::family::*;
use super::offline::*;
use crate::support::keys::*;
use crate::support::{RecordType::*, *};

/// A zone with bundles for 40 days, in which its ZSK rolls.
fn offline_folder() -> Folder {
    let folder = zone_folder(&format!("{OFFLINE}\nzsk-lifetime = '30d'"), 300);
    make_ksk(&folder, "ksk");
    renew(&folder, "40d");
    folder
}

/// The text of a file without its lines in this range, which are counted from 1.
fn without_lines(text: &str, range: std::ops::RangeInclusive<usize>) -> String {
    let kept = (1..).zip(text.lines()).filter(|(number, _)| !range.contains(number));
    kept.map(|(_, line)| format!("{line}\n")).collect()
}

fn line(text: &str, number: usize) -> &str {
    text.lines().nth(number - 1).unwrap()
}

#[test]
fn a_faulty_response_is_refused_with_its_line_and_changes_nothing() {
    let folder = offline_folder();
    let server = Server::start(&folder, CONFIG);
    let good = folder.read("response");
    let own_request = folder.read("request");
    let signed = |request: &str, flags: &str| {
        folder.write("request", request);
        sign(&folder, flags)
    };
    let other = offline_folder();
    let foreign_zsk = other.read("request");
    let with_foreign_zsk = own_request.replacen('\n', &format!("\n{}\n", line(&foreign_zsk, 2)), 1);
    make_ksk(&folder, "other-ksk");
    let by_other_ksk = signed(&own_request, "--keys other-ksk");
    let joined = without_lines(&good, 5..=usize::MAX) + &without_lines(&by_other_ksk, 1..=4);
    let last_rrsig = good.lines().count() - 1;
    let mut changed = line(&good, last_rrsig).to_owned();
    let at = changed.len() - 20;
    changed.replace_range(at..=at, if &changed[at..=at] == "A" { "B" } else { "A" });

    // Each of the first bundles has four lines: its start, the ZSK, the KSK and the signature.
    for (response, place, cause) in [
        (good.replace(line(&good, last_rrsig), &changed), last_rrsig, "does not verify"),
        (good.replace(APEX, "other.test."), 2, "for the zone other.test., not for example.test."),
        (without_lines(&good, 4..=4), 1, "no signed DNSKEY RRset"),
        (without_lines(&good, 2..=2), 3, "does not verify"),
        (without_lines(&good, 5..=12), 5, "there is a gap"),
        (without_lines(&good, 9..=usize::MAX), 8, "cut off"),
        (good.replacen(" 1.0 ", " 1.0 x", 1), 1, "expected the bundle's time"),
        (good.replacen(" 3600 IN ", " 60 IN ", 1), 3, "another TTL"),
        (format!("{good}{good}"), last_rrsig + 2, "goes on after its end"),
        (signed(&foreign_zsk, "--keys ksk"), 2, "is not one that this server has requested"),
        (signed(&with_foreign_zsk, "--keys ksk"), 0, "is not one that this server has requested"),
        (signed(&without_lines(&own_request, 3..=5), "--keys ksk"), 0, "lacks the ZSK"),
        (joined, 7, "the bundles before it lack the KSK"),
        (signed(&own_request, "--keys other-ksk"), 1, "the parent's DS may still need it"),
    ] {
        let before = folder.files_in(STORE);
        folder.write("response", &response);
        let place = if place == 0 { "response:".to_owned() } else { format!("response:{place}:") };
        assert_contains(&import(&folder).failure(1), &[&place, cause]);
        assert!(folder.files_in(STORE) == before, "{cause}");
    }
    assert_contains(
        &keys(&folder, "import-response request").failure(1),
        &["not a SignedKeyResponse"],
    );

    let old_ksk = signers(server.client(), DNSKEY);
    keys(&folder, "import-response response --force").success();
    assert!(signers(server.client(), DNSKEY).is_disjoint(&old_ksk));
}

#[test]
fn a_response_may_have_dates_and_come_through_windows() {
    let folder = offline_folder();
    let before = report(&folder)["bundles"].clone();
    let response = sign(&folder, "--keys ksk --time-format date");
    assert_eq!(line(&response, 1).split(' ').nth(3).unwrap().len(), 14);
    folder.write("response", format!("\u{feff}{}", response.replace('\n', "\r\n")));
    import(&folder).success();
    assert_eq!(report(&folder)["bundles"], before);
}

#[test]
fn the_signer_shows_what_it_signs_and_refuses_a_foreign_ksk_or_over_a_year() {
    let folder = offline_folder();
    let sign_with =
        |flags: &str| folder.wetink(&format!("keys sign-request request --keys ksk {flags}"));
    let made = keys(&folder, "request --period 1y");
    let fingerprint =
        made.stderr.lines().find(|line| line.contains("fingerprint")).unwrap().to_owned();
    let own_request = made.success();
    folder.write("request", &own_request);
    let ds = keys(&folder, "ds").success();
    let signed = sign_with("");
    assert_contains(&signed.stderr, &[APEX, ds.trim(), &fingerprint, "ZSK"]);
    signed.success();
    assert_contains(&sign_with("--origin other.test").failure(1), &["not for other.test."]);

    let foreign = offline_folder().read("response");
    folder.write("request", own_request.replacen('\n', &format!("\n{}\n", line(&foreign, 3)), 1));
    assert_contains(&sign_with("").failure(1), &["request:2:", "foreign KSK"]);

    folder.write("request", own_request.replace(" 3600 IN ", " 86400 IN "));
    assert_contains(&sign_with("--validity 1d").failure(1), &["request:2:", "TTL", "--validity"]);

    request(&folder, "400d");
    assert_contains(&sign_with("").failure(1), &["covers 400 days", "--max-period 400d"]);
    sign_with("--max-period 400d").success();

    let key =
        folder.files_in("ksk").into_keys().find(|path| path.extension().unwrap() == "private");
    let error = folder.wetink(&format!("keys sign-request {} --keys ksk", key.unwrap().display()));
    assert!(!error.failure(1).contains("PrivateKey"));
}

#[test]
#[ignore = "needs BIND's key tools"]
fn no_zsk_that_is_imported_before_the_first_response_is_dropped_in_silence() {
    let folder = zone_folder(OFFLINE, 300);
    let [first, second] = [(); 2].map(|()| dnssec_keygen(&folder, "-a 13"));
    let both = keys(&folder, &format!("import {first}.key {second}.key"));
    assert_contains(&both.failure(1), &["one ZSK of each algorithm"]);
    keys(&folder, &format!("import {first}.key")).success();
    let replaced = keys(&folder, &format!("import {second}.key"));
    assert_contains(&replaced.stderr, &["archive"]);
    assert_eq!(private_keys(&folder, &format!("{STORE}/archive")), [tag_of(&first)].into());
}

#[test]
#[ignore = "needs BIND's key tools"]
fn the_signer_does_not_pass_over_a_time_of_revocation() {
    let folder = zone_folder(OFFLINE, 300);
    dnssec_keygen(&folder, "-a 13 -f KSK -R +10d");
    request(&folder, "30d");
    let refused = folder.wetink("keys sign-request request --keys keys");
    assert_contains(&refused.failure(1), &["dnssec-revoke"]);
}

/// Runs `keymgr` on a database of its own in the folder.
fn keymgr(folder: &Folder, database: &str, args: &str) -> String {
    let storage = folder.path(database);
    std::fs::create_dir_all(&storage).unwrap();
    let settings = format!(
        "database:\n  storage: {}\npolicy:\n  - id: offline\n    manual: on\n    offline-ksk: on\n    \
         zsk-lifetime: 20d\n    dnskey-ttl: 3600\n    zone-max-ttl: 3600\nzone:\n  - domain: {APEX}\n    \
         dnssec-signing: on\n    dnssec-policy: offline\n",
        storage.display()
    );
    folder.write("knot.conf", settings);
    folder.run("keymgr", &format!("-c knot.conf {APEX} {args}")).success()
}

#[test]
#[ignore = "needs keymgr and delv"]
fn knot_signs_our_request_and_its_key_signs_here_too() {
    let folder = zone_folder(&format!("{OFFLINE}\nzsk-lifetime = '30d'"), 300);
    keymgr(&folder, "knot", "generate ksk=yes algorithm=13 publish=-1h ready=-1h active=+1d");
    request(&folder, "70d");
    folder.write("response", keymgr(&folder, "knot", "sign-ksr request"));
    import(&folder).success();
    let server = Server::start(&folder, CONFIG);
    let ds = server.ds();
    assert_contains(
        &keymgr(&folder, "knot", "ds").to_uppercase(),
        &[ds.split(' ').next_back().unwrap().trim()],
    );
    assert_validates(&server, &ds);
    assert_contains(
        &delv(server.address, &ds, &format!("{APEX} CDS")),
        &["fully validated", "CDS"],
    );

    sign(&folder, "--keys knot/keys");
    import(&folder).success();
    assert_validates(&server, &ds);
}

#[test]
#[ignore = "needs keymgr"]
fn knot_validates_and_imports_our_response_to_its_request() {
    let folder = Folder::new();
    keymgr(&folder, "knot", "pregenerate +50d");
    folder.write("request", keymgr(&folder, "knot", "generate-ksr +0 +50d"));
    let ds = make_ksk(&folder, "ksk");
    sign(&folder, "--keys ksk --cds always");
    assert!(!keymgr(&folder, "knot", "validate-skr response").to_lowercase().contains("error"));
    keymgr(&folder, "knot", "import-skr response");
    let stored = keymgr(&folder, "knot", "show-offline +49d");
    assert_contains(&stored, &["RRSIG", "CDS", &tag_in(&ds).to_string()]);
}
