//! Ranges, as validators and operators see them.

use std::net::IpAddr;

use hickory_proto::rr::Name;

use crate::support::RecordType::{A, AAAA, PTR};
use crate::support::ResponseCode::{NXDomain, NoError};
use crate::support::mock_primary::{MockPrimary, ptr, soa};
use crate::support::updates::{CONFIG, ZONE, served};
use crate::support::*;

const REVERSE: &str = "8.b.d.0.1.0.0.2.ip6.arpa";

fn reverse(address: &str) -> String {
    Name::from(address.parse::<IpAddr>().unwrap()).to_ascii()
}

#[test]
#[ignore = "needs dig, delv and unbound"]
fn validators_accept_a_48_with_every_method_and_lose_no_name_to_a_cached_denial() {
    let forward = |label: &str| format!("{label}.a.dyn.{ZONE}.");
    let host = forward("ip-2001-db8-1--5");
    // Denials come before their neighbours, which a span that is too wide would hide (RFC 8198).
    let cases = [
        (forward("ip-2001-db8-1--05"), AAAA, NXDomain, None),
        (forward("ip-2001-db8-2--5"), AAAA, NXDomain, None),
        (format!("x.{host}"), AAAA, NXDomain, None),
        (format!("dyn.{ZONE}."), A, NoError, None),
        (host.clone(), A, NoError, None),
        (host.clone(), AAAA, NoError, Some("2001:db8:1::5")),
        (reverse("2001:db8:2::5"), PTR, NXDomain, None),
        (format!("g.1.0.0.0.{REVERSE}."), PTR, NXDomain, None),
        (format!("0.{REVERSE}."), PTR, NoError, None),
        (format!("f.f.1.0.0.0.{REVERSE}."), PTR, NoError, None),
        (reverse("2001:db8:1::5"), PTR, NoError, Some(host.as_str())),
        (reverse("2001:db8:1::6"), PTR, NoError, Some("written.invalid.")),
    ];
    for method in ["absolute", "nsec3", "compact"] {
        let written = format!("{} PTR written.invalid.", reverse("2001:db8:1::6"));
        let folder = Folder::with_zones(
            &format!("denial = '{method}'"),
            &[(ZONE, "* A 192.0.2.1"), (REVERSE, &written)],
        );
        folder.append(
            "wetink.toml",
            &format!("[[range]]\nnetwork = '2001:db8:1::/48'\ndomain = 'a.dyn.{ZONE}'"),
        );
        let server = Server::start(&folder, CONFIG);
        let ds = server.ds();
        let unbound = Unbound::start(&ds, &[(ZONE, server.address), (REVERSE, server.address)]);
        // This name's predecessor is computed, so the NSEC that is cached for it has that as its owner.
        let reply = dig(unbound.client().0, &forward(r"ip-2001-db8-1--5\000"));
        assert_contains(&reply, &[" ad;"]);
        for (name, rtype, code, data) in &cases {
            let reply = unbound.client().ask(name, *rtype);
            let code = if method == "compact" { NoError } else { *code };
            assert_eq!(
                (reply.response_code, reply.authentic_data),
                (code, true),
                "{method}: {name} {rtype}"
            );
            assert_eq!(texts(&reply.answers, *rtype), data.as_slice(), "{method}: {name} {rtype}");
        }
        let ds: Vec<&str> = ds.lines().collect();
        assert_contains(
            &delv(server.address, ds[0], &format!("{host} AAAA")),
            &["fully validated", "2001:db8:1::5"],
        );
        assert_contains(
            &delv(server.address, ds[1], "-x 2001:db8:1::5"),
            &["fully validated", &host],
        );
    }
}

#[test]
fn a_network_spans_the_reverse_zones_that_are_served() {
    let zones = [
        (ZONE, ""),
        ("2.0.192.in-addr.arpa", ""),
        ("3.0.192.in-addr.arpa", ""),
        ("4.0.192.in-addr.arpa", ""),
    ];
    let folder = Folder::with_zones("", &zones);
    folder.append(
        "wetink.toml",
        &format!(
            "[[range]]\nnetwork = '192.0.0.0/22'\ndomain = '{ZONE}'\nprefix = 'Host'\nttl = '1m'"
        ),
    );
    let server = Server::start(&folder, CONFIG);
    for address in ["192.0.2.0", "192.0.3.255"] {
        let name = format!("host{}.{ZONE}.", address.replace('.', "-"));
        let reply = server.client().ask(&reverse(address), PTR);
        assert_eq!((texts(&reply.answers, PTR), reply.answers[0].ttl), (vec![name.clone()], 60));
        assert_eq!(served(&server, &name, A), [address]);
    }
    assert_eq!(server.client().ask(&reverse("192.0.4.0"), PTR).response_code, NXDomain);
    assert_contains(
        &server.command("status").success(),
        &["192.0.0.0/22 under example.test., the reverse half"],
    );
    let explained = server.command("explain 7.3.0.192.in-addr.arpa PTR").success();
    assert_contains(
        &explained,
        &["range             192.0.0.0/22", "PTR host192-0-3-7.example.test.", "1 fresh"],
    );
}

#[test]
fn a_member_of_a_catalog_gets_the_range_that_lies_in_it() {
    let primary = MockPrimary::start();
    let members = [
        mock_primary::txt("version.catalog.invalid.", "2"),
        ptr("a.zones.catalog.invalid.", "example.test."),
    ];
    primary.offer(&soa("catalog.invalid.", 1, 3600, 86400), &members);
    primary.offer(&soa("example.test.", 1, 3600, 86400), &[]);
    let catalog = primary.zone_table("catalog.invalid").replace("[[zone]]", "[[catalog]]");
    let range = format!("[[range]]\nnetwork = '192.0.2.0/24'\ndomain = '{ZONE}'");
    let folder = peers::folder_with_tsig(&format!("{catalog}{range}"));
    let checked = folder.wetink("check --config wetink.toml");
    assert_contains(&checked.stderr, &["warning: the range 192.0.2.0/24 lies in no served zone"]);
    let server = Server::start(&folder, CONFIG);
    super::wait_for_addresses(&server, "ip-192-0-2-7", &["192.0.2.7"]);
}

#[test]
#[ignore = "needs dig"]
fn a_classless_reverse_zone_has_its_part_of_a_range() {
    for label in ["64/26", "64-26", "64-127"] {
        let classless = format!("{label}.2.0.192.in-addr.arpa");
        let folder = Folder::with_zones("", &[(ZONE, "")]);
        folder.write("classless.zone", zone(&classless, ""));
        folder.append(
            "wetink.toml",
            &format!(
                "[[zone]]\nname = '{classless}'\nfile = 'classless.zone'\ngenerate-keys = true\n\
                [[range]]\nnetwork = '192.0.2.0/24'\ndomain = '{ZONE}'"
            ),
        );
        let server = Server::start(&folder, CONFIG);
        let ask = |host: &str| dig(server.address, &format!("{host}.{classless} PTR +short"));
        assert_eq!(ask("70"), "ip-192-0-2-70.example.test.\n");
        assert_eq!(ask("130"), "");
    }
}
