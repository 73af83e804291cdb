//! Signatures that are made before they are asked for.

use crate::support::*;

const HOSTS: usize = 300;
const FRESH: &str = r#"signatures_total{source="fresh"}"#;
const MEMORY: &str = "warm_cache_bytes";
const WARMED: &str = "warmed_signatures_total";

fn serve(settings: &str) -> (Server, Http) {
    let http = Http::new();
    let records: String = (0..HOSTS).map(|n| format!("host{n} A 192.0.2.1\n")).collect();
    let zones = [("one.test", &*records), ("two.test", &*records)];
    let folder = Folder::with_zones(&format!("{settings}\n{}", http.settings()), &zones);
    (Server::start(&folder, "-c wetink.toml"), http)
}

/// How many signatures it takes to answer for all hosts of a zone.
fn fresh_signatures(server: &Server, http: &Http, zone: &str) -> f64 {
    let before = http.metric(FRESH);
    for n in 0..HOSTS {
        assert!(server.client().ask(&format!("host{n}.{zone}."), RecordType::A).answers.len() > 1);
    }
    http.metric(FRESH) - before
}

#[test]
fn zones_are_warmed_after_a_start_an_edit_and_a_change_of_keys() {
    let (mut server, http) = serve("");
    let is_warm = |server: &Server, zone, warmed: usize| {
        wait_until("warming", || http.metric(WARMED) >= warmed as f64);
        // The last step may still be under way, and have the last name.
        assert!(fresh_signatures(server, &http, zone) < 10.0, "{zone}");
    };
    is_warm(&server, "one.test", 2 * HOSTS);
    is_warm(&server, "two.test", 2 * HOSTS);

    let edited = server.folder.read("one.test.zone").replace("192.0.2.1\n", "192.0.2.2\n");
    server.folder.write("one.test.zone", edited);
    server.reload().unwrap();
    is_warm(&server, "one.test", 3 * HOSTS);

    server.command("keys rollover algorithm --origin two.test --algorithm ED25519").success();
    is_warm(&server, "two.test", 5 * HOSTS);
}

#[test]
fn the_zones_share_the_memory_that_is_allowed() {
    let (server, http) = serve("warm-cache-size = '128K'");
    server.wait_for_log(&["`warm-cache-size` is used up"]);
    for zone in ["one.test", "two.test"] {
        let fresh = fresh_signatures(&server, &http, zone);
        // Each gets about 175 names, give or take one step.
        assert!((40.0..215.0).contains(&fresh), "{zone}: {fresh}");
    }
    assert!((131_000.0..132_000.0).contains(&http.metric(MEMORY)));
}

#[test]
fn the_bound_holds_across_edits_and_a_higher_one_counts_at_once() {
    let (mut server, http) = serve("warm-cache-size = '64K'");
    server.wait_for_log(&["`warm-cache-size` is used up"]);
    let before = http.metric(WARMED);
    // These come first in the zone, whose other names keep their signatures.
    let added: String = (0..HOSTS).map(|n| format!("a{n} A 192.0.2.1\n")).collect();
    server.folder.write("one.test.zone", server.folder.read("one.test.zone") + &added);
    server.reload().unwrap();
    std::thread::sleep(std::time::Duration::from_secs(1));
    assert!(http.metric(WARMED) < before + 10.0);

    server.folder.write("wetink.toml", server.folder.read("wetink.toml").replace("64K", "1M"));
    server.reload().unwrap();
    wait_until("warming", || http.metric(WARMED) >= 3.0 * HOSTS as f64);
}
