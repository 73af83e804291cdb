//! From Knot.

use super::*;

const SETTINGS: &str = r#"
server:
    rundir: "HOME"
    listen: [ 127.0.0.1@PORT ]  # A comment.
    automatic-acl: on
    udp-workers: 1
    tcp-workers: 1
    background-workers: 1
log:
  - target: stderr
    any: info
database:
    storage: HOME
key:
  - id: transfer
    algorithm: hmac-sha256
    secret: SECRET
  - id: acme
    algorithm: hmac-sha256
    secret: SECRET
remote:
  - id: secondary
    address: 127.0.2.1@5399
    key: transfer
acl:
  - id: banned
    address: 127.0.1.2
    key: [transfer, acme]
    deny: on
  - id: questions
    address: 127.0.0.1
  - id: nearby
    address: 127.0.0.1
    action: transfer
  - id: office
    address: [127.0.0.1, 127.0.1.1-127.0.1.9]
    key: acme
    action: transfer
  - id: acme
    key: acme
    action: update
    update-type: TXT
    update-owner: name
    update-owner-match: equal
    update-owner-name: _acme-challenge
  - id: hosts
    key: transfer
    action: update
    update-owner: name
    update-owner-match: sub
    update-owner-name: [hosts]
policy:
  - id: rsa
    algorithm: rsasha512
    zsk-lifetime: 45d
    nsec3: on
mod-queryacl:
  - id: office
    address: 127.0.1.0/24
template:
  - id: default
    storage: HOME/zones
    file: "%l[0]/%c[0-1]-%s.zone"
    zonefile-sync: -1
    acl: [banned, questions, nearby, office, acme, hosts]
  - id: member
include: zones.conf
"#;

const ZONES: &str = "
zone:
  - domain: signed.test
    dnssec-signing: on
    dnssec-policy: rsa
    notify: secondary
  - domain: online.test
    module: mod-onlinesign
  - domain: plain.test
  - domain: private.test
    module: mod-queryacl/office
  - domain: copy.test
    master: secondary
  - domain: catalog.test
    master: secondary
    catalog-role: interpret
    catalog-template: [member, default]
";

#[test]
#[ignore = "needs Knot, and BIND's tools"]
fn the_answers_the_keys_and_the_rules_are_those_of_knot() {
    in_private_network(|| {
        let folder = Folder::new();
        write_old(&folder, "knot.conf", SETTINGS);
        write_old(&folder, "zones.conf", ZONES);
        for zone in ["signed", "online", "plain", "private"] {
            write_old(&folder, &format!("zones/test/{}-{zone}.test.zone", &zone[..2]), RECORDS);
        }
        let mut knot = folder.spawn("/usr/sbin/knotd", "-c old/knot.conf");
        knot.wait_for_log("server started", 1);
        assert!(update(
            old_server(),
            "acme",
            "signed.test",
            "_acme-challenge.signed.test 60 TXT new"
        ));

        let report = migrate(&folder, "knot", "knot.conf", "new");
        assert_contains(
            &report,
            &[
                "with 4 zones",
                &(place(&folder, "knot.conf", "nsec3") + "`nsec3`"),
                &(place(&folder, "zones.conf", "private.test")
                    + "the zone private.test: `mod-queryacl`"),
                "has the DS:\n  plain.test.\n",
                "none has a DS:\n  copy.test.\n",
            ],
        );
        assert_contains(&folder.read("new/wetink.toml"), &["zsk-lifetime = \"45d\"", "RSASHA512"]);
        let new = serve(&folder);
        assert_same_answers(
            &new,
            &[
                "_acme-challenge.signed.test TXT",
                "signed.test DNSKEY",
                "online.test DNSKEY",
                "www.plain.test",
            ],
        );
        assert!(is_refused(&new, "private.test"));
        for zone in ["signed.test", "online.test"] {
            assert_ds_validates(&report, &new, zone);
        }
        assert_same(&new, |server| {
            let mut clients = may_transfer(server, "signed.test");
            // The automatic ACL of Knot 3.2.6 takes this key too, which is not the remote's.
            clients.retain(|&client| server != old_server() || client != ("127.0.2.1", "acme"));
            clients
        });
        assert_same(&new, |server| may_update(server, "plain.test"));

        knot.signal(Signal::SIGTERM);
        knot.wait();
        let before = folder.files_in("old");
        migrate(&folder, "knot", "knot.conf", "again");
        assert!(folder.files_in("old") == before);
        assert_contains(&folder.read("again/zones/plain.test.zone"), &["probe"]);
    });
}
