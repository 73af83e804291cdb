//! What a signed transfer holds, as other people's programs judge it.

use std::collections::BTreeSet;

use crate::support::peers::{
    EVERY_TYPE, Program, SIGNER, folder_with_tsig, signed_dig, signer, wait_for_serial,
};
use crate::support::updates::{self, CONFIG, FROM_LOOPBACK, ZONE, change, serial, zone_folder};
use crate::support::{
    Folder, Http, RecordType, Server, assert_contains, assert_verifies, dig, in_private_network,
    peers, query, wait_until, zone,
};

pub const SIGNED_RULE: &str = "allow-transfer = [{ address = '127.0.0.0/8', signed = true }]";
/// Empty non-terminals, wildcards, delegations with and without a DS, glue, and occluded names.
const AWKWARD: &str = "www A 192.0.2.1\nA.B.Deep TXT a\n*.wild TXT b\nx.*.empty TXT c\n\
    plain NS ns.plain\nns.plain A 192.0.2.2\nplain TXT hidden\nx.plain.below NS ns.invalid.\n\
    secure NS ns.invalid.\nsecure DS 1 13 2 \
    0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef\n\
    moved DNAME example.invalid.\nalias CNAME WWW";

fn axfr(server: &Server, apex: &str) -> String {
    dig(server.address, &format!("{apex} AXFR +noall +answer +onesoa +nosplit"))
}

/// The records of a zone file, as BIND writes them.
fn canonical(text: &str) -> BTreeSet<String> {
    let folder = Folder::new();
    folder.write("zone", text);
    let printed =
        folder.run("named-compilezone", &format!("-q -i none -o - {ZONE} zone")).success();
    printed.lines().map(str::to_owned).collect()
}

fn count(text: &str, rtype: &str) -> usize {
    text.lines().filter(|line| line.split_whitespace().nth(3) == Some(rtype)).count()
}

#[test]
#[ignore = "needs dig and the checkers of BIND, ldns and Knot"]
fn a_transfer_verifies_with_each_kind_of_key_and_after_updates() {
    let layouts = [
        "",
        "split-keys = true\nalgorithm = 'ED25519'\npublish-cds = 'always'\ndenial = 'compact'",
    ];
    for keys in layouts {
        let folder = zone_folder(&format!("{SIGNED_RULE}\n{FROM_LOOPBACK}\n{keys}"), AWKWARD);
        let server = Server::start(&folder, CONFIG);
        let first = axfr(&server, ZONE);
        assert_verifies(ZONE, &first);
        assert_contains(&first, &["NSEC3PARAM 1 0 0 -"]);
        assert_eq!(count(&first, "CDS"), usize::from(!keys.is_empty()));

        change(&server, &["deep 60 IN NS ns.invalid.", "plain 0 ANY NS", "q.r.s 60 IN TXT new"]);
        change(&server, &["*.wild 0 ANY ANY", "www 60 IN A 192.0.2.9"]);
        let last = axfr(&server, ZONE);
        assert_verifies(ZONE, &last);
        let dump = server.command("dump --signed").success();
        assert_eq!(canonical(&dump), canonical(&last));
        // Its own denials are still minimal ones.
        let denial = dig(server.address, &format!("+dnssec missing.{ZONE}"));
        assert_eq!((count(&denial, "NSEC") > 0, count(&denial, "NSEC3")), (true, 0));
    }
}

#[test]
#[ignore = "needs the checkers of BIND, ldns and Knot"]
fn dump_signed_needs_neither_a_rule_nor_a_server_but_needs_keys() {
    let folder = zone_folder("", AWKWARD);
    let dump = || folder.wetink(&format!("dump --signed {CONFIG}"));
    assert_contains(&dump().failure(1), &["has no key in"]);
    let mut server = Server::start(&folder, CONFIG);
    assert_verifies(ZONE, &dump().success());
    server.stop();
    let before = folder.files_in("wetink-state");
    assert_verifies(ZONE, &dump().success());
    assert!(folder.files_in("wetink-state") == before);
}

#[test]
#[ignore = "needs dig"]
fn each_client_gets_its_kind_and_the_whole_zone_after_a_serial_of_the_other() {
    let rules = "allow-transfer = ['127.0.0.0/8', { tsig = 'fleet', signed = true }]";
    let folder = folder_with_tsig("");
    folder.add_zone(ZONE, AWKWARD, &format!("{rules}\n{FROM_LOOPBACK}"));
    let server = Server::start(&folder, CONFIG);
    let transfer = |signed: bool, kind: &str| {
        let args = format!("{ZONE} {kind} +noall +answer");
        let text =
            if signed { signed_dig(server.address, &args) } else { dig(server.address, &args) };
        assert_eq!(count(&text, "RRSIG") > 0, signed, "{text}");
        assert_contains(&text, &[&format!("hostmaster.{ZONE}. {} ", serial(&server))]);
        text
    };
    for (first, second) in [(false, true), (true, false), (true, true), (false, false)] {
        transfer(first, "AXFR");
        let old = serial(&server);
        change(&server, &[&format!("n{old} 60 IN TXT text")]);
        let is_whole = count(&transfer(second, &format!("IXFR={old}")), "SOA") == 2;
        assert_eq!(is_whole, first != second);
        change(&server, &[&format!("m{old} 60 IN TXT text")]);
    }
}

#[test]
#[ignore = "needs named, nsd and knotd, and a network namespace"]
fn it_signs_between_a_hidden_primary_and_secondaries_without_keys() {
    in_private_network(|| {
        // NSD 4.6 puts the gateway of an IPSECKEY in lower case, which breaks anyone's signature.
        let records = EVERY_TYPE.replace(" Gateway ", " gateway ");
        let primary = Program::Bind.start(&[("example", Some(&records))]);
        let secondaries = [Program::Knot, Program::Nsd];
        let folder = folder_with_tsig(&format!(
            "[[zone]]\nname = 'example'\nprimaries = [{}]\ngenerate-keys = true\n\
             allow-transfer = [{{ tsig = 'fleet', signed = true }}]\nnotify = [{}]",
            Program::Bind.setting(),
            secondaries.map(Program::setting).join(", "),
        ));
        let _secondaries = secondaries.map(|program| program.start(&[("example", None)]));
        let server = signer(&folder);
        let status = || server.zone_status("example");
        wait_until("the first transfer", || status()["state"] == "serving");
        let source = status()["source_serial"].as_u64().unwrap() as u32;
        for step in 1..=2 {
            for program in secondaries {
                wait_for_serial(program.address(), "example.", source + step);
                // These programs change the case of names in the data, so the copies differ.
                let copy = signed_dig(program.address(), "example AXFR +noall +answer +onesoa");
                assert_eq!(copy.contains("n1.example."), step == 2);
                let checked = Folder::new();
                checked.write("signed", copy);
                checked.run("dnssec-verify", "-z -o example signed").success();
            }
            peers::update(primary.address, "example", &format!("add n{step}.example 60 TXT a"));
        }
        server.wait_for_log(&["transferred by IXFR", "sending signed IXFR"]);
        assert!(status()["error"].is_null());
    });
}

#[test]
#[ignore = "needs knotd and a network namespace"]
fn a_secondary_shows_its_serial_its_lag_and_its_lack_of_signatures() {
    in_private_network(|| {
        let http = Http::new();
        let folder = folder_with_tsig(&http.settings());
        let settings = format!("notify = [{}]\n{FROM_LOOPBACK}", Program::Knot.setting());
        folder.add_zone(ZONE, "", &format!("{settings}\nallow-transfer = [{{ tsig = 'fleet' }}]"));
        let mut knot = Program::Knot.start(&[(ZONE, None)]);
        let mut server = signer(&folder);
        let labels = format!("{{zone=\"{ZONE}.\",server=\"{}\"}}", knot.address);
        let metric = |name: &str| http.metric(&format!("secondary_{name}{labels}"));
        server.wait_for_log(&["answers without signatures", "signed = true"]);
        assert_eq!(["serial", "lag_seconds", "unsigned"].map(metric), [1.0, 0.0, 1.0]);

        let signed = folder.read("wetink.toml").replace("[{ tsig =", "[{ signed = true, tsig =");
        folder.write("wetink.toml", signed);
        server.reload().unwrap();
        wait_until("signed answers", || metric("unsigned") == 0.0);
        peers::assert_same_zone(ZONE, [SIGNER, knot.address]);

        knot.process.signal(crate::support::Signal::SIGKILL);
        change(&server, &["new 60 IN TXT text"]);
        wait_until("a lag", || metric("lag_seconds") >= 2.0);
        let status = server.command("status").success();
        assert_contains(&status, &["last had the serial 2; it has been behind", "serial   3"]);
    });
}

#[test]
#[ignore = "needs knotd and a network namespace"]
fn a_name_server_that_is_in_no_setting_is_checked_after_an_unsigned_transfer() {
    in_private_network(|| {
        let folder = folder_with_tsig("");
        folder.add_zone(ZONE, "@ NS ns\nns A 127.0.0.1", "allow-transfer = [{ tsig = 'fleet' }]");
        let server = signer(&folder);
        let on_port_53 = |settings: String| settings.replace("@5302", "@53");
        let _knot = Program::Knot.start_with(&[(ZONE, None)], on_port_53);
        server.wait_for_log(&["the secondary 127.0.0.1:53 answers without signatures"]);
    });
}

#[test]
fn check_names_what_would_go_wrong_with_signed_transfers() {
    let folder = zone_folder(SIGNED_RULE, "");
    folder.write("example.test.zone", zone(ZONE, "").replace("2w", "52w"));
    let warnings = folder.wetink(&format!("check {CONFIG}")).stderr_after(0);
    assert_contains(&warnings, &["expired signatures", "no rollover of example.test. waits"]);

    let long = format!("{0}.{0}.{0}.{1}", "x".repeat(63), "y".repeat(29));
    let folder = Folder::with_zones(SIGNED_RULE, &[(&long, "")]);
    assert_contains(&folder.wetink(&format!("check {CONFIG}")).failure(1), &["too long"]);

    let folder = zone_folder("allow-update = [{ address = '127.0.0.1', signed = true }]", "");
    assert_contains(&folder.wetink(&format!("check {CONFIG}")).failure(1), &["`signed`"]);
}

#[test]
fn a_prerequisite_is_tested_against_the_served_serial() {
    let folder = zone_folder(&format!("{SIGNED_RULE}\n{FROM_LOOPBACK}"), "");
    let server = Server::start(&folder, CONFIG);
    change(&server, &["@ 3600 IN SOA 10"]);
    assert_eq!(server.client().lookup(ZONE, RecordType::SOA)[0].split(' ').nth(2), Some("11"));
    let codes = [10, 11].map(|serial| {
        updates::update(&server, &[&format!("@ 0 IN SOA {serial}")], &["new 60 IN TXT text"])
    });
    assert_eq!(codes.map(|code| code == crate::support::ResponseCode::NoError), [false, true]);
}

#[test]
#[ignore = "needs nsd and a network namespace"]
fn status_shows_a_secondary_that_is_behind_and_unsigned_and_why_another_fails() {
    in_private_network(|| {
        let nsd = Program::Nsd.start(&[(ZONE, Some(&zone(ZONE, "")))]);
        let settings = format!("{SIGNED_RULE}\nnotify = ['{}', '127.0.0.1:9']", nsd.address);
        let server = Server::start(&zone_folder(&settings, ""), CONFIG);
        server.wait_for_log(&["answers without signatures"]);
        let status = server.command("status").success();
        assert_contains(&status, &["WITHOUT SIGNATURES", "not answer for the zone (", "refused"]);
    });
}

#[test]
#[ignore = "needs dig"]
fn secondaries_that_no_rollover_waits_for_are_warned_of() {
    let folder = zone_folder(SIGNED_RULE, "@ NS ns\nns A 127.0.0.77");
    let mut server = Server::start(&folder, CONFIG);
    dig(server.address, &format!("-b 127.0.0.77 {ZONE} AXFR"));
    server.wait_for_log(&["127.0.0.77 takes signed transfers, but no rollover waits for it"]);
    folder.write("wetink.toml", folder.read("wetink.toml").replace(", signed = true", ""));
    server.reload().unwrap();
    server.wait_for_log(&["no longer has signed transfers"]);
}

#[test]
fn mistakes_in_rules_are_pointed_out() {
    let check = |settings: &str| zone_folder(settings, "").wetink(&format!("check {CONFIG}"));
    assert_contains(&check("notify = ['127.0.0.1']").stderr, &["`allow-transfer` has no rule"]);
    let needs_tls = "allow-transfer = [{ address = '127.0.0.0/8', tls = true }]";
    assert_contains(&check(needs_tls).stderr, &["`encrypted.tls` has no address"]);
    assert_contains(&check("signed = true").stderr, &["belongs in a rule of `allow-transfer`"]);

    let server = Server::start(&zone_folder(needs_tls, ""), CONFIG);
    server.client().tcp(&query("example.test.", RecordType::AXFR));
    server.wait_for_log(&["its rule needs TLS 1.3 with the ALPN `dot`"]);
}
