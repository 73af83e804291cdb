//! A zone walker learns nothing from wetink, and everything from a zone signed ahead of time.

use crate::support::*;

const SECRETS: [&str; 3] = ["intranet", "payroll", "vpn7"];

/// What `ldns-walk` prints in a few seconds. It only talks to port 53.
fn walk(folder: &Folder, server: &Loopback) -> String {
    let address = server.port(53).ip();
    folder.run("timeout", &format!("3 stdbuf -oL ldns-walk @{address} example.test")).stdout
}

#[test]
#[ignore = "needs ldns-walk, nsd and the right to bind port 53"]
fn a_walker_lists_a_conventional_zone_but_not_ours() {
    let records = SECRETS.map(|name| format!("{name} A 192.0.2.1\n")).concat();
    let folder = Folder::with_zones("", &[("example.test", &records)]);

    let conventional = Loopback::new();
    let key = folder.run("ldns-keygen", "-k -a ECDSAP256SHA256 example.test").success();
    folder.run("ldns-signzone", &format!("example.test.zone {key}")).success();
    folder.write(
        "nsd.conf",
        format!(
            "server:\n ip-address: {}\n username: \"\"\n zonesdir: \".\"\n database: \"\"\n pidfile: \"\"\n \
             zonelistfile: list\n xfrdfile: xfrd\nremote-control:\n control-enable: no\n\
             zone:\n name: example.test\n zonefile: example.test.zone.signed\n",
            conventional.port(53).ip()
        ),
    );
    let mut nsd = folder.spawn("nsd", "-d -c nsd.conf");
    nsd.wait_for_log("nsd started", 1);
    let listed = walk(&folder, &conventional);
    nsd.signal(Signal::SIGTERM);
    nsd.wait();
    assert_contains(&listed, &SECRETS);

    for method in ["modified", "absolute", "compact"] {
        let ours = Loopback::new();
        let flags = format!("-z example.test.zone --denial {method} --listen {}", ours.port(53));
        let _server = Server::start(&folder, &flags);
        let listed = walk(&folder, &ours);
        assert_contains(&listed, &["example.test."]);
        assert!(SECRETS.iter().all(|name| !listed.contains(name)), "{method}: {listed}");
    }
}
