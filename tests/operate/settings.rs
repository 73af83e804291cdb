//! Flags, the settings file and exit statuses.

use crate::support::{RecordType::*, *};

const ZONE: (&str, &str) = ("example.test", "www A 192.0.2.1");

#[test]
fn a_settings_file_serves_its_zones_each_with_its_own_key_and_no_others() {
    let server = Server::with_zones(&[ZONE, ("other.test", "www A 192.0.2.2")]);
    let client = server.client();
    assert_eq!(client.lookup("www.example.test.", A), ["192.0.2.1"]);
    assert_eq!(client.lookup("www.other.test.", A), ["192.0.2.2"]);
    assert_ne!(client.lookup("example.test.", DNSKEY), client.lookup("other.test.", DNSKEY));
    assert_eq!(client.ask("www.third.test.", A).response_code, ResponseCode::Refused);
}

#[test]
fn one_zone_needs_no_settings_file() {
    let folder = Folder::new();
    folder.write("db", zone(ZONE.0, ZONE.1));
    let server = Server::start(&folder, "--zone db");
    assert_eq!(server.client().lookup("www.example.test.", A), ["192.0.2.1"]);
}

#[test]
fn paths_and_addresses_come_from_the_settings_file_and_its_folder() {
    let folder = Folder::new();
    let loopback = Loopback::new();
    let address = loopback.dns();
    folder.write("etc/db", zone(ZONE.0, ZONE.1));
    let zones = "[[zone]]\nname = 'example.test'\nfile = 'db'";
    folder.write("etc/wetink.toml", format!("listen = ['{address}']\nstate-dir = 'var'\n{zones}"));
    let mut process = folder.spawn(WETINK, "serve --config etc/wetink.toml");
    process.wait_for_log("listening on", 1);
    assert_eq!(Client(address).lookup("www.example.test.", A), ["192.0.2.1"]);
    assert!(folder.path("etc/var/keys/example.test").is_dir());
}

#[test]
fn a_mistake_in_the_settings_is_shown_with_its_place_and_cause() {
    let twice = "[[zone]]\nname = 'EXAMPLE.test.'\nfile = 'db'";
    for (settings, expected) in [
        ("stat-dir = 'x'", ["wetink.toml:1:", "did you mean `state-dir`?"]),
        ("[tcp]\nidle = 3", ["wetink.toml:2:", "unknown setting `idle`"]),
        ("workers = 0", ["wetink.toml:1:", "from 1 to 1024"]),
        ("listen = ['localhost']", ["wetink.toml:1:", "expected an IP address"]),
        ("generate-keys = 'no'", ["wetink.toml:1:", "expected a boolean"]),
        ("\nworkers = = 2", ["wetink.toml:2:", "workers = = 2"]),
        ("[[zone]]\nname = 'a.test'", ["wetink.toml:1:", "`file` is missing"]),
        (twice, ["wetink.toml:5:", "listed twice"]),
    ] {
        let folder = Folder::with_zones(settings, &[ZONE]);
        assert_contains(
            &folder.wetink("serve -c wetink.toml -l 127.0.0.1:0").failure(1),
            &expected,
        );
        assert!(!folder.path("wetink-state").exists());
    }
}

#[test]
fn bad_usage_exits_with_2_and_bad_input_with_1() {
    let folder = Folder::with_zones("", &[ZONE]);
    for (args, status, expected) in [
        ("", 2, "Usage"),
        ("serve", 2, "--config"),
        ("serve --config a --zone b", 2, "cannot be used with"),
        ("serve --zone a --listen nowhere", 2, "expected an IP address"),
        ("serve --config absent.toml", 1, "absent.toml"),
        ("serve --zone absent.zone", 1, "absent.zone"),
        ("keys ds --config wetink.toml", 1, "has no key"),
    ] {
        assert_contains(&folder.wetink(args).failure(status), &[expected]);
    }
    assert_contains(&folder.wetink("--version").success(), &[env!("CARGO_PKG_VERSION")]);
}

#[test]
fn an_address_in_use_stops_the_start() {
    let Server { folder, address, .. } = &Server::with_zones(&[ZONE]);
    let error = folder.wetink(&format!("serve -c wetink.toml --listen {address}")).failure(1);
    assert_contains(&error, &[&format!("cannot listen on {address}")]);
}

#[test]
fn sigterm_and_sigint_stop_the_server_cleanly() {
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let mut server = Server::with_zones(&[ZONE]);
        server.process.signal(signal);
        assert_eq!(server.process.wait().success(), "", "logs belong on standard error");
    }
}

#[test]
fn included_files_add_settings_and_their_paths_are_their_own() {
    let folder = Folder::with_zones(
        "include = ['./keys.toml', '*.toml', 'zones.d/*.toml']",
        &[("one.test", "")],
    );
    folder.write("keys.toml", "identity = 'included'\n[tsig.a]\nsecret-file = 'secret'");
    folder.write("secret", "AQID");
    folder.write("zones.d/.draft.toml", "not TOML");
    let mut server = Server::start(&folder, "--config wetink.toml");

    folder.write("zones.d/two.zone", zone("two.test", "www A 192.0.2.2"));
    let two = "[[zone]]\nname = 'two.test'\nfile = 'two.zone'\nallow-transfer = { tsig = 'a' }\n";
    folder.write("zones.d/two.toml", two);
    server.reload().unwrap();
    assert_eq!(server.client().lookup("www.two.test.", RecordType::A), ["192.0.2.2"]);

    for (text, error) in [
        ("\nidentity = 'again'", &["zones.d/x.toml:2", "set twice", "keys.toml:1"][..]),
        ("\n\n[[zone]]\nname = 'one.test'\nfile = 'a'", &["zones.d/x.toml:4", "listed twice"]),
        ("\nstate-dir = 'elsewhere'", &["zones.d/x.toml:2", "the main settings file"]),
        ("\nworker = 1", &["zones.d/x.toml:2", "did you mean `workers`"]),
        ("\nworkers = ", &["zones.d/x.toml:2"]),
    ] {
        folder.write("zones.d/x.toml", text);
        assert_contains(&server.reload().unwrap_err(), error);
    }
    // A folder that is not mounted must not take its zones out of service.
    folder.run("rm", "-r zones.d").success();
    assert_contains(&server.reload().unwrap_err(), &["wetink.toml:1", "cannot list"]);
    assert_eq!(server.client().lookup("www.two.test.", RecordType::A), ["192.0.2.2"]);
}
