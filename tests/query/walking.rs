//! A zone walker learns nothing from wetink, and everything from a zone signed ahead of time.

use std::collections::BTreeSet;

use crate::support::*;

const SECRETS: [&str; 3] = ["intranet", "payroll", "vpn7"];

/// A walk that gets this far without a real name is stopped.
const MAX_STEPS: usize = 2000;

/// The distinct lines that `ldns-walk` prints, and its errors. It only talks to port 53.
fn walk(folder: &Folder, server: &Loopback) -> (BTreeSet<String>, String) {
    let address = server.port(53).ip();
    let mut walker = folder.spawn("stdbuf", &format!("-oL ldns-walk @{address} example.test"));
    wait_until("the walker to end or to make its steps", || {
        walker.has_ended() || walker.printed().lines().count() > MAX_STEPS
    });
    (walker.printed().lines().map(str::to_owned).collect(), walker.log())
}

fn names_found(steps: &BTreeSet<String>) -> Vec<&'static str> {
    SECRETS.into_iter().filter(|name| steps.iter().any(|step| step.contains(name))).collect()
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
    let (steps, _) = walk(&folder, &conventional);
    nsd.signal(Signal::SIGTERM);
    nsd.wait();
    assert_eq!(names_found(&steps), SECRETS);

    for method in ["modified", "absolute", "compact"] {
        let ours = Loopback::new();
        let flags = format!("-z example.test.zone --denial {method} --listen {}", ours.port(53));
        let _server = Server::start(&folder, &flags);
        let (steps, errors) = walk(&folder, &ours);
        assert_eq!(names_found(&steps), [""; 0], "{method}");
        if method == "compact" {
            // Each next name is longer than the last, until the walker cannot extend it.
            assert!(steps.iter().any(|line| line.contains("length overflow")), "{errors}");
            assert!(steps.len() > 50, "the walk ended after {} steps", steps.len());
        } else {
            assert!(steps.len() > MAX_STEPS, "{method}: only {} steps: {errors}", steps.len());
        }
    }
}
