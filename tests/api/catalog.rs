//! The catalog that the server produces.

use super::*;
use crate::support::ResponseCode::{NoError, Refused};
use crate::support::peers::{Program, SIGNER, folder_with_tsig, signed_dig};

const CATALOG: &str = "[produce-catalog]\nname = 'catalog.invalid'";

fn start_consumer(program: Program) -> peers::Peer {
    program.start_with(&[("catalog.invalid", None)], |settings| match program {
        Program::Bind => {
            let primaries = format!("{{ 127.0.0.1 port {} key fleet; }}", SIGNER.port());
            let catalog = format!(
                "catalog-zones {{ zone catalog.invalid default-primaries {primaries} \
                 in-memory yes min-update-interval 1; }};"
            );
            settings.replace("recursion no;", &format!("recursion no; {catalog}"))
        }
        _ => format!(
            "{}    catalog-role: interpret\n    catalog-template: member\n",
            settings.replace(
                "\nzone:\n",
                "\ntemplate:\n  - id: member\n    master: signer\n    acl: fleet\n    \
                 zonefile-sync: -1\nzone:\n"
            )
        ),
    })
}

#[test]
#[ignore = "needs BIND, Knot and unshare"]
fn a_new_zone_reaches_bind_and_knot_by_itself_and_leaves_them_again() {
    in_private_network(|| {
        let programs = [Program::Bind, Program::Knot];
        let folder = folder_with_tsig(&format!(
            "allow-transfer = [{{ tsig = 'fleet', signed = true }}]\nnotify = [{}]\n{CATALOG}",
            programs.map(Program::setting).join(", ")
        ));
        folder.add_zone("listed.test", "", "");
        folder.add_zone("private.test", "", "in-catalog = false");
        folder.write("api.key", KEY);
        folder.append("wetink.toml", "[api]\nlisten = '127.0.0.1'\nkey-file = 'api.key'");
        let mut server = peers::signer(&folder);
        let api = Api { address: "127.0.0.1:8081".parse().unwrap(), key: KEY };
        let consumers = programs.map(start_consumer);
        let wait_for_code = |zone: &str, code: ResponseCode| {
            for consumer in &consumers {
                wait_until(&format!("{code} for {zone} at {}", consumer.address), || {
                    Client(consumer.address).ask(zone, RecordType::SOA).response_code == code
                });
            }
        };
        wait_for_code("listed.test", NoError);
        wait_for_code("private.test", Refused);

        api.create("new.test.");
        wait_for_code("new.test", NoError);
        server.crash_and_restart();
        api.patch("new.test.", &[replace("www.new.test.", "A", &["192.0.2.1"])]);
        wait_for_code("www.new.test", NoError);
        for consumer in &consumers {
            let answer = delv(consumer.address, &api.ds("new.test."), "www.new.test");
            assert_contains(&answer, &["fully validated", "192.0.2.1"]);
        }
        api.delete("new.test.");
        wait_for_code("new.test", Refused);
        wait_for_code("listed.test", NoError);
    });
}

#[test]
#[ignore = "needs dig"]
fn only_secondaries_see_it_and_its_labels_and_serial_outlast_a_restart() {
    let folder = folder_with_tsig(&format!("{CATALOG}\nallow-transfer = [{{ tsig = 'fleet' }}]"));
    folder.add_zone("listed.test", "", "");
    folder.add_zone("broken.test", "www A nonsense", "");
    let ApiServer { mut server, api, .. } = ApiServer::start_in(&folder);
    let members = |server: &Server| {
        let records = signed_dig(server.address, "catalog.invalid AXFR +noall +answer");
        records.lines().filter(|line| line.contains("PTR")).map(str::to_owned).collect::<Vec<_>>()
    };
    let serial =
        |server: &Server| server.zone_status("catalog.invalid")["serial"].as_u64().unwrap();
    let first = serial(&server);
    // More changes than seconds take the serial past the clock.
    (0..20).for_each(|n| _ = api.create(&format!("z{n}.test.")));
    let before = members(&server);
    assert_eq!(before.len(), 22);
    let changes = signed_dig(server.address, &format!("catalog.invalid IXFR={first}"));
    assert!(changes.contains("z19.test.") && !changes.contains("listed.test."), "{changes}");

    let label = before[0].split_whitespace().next().unwrap();
    assert_eq!(server.client().ask(label, RecordType::PTR).response_code, Refused);
    assert_eq!(server.client().lookup("catalog.invalid", RecordType::SOA).len(), 1);
    assert_contains(&dig(server.address, "catalog.invalid AXFR"), &["Transfer failed"]);
    assert_refused(api.try_patch("catalog.invalid.", &[]), 422, "is a catalog");
    assert_refused(api.try_create("catalog.invalid."), 409, "already exists");

    assert!(!api.zone_names().contains(&"catalog.invalid.".to_owned()));
    server.command("check --origin catalog.invalid").success();
    folder.write("clash.toml", folder.read("wetink.toml").replace("catalog.invalid", "z0.test"));
    assert_contains(&folder.wetink("check --config clash.toml").failure(1), &["give it another"]);

    let last = serial(&server);
    server.reload().unwrap_err();
    assert_eq!(serial(&server), last);
    server.crash_and_restart();
    assert!(serial(&server) > last);
    assert_eq!(members(&server), before);
}

#[test]
fn another_wetink_follows_it_and_a_reload_can_end_it() {
    let folder = Folder::with_zones(
        &format!("allow-transfer = '127.0.0.0/8'\n{CATALOG}"),
        &[("one.test", "")],
    );
    let mut producer = Server::start(&folder, "--config wetink.toml");
    let settings = format!(
        "generate-keys = true\n[[catalog]]\nname = 'catalog.invalid'\nprimaries = '{}'",
        producer.address
    );
    let consumer = Server::start(&Folder::with_zones(&settings, &[]), "--config wetink.toml");
    let has = |zone: &str| !consumer.client().lookup(zone, RecordType::SOA).is_empty();
    wait_until("the first member", || has("one.test"));
    folder.add_zone("two.test", "", "");
    producer.reload().unwrap();
    consumer.command("refresh").success();
    wait_until("the second member", || has("two.test"));

    assert_contains(&producer.command("check").success(), &["a catalog of this server's zones"]);
    folder.write("wetink.toml", folder.read("wetink.toml").replace(CATALOG, ""));
    producer.reload().unwrap();
    assert_eq!(producer.client().ask("catalog.invalid", RecordType::SOA).response_code, Refused);
}

#[test]
fn it_waits_for_the_members_of_a_followed_catalog() {
    let settings = format!("allow-transfer = '127.0.0.0/8'\n{CATALOG}");
    let mut upstream =
        Server::start(&Folder::with_zones(&settings, &[("one.test", "")]), "-c wetink.toml");
    upstream.stop().success();
    let settings = format!(
        "{}\n[[catalog]]\nname = 'catalog.invalid'\nprimaries = '{}'",
        settings.replace("catalog.invalid", "own.invalid"),
        upstream.address
    );
    let server =
        Server::start(&Folder::with_zones(&settings, &[("two.test", "")]), "-c wetink.toml");
    assert_contains(&server.zone_error("own.invalid"), &["waits for the first transfer"]);
    upstream.start_again();
    server.command("refresh").success();
    server.wait_for_log(&["produced the catalog"]);
    assert_contains(&server.log(), &["zones=2"]);
    assert_eq!(server.log().matches("produced the catalog").count(), 1);
}
