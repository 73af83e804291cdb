//! From BIND.

use super::*;

const OPTIONS: &str = r#"
controls { };
key transfer { algorithm hmac-sha256; secret "SECRET"; };
key "acme." { algorithm hmac-sha256; secret "SECRET"; };
key old { algorithm hmac-md5; secret "SECRET"; };
options {
    directory "HOME"; pid-file none; session-keyfile none;
    listen-on port PORT { 127.0.0.1; }; listen-on-v6 { none; };
    recursion no; dnssec-validation no; notify explicit;
    rate-limit { responses-per-second 1000; };
};
"#;

const ZONES: &str = r#"
acl office { !127.0.1.2; 127.0.1/24; }; // A comment.
primaries upstream port 5399 { 127.0.0.9 key transfer; };
dnssec-policy split {
    keys { ksk lifetime unlimited algorithm ed25519; zsk lifetime P60D algorithm ed25519; };
    dnskey-ttl PT5M;
};
zone "signed.test" {
    type primary; file "signed.db"; key-directory "keys"; dnssec-policy split;
    allow-transfer { !{ !office; any; }; key transfer; };
    also-notify { 127.0.0.8 port 5398 key transfer; };
    update-policy {
        grant acme name _acme-challenge.signed.test. TXT;
        grant transfer subdomain hosts.signed.test. A;
    };
};
zone "inline.test" {
    type primary; file "inline.db"; dnssec-policy default; inline-signing yes;
};
zone "plain.test" IN { type master; file "zones/plain.db"; allow-transfer { office; key acme; key old; }; };
zone "raw.test" { type primary; file "raw.db"; masterfile-format raw; allow-update { key acme; }; };
zone "private.test" { type primary; file "text.db"; allow-query { office; }; };
zone "copy.test" { type secondary; file "copy.db"; masterfile-format text; primaries { upstream; }; };
zone "theirs.test" { type secondary; file "theirs.db"; masterfile-format text; primaries { upstream; }; };
"#;

fn start_bind(folder: &Folder) -> Process {
    let settings = folder.path("old/named.conf");
    let mut bind =
        folder.spawn("/usr/sbin/named", &format!("-g -4 -n 1 -c {}", settings.display()));
    bind.wait_for_log("running\n", 1);
    bind
}

#[test]
#[ignore = "needs BIND and its tools"]
fn the_answers_the_keys_and_the_rules_are_those_of_bind() {
    in_private_network(|| {
        let folder = Folder::new();
        write_old(&folder, "named.conf", &format!("{OPTIONS}\ninclude \"conf.d/*.conf\";"));
        write_old(&folder, "conf.d/zones.conf", ZONES);
        for file in ["signed.db", "inline.db", "text.db", "copy.db"] {
            write_old(&folder, file, RECORDS);
        }
        write_old(&folder, "zones/plain.db", &format!("{RECORDS}$INCLUDE zones/more sub ; kept\n"));
        write_old(&folder, "zones/more", "$GENERATE 1-3 host$ A 192.0.2.$\n");
        write_old(
            &folder,
            "theirs.db",
            &format!("{RECORDS}@ DNSKEY 257 3 15 {}=\n", "A".repeat(43)),
        );
        write_old(&folder, "keys/README", "");
        folder
            .run("named-compilezone", "-i none -F raw -o old/raw.db raw.test old/text.db")
            .success();
        let mut bind = start_bind(&folder);
        for zone in ["signed.test", "inline.test"] {
            wait_until("signatures", || {
                short(old_server(), &format!("+dnssec www.{zone}")).len() > 1
            });
        }
        assert!(update(
            old_server(),
            "acme",
            "signed.test",
            "_acme-challenge.signed.test 60 TXT new"
        ));
        assert!(update(old_server(), "acme", "raw.test", "new.raw.test 60 TXT new"));

        let report = migrate(&folder, "bind", "named.conf", "new");
        let zones = |text| place(&folder, "conf.d/zones.conf", text);
        assert_contains(
            &report,
            &[
                "with 5 zones",
                &(place(&folder, "named.conf", "rate-limit") + "`rate-limit`"),
                &(place(&folder, "named.conf", "key old") + "the TSIG key old"),
                &(zones("private.test") + "the zone private.test: `allow-query`"),
                &(zones("theirs.test") + "the zone theirs.test.: it is signed, but"),
                "has the DS:\n  plain.test.\n  raw.test.\n  copy.test.\n",
            ],
        );
        assert_contains(
            &folder.read("new/wetink.toml"),
            &[
                "listen = [\"127.0.0.1:5301\"]",
                "zsk-lifetime = \"60d\"",
                "notify = [{ address = \"127.0.0.8:5398\", tsig = \"transfer\" }]",
                "primaries = [{ address = \"127.0.0.9:5399\", tsig = \"transfer\" }]",
            ],
        );
        let new = serve(&folder);
        assert_same_answers(
            &new,
            &[
                "_acme-challenge.signed.test TXT",
                "signed.test DNSKEY",
                "inline.test DNSKEY",
                "host2.sub.plain.test",
                "new.raw.test TXT",
                "raw.test SOA",
            ],
        );
        assert!(is_refused(&new, "private.test") && is_refused(&new, "theirs.test"));
        for zone in ["signed.test", "inline.test"] {
            assert_ds_validates(&report, &new, zone);
        }
        assert_same(&new, |server| may_transfer(server, "signed.test"));
        assert_same(&new, |server| may_transfer(server, "plain.test"));
        assert_contains(&dig(new.address, "-b 127.0.1.1 plain.test AXFR"), &["RRSIG"]);
        assert_same(&new, |server| may_update(server, "signed.test"));

        bind.signal(Signal::SIGKILL);
        bind.wait();
        let before = folder.files_in("old");
        migrate(&folder, "bind", "named.conf", "again");
        assert!(folder.files_in("old") == before);
    });
}

#[test]
#[ignore = "needs BIND and its tools"]
fn debians_layout_is_served_as_it_is() {
    in_private_network(|| {
        let folder = Folder::new();
        for entry in std::fs::read_dir("/etc/bind").unwrap().map(Result::unwrap) {
            let name = entry.file_name().into_string().unwrap();
            if name.starts_with("named.conf") || name.starts_with("db.") {
                let text = std::fs::read_to_string(entry.path()).unwrap();
                let text =
                    text.replace("options {", "controls { }; options { port PORT; pid-file none;");
                write_old(
                    &folder,
                    &name,
                    &text.replace("/etc/bind", "HOME").replace("/var/cache/bind", "HOME"),
                );
            }
        }
        write_old(
            &folder,
            "named.conf.local",
            "zone \"example.test\" { type master; file \"db.example\"; };",
        );
        write_old(&folder, "db.example", RECORDS);
        let _bind = start_bind(&folder);
        let report = migrate(&folder, "bind", "named.conf", "new");
        assert_contains(&report, &["recursion", "transfers to everyone", "\n  example.test.\n"]);
        assert_contains(&folder.read("new/wetink.toml"), &["[\"0.0.0.0:5301\", \"[::]:5301\"]"]);
        let new = serve(&folder);
        assert_same_answers(&new, &["www.example.test", "example.test SOA"]);
        assert_eq!(may_transfer(new.address, "example.test"), []);
    });
}

#[test]
#[ignore = "needs BIND and its tools"]
fn of_several_views_only_the_one_for_everyone_is_carried_over() {
    in_private_network(|| {
        let folder = Folder::new();
        let views = r#"
            view inside {
                match-clients { 127.0.1.0/24; }; allow-transfer { none; };
                zone "both.test" { type primary; file "inside.db"; };
                zone "inside.test" { type primary; file "inside.db"; };
            };
            view outside {
                match-clients { any; }; allow-transfer { 127/8; };
                zone "both.test" { type primary; file "outside.db"; };
            };"#;
        write_old(&folder, "named.conf", &format!("{OPTIONS}{views}"));
        write_old(&folder, "inside.db", &RECORDS.replace("192.0.2.1", "10.0.0.1"));
        write_old(&folder, "outside.db", RECORDS);
        let _bind = start_bind(&folder);
        let report = migrate(&folder, "bind", "named.conf", "new");
        let place = place(&folder, "named.conf", "inside.test");
        assert_contains(&report, &[&(place + "the zone inside.test: a view restricts it")]);
        let new = serve(&folder);
        assert_same_answers(&new, &["www.both.test"]);
        assert!(is_refused(&new, "inside.test"));
        assert_same(&new, |server| may_transfer(server, "both.test"));
    });
}

#[test]
fn a_catalog_is_followed_and_a_zone_that_does_not_load_is_left_out() {
    let folder = Folder::new();
    let settings = r#"
        options { catalog-zones { zone "catalog.test"; }; };
        server 127.0.0.9 { keys { transfer; }; };
        key transfer { algorithm hmac-sha512; secret "SECRET"; };
        zone "catalog.test" { type secondary; primaries { 127.0.0.9; }; allow-query { none; }; };
        zone "broken.test" { type primary; file "broken.db"; };"#;
    write_old(&folder, "named.conf", settings);
    write_old(&folder, "broken.db", &format!("{RECORDS}www A nonsense\n"));
    let report = migrate(&folder, "bind", "named.conf", "new");
    assert_contains(
        &report,
        &["named.conf:6: the zone broken.test.", "broken.db:5", "DS:\n  catalog.test."],
    );
    assert_contains(&folder.read("new/wetink.toml"), &["[[catalog]]", "tsig = \"transfer\""]);
    assert!(folder.files_in("new/zones").is_empty());
    folder.wetink("check --config new/wetink.toml").success();
}

/// The report and the settings for one zone with these statements around and in it.
fn translate(before: &str, in_zone: &str) -> (String, String) {
    let folder = Folder::new();
    let zone = format!("zone a.test {{ type primary; file \"db\"; {in_zone} }};");
    let key = "key k { algorithm hmac-sha256; secret \"SECRET\"; };";
    let text = if before.contains("ZONE") {
        before.replace("ZONE", &zone)
    } else {
        format!("{before}{zone}")
    };
    write_old(&folder, "named.conf", &format!("{key}{text}"));
    write_old(&folder, "db", RECORDS);
    let output = folder.wetink("migrate bind old/named.conf --into new");
    assert!(!output.stdout.contains(SECRET));
    (output.stdout, folder.read("new/wetink.toml"))
}

#[test]
fn no_spelling_view_or_blackhole_makes_a_rule_wider() {
    let grant = "update-policy { grant k zonesub ANY; };";
    let transfer = "allow-transfer { 192.0.2.0/31; };";
    for (before, in_zone, reported, written, not_written) in [
        ("", "allow-transfer transport TLS { any; };", "", "tls = true", "\0"),
        ("", "allow-transfer Port 8853 { any; };", "cannot name a port", "", "allow-transfer"),
        ("", "allow-query { NONE; any; };", "restricts it", "", "a.test"),
        (
            "view a { match-clients { key k; }; }; view b { ZONE };",
            grant,
            "",
            "a.test",
            "allow-update",
        ),
        ("options { blackhole { 0/1; ::/0; }; };", grant, "", "[\"128.0.0.0/1\"]", "\0"),
        (
            "view a { match-destinations { ::1; }; }; view b { ZONE };",
            transfer,
            "may allow less",
            "a.test",
            "allow-transfer",
        ),
        (
            "view a CH { match-clients { any; }; }; view b { ZONE };",
            transfer,
            "",
            "192.0.2.0/31",
            "\0",
        ),
        ("key typo { secret; \"SECRET\"; };", "", "the TSIG key typo", "a.test", "typo"),
        ("server ::1 { bogus yes; };", "", "`bogus`", "a.test", "\0"),
        (
            "options { listen-on { !192.0.2.1; any; }; };",
            "",
            "add them to `listen`",
            "[\"[::]:53\"]",
            "\0",
        ),
        (
            "options { listen-on { any; }; listen-on { 127.0.0.1; }; };",
            "",
            "",
            "0.0.0.0:53",
            "127.0.0.1",
        ),
    ] {
        let (report, settings) = translate(before, in_zone);
        assert_contains(&report, &[reported]);
        assert!(
            settings.contains(written) && !settings.contains(not_written),
            "{before}{in_zone}\n{settings}"
        );
    }
}

#[test]
fn acls_that_double_at_each_level_are_given_up() {
    let acls = (1..30).map(|level| format!("acl a{level} {{ a{0}; a{0}; }};", level - 1));
    let (report, _) = translate(
        &format!("acl a0 {{ ::1; }};{}", acls.collect::<String>()),
        "allow-transfer { a29; };",
    );
    assert_contains(&report, &["may allow less"]);
}

#[test]
fn a_catalog_that_restricts_its_members_is_left_out() {
    let folder = Folder::new();
    let settings = r#"options { catalog-zones { zone "c.test"; }; };
        zone "c.test" { type secondary; file "db"; primaries { 127.0.0.9; }; };"#;
    write_old(&folder, "named.conf", settings);
    write_old(&folder, "db", &format!("{RECORDS}allow-query.ext.x.zones APL 1:10.0.0.0/8\n"));
    let output = folder.wetink("migrate bind old/named.conf --into new");
    assert_contains(
        &output.stdout,
        &["named.conf:2: the zone c.test: it has rules for its members"],
    );
    assert_contains(&output.stderr_after(1), &["no zone"]);
}

#[test]
#[ignore = "needs BIND's tools"]
fn a_zone_that_is_signed_by_hand_keeps_exactly_its_published_keys() {
    let folder = Folder::new();
    let keygen =
        |flags: &str| folder.run("dnssec-keygen", &format!("-K old {flags} a.test")).success();
    let foreign = folder.run("dnssec-keygen", "-a 13 a.test").success();
    let foreign = folder.read(format!("{}.key", foreign.trim()));
    write_old(&folder, "named.conf", "zone a.test { type primary; file \"db.signed\"; };");
    write_old(&folder, "db", &format!("{RECORDS}{foreign}"));
    keygen("-a 13 -f KSK");
    keygen("-a 13");
    folder.run("dnssec-signzone", "-S -P -K old -o a.test old/db").success();
    let spare = keygen("-a 15");
    let report = migrate(&folder, "bind", "named.conf", "new");
    assert_contains(&report, &[spare.trim(), "extra-dnskeys"]);
    let published = serve(&folder).client().lookup("a.test.", RecordType::DNSKEY);
    assert!(
        published.len() == 3 && published.iter().all(|key| key.contains(" 3 13 ")),
        "{published:?}"
    );
}
