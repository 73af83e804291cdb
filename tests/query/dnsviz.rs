//! DNSViz's verdict on each method of denial.

use crate::support::*;

/// The wildcard matches every missing name, so it is in a separate zone.
const ZONES: [(&str, &str); 2] =
    [("example.test", "www A 192.0.2.1\ntext TXT words"), ("wild.test", "* A 192.0.2.2")];

/// DNSViz starts from the root, so the server has one, which delegates [`ZONES`].
const ROOT_SETTINGS: &str = "[[zone]]\nname = '.'\nfile = 'root.zone'\ndenial = 'absolute'";
const ROOT: &str =
    "ns.invalid. A 127.0.0.1\nexample.test. NS ns.invalid.\nwild.test. NS ns.invalid.";

/// Has DNSViz follow the chain of trust to names of each kind. `missing` is how it reports a name
/// that does not exist.
fn assert_all_secure(method: &str, missing: &str) {
    let folder = Folder::with_zones(&format!("denial = '{method}'\n{ROOT_SETTINGS}"), &ZONES);
    folder.write("root.zone", zone("", ROOT));
    let mut server = Server::start(&folder, "-c wetink.toml --listen 127.0.0.1:53");
    let ds = server.ds();
    let children: Vec<_> = ds.lines().filter(|line| !line.starts_with('.')).collect();
    folder.write("root.zone", zone("", &format!("{ROOT}\n{}", children.join("\n"))));
    server.reload().unwrap();
    folder.write("trusted", dig(server.address, "+noall +answer . DNSKEY"));

    let expected = [
        ("www.example.test", "192.0.2.1"),
        ("text.example.test", "NODATA"),
        ("nope.example.test", missing),
        ("a.b.gone.example.test", missing),
        ("any.wild.test", "192.0.2.2"),
        ("a.b.wild.test", "192.0.2.2"),
    ];
    let names = expected.map(|(name, _)| name).join(" ");
    let probe =
        format!("probe -A -4 -a . -x .:ns.invalid=127.0.0.1 -o probe.json example.test {names}");
    folder.run("dnsviz", &probe).success();
    let report = folder.run("dnsviz", "print --allow-private -t trusted -r probe.json").success();

    // A dot in brackets means secure or valid. Errors and warnings add a mark of their own.
    assert!(report.split('[').skip(1).all(|mark| mark.starts_with(".]")), "{report}");
    assert!(!report.contains(" E:") && !report.contains(" W:"), "{report}");
    let flowing = report.split_whitespace().collect::<Vec<_>>().join(" ");
    assert_contains(&flowing, &["example.test [.] [.]", "wild.test [.] [.]", "[.] AAAA: NODATA"]);
    for (name, address) in expected {
        assert_contains(&flowing, &[&format!(" {name} [.] A: {address}")]);
    }
}

#[test]
#[ignore = "needs dnsviz, dig, unshare and ip"]
fn dnsviz_finds_no_fault_under_modified() {
    in_private_network(|| assert_all_secure("modified", "NXDOMAIN"));
}

#[test]
#[ignore = "needs dnsviz, dig, unshare and ip"]
fn dnsviz_finds_no_fault_under_absolute() {
    in_private_network(|| assert_all_secure("absolute", "NXDOMAIN"));
}

#[test]
#[ignore = "needs dnsviz, dig, unshare and ip"]
fn dnsviz_finds_no_fault_under_nsec3() {
    in_private_network(|| assert_all_secure("nsec3", "NXDOMAIN"));
}

#[test]
#[ignore = "needs dnsviz, dig, unshare and ip"]
fn dnsviz_finds_no_fault_under_compact() {
    in_private_network(|| assert_all_secure("compact", "NODATA"));
}
