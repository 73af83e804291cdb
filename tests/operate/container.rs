//! The image that `docker/build` makes.

use crate::support::docker::{Container, Volume, docker, image};
use crate::support::{Client, RecordType, ResponseCode, Unbound, assert_contains, dig, wait_until};

const PRINT_DS: &str = "keys ds --config /etc/wetink/wetink.toml";

fn ds(container: &Container) -> String {
    docker(&format!("exec {} /wetink {PRINT_DS}", container.name)).success()
}

/// A fresh Unbound that trusts only `ds` finds a missing name of each example zone secure.
fn assert_denials_validate(container: &Container, ds: &str) {
    let zones = ["example.com", "example.net"];
    let unbound = Unbound::start(ds, &zones.map(|zone| (zone, container.address)));
    for zone in zones {
        let reply = unbound.client().ask(&format!("missing.{zone}."), RecordType::A);
        assert_eq!(reply.response_code, ResponseCode::NXDomain, "{reply}");
        assert!(reply.authentic_data, "{reply}");
    }
}

#[test]
#[ignore = "needs Docker"]
fn the_example_zones_are_served_over_udp_and_tcp_and_validate() {
    let container = Container::start("");
    for (flag, transport) in [("+notcp +ignore", "(UDP)"), ("+tcp", "(TCP)")] {
        let ask = |name| dig(container.address, &format!("+dnssec {flag} {name}"));
        assert_contains(&ask("www.example.com"), &["192.0.2.80", "RRSIG", transport]);
        assert_contains(&ask("any.apps.example.net"), &["203.0.113.81", "NSEC", transport]);
        assert_contains(&ask("missing.example.com"), &["status: NXDOMAIN", "NSEC", transport]);
    }
    assert_denials_validate(&container, &ds(&container));
    assert!(!container.log().contains("WARN"));
}

#[test]
#[ignore = "needs Docker"]
fn the_server_needs_no_root_no_capability_and_no_writable_image() {
    let container = Container::start("--cap-drop ALL --read-only");
    let processes = docker(&format!("top {} -o uid,pid", container.name)).success();
    let users = processes.lines().skip(1).filter_map(|line| line.split_whitespace().next());
    assert_eq!(users.collect::<Vec<_>>(), ["65532"]);
    assert_eq!(Client(container.address).lookup("www.example.com.", RecordType::A), ["192.0.2.80"]);
}

#[test]
#[ignore = "needs Docker"]
fn the_server_starts_with_ipv6_on_or_off() {
    for disabled in [0, 1] {
        let container =
            Container::start(&format!("--sysctl net.ipv6.conf.all.disable_ipv6={disabled}"));
        let addresses = Client(container.address).lookup("www.example.com.", RecordType::A);
        assert_eq!(addresses, ["192.0.2.80"]);
    }
}

#[test]
#[ignore = "needs Docker"]
fn a_new_container_on_the_same_volume_signs_with_the_same_keys() {
    let volume = Volume::new();
    let first = Container::start(&volume.flag());
    let trusted = ds(&first);
    docker(&format!("stop {}", first.name)).success();
    assert_eq!(first.inspect(".State.ExitCode"), "0");
    drop(first);

    let printed = docker(&format!("run --rm {} {} {PRINT_DS}", volume.flag(), image()));
    assert_eq!(printed.success(), trusted);
    assert_denials_validate(&Container::start(&volume.flag()), &trusted);
}

#[test]
#[ignore = "needs Docker"]
fn containers_on_different_volumes_share_no_key() {
    let [first, second] = [(); 2].map(|()| ds(&Container::start("")));
    assert_eq!(first.lines().count(), 2, "{first}");
    assert!(first.lines().all(|record| !second.contains(record)), "{first}{second}");
}

#[test]
#[ignore = "needs Docker"]
fn the_health_check_passes_with_a_server_and_fails_without() {
    let container = Container::start("--health-interval 1s");
    assert_contains(&container.inspect(".Config.Healthcheck.Test"), &["/wetink health"]);
    wait_until("a healthy container", || container.inspect(".State.Health.Status") == "healthy");

    let alone = docker(&format!("run --rm {} health --state-dir /var/lib/wetink", image()));
    assert_contains(&alone.failure(1), &["no server is running"]);
}

#[test]
#[ignore = "needs Docker"]
fn the_static_binary_says_that_it_cannot_load_a_pkcs11_module() {
    let flags = "--origin example.com --module /wetink --token wetink --pin-file /wetink";
    let error = docker(&format!("run --rm --network none {} keys generate {flags}", image()));
    assert_contains(&error.failure(1), &["static binary", "cannot load the PKCS#11 module"]);
}
