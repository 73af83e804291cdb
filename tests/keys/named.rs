//! Follows the key folder of a live BIND through the rollovers of its `dnssec-policy`.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;

use super::family::*;
use super::import::assert_validates;
use crate::support::keys::*;
use crate::support::peers::SECRET;
use crate::support::{RecordType::*, *};

const SPLIT_KEYS: &str =
    "ksk lifetime unlimited algorithm 13; zsk lifetime unlimited algorithm 13;";
const NAMED: Client = Client(SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 5301));

struct Pair {
    _named: Process,
    wetink: Server,
}

impl Pair {
    fn start(keys: &str) -> Self {
        let folder = zone_folder(&format!("{SHORT_WAITS}\nkeys = 'keys'"), TTL);
        folder.write("named.zone", folder.read("example.test.zone"));
        folder.write(
            "rndc.key",
            format!("key rndc {{ algorithm hmac-sha256; secret \"{SECRET}\"; }};"),
        );
        std::fs::create_dir(folder.path("keys")).unwrap();
        write_settings(&folder, keys, "fast");
        let mut named = folder.spawn(&in_sbin("named"), "-g -4 -n 1 -c named.conf");
        named.wait_for_log("running\n", 1);
        wait_until("BIND's first DS", || !NAMED.lookup(APEX, CDS).is_empty());
        let pair = Self { _named: named, wetink: Server::start(&folder, CONFIG) };
        pair.tell_of_ds(&signers(NAMED, DNSKEY), "published");
        pair.agree_on("the first keys", || pair.state_files().contains("DSState: omnipresent"));
        pair
    }

    fn rndc(&self, args: &str) {
        let args = format!("-k rndc.key -s 127.0.0.1 -p 5953 {args}");
        self.wetink.folder.run(&in_sbin("rndc"), &args).success();
    }

    fn tell_of_ds(&self, tags: &Tags, what: &str) {
        for tag in tags {
            self.rndc(&format!("dnssec -checkds -key {tag} {what} {APEX}"));
        }
    }

    fn state_files(&self) -> String {
        let files = self.wetink.folder.files_in("keys").into_iter();
        let states = files.filter(|(path, _)| path.extension() == Some("state".as_ref()));
        states.map(|(_, content)| String::from_utf8(content).unwrap()).collect()
    }

    /// Waits until something holds, and wetink serves the same keys in the same roles as BIND.
    #[track_caller]
    fn agree_on(&self, what: &str, holds: impl Fn() -> bool) {
        let view = |client: Client| {
            let mut cds = client.lookup(APEX, CDS);
            cds.sort();
            (published(client), signers(client, DNSKEY), signers(client, SOA), cds)
        };
        wait_until(what, || {
            // BIND signs the SOA anew only when the zone changes.
            self.rndc(&format!("sign {APEX}"));
            std::thread::sleep(std::time::Duration::from_millis(300));
            holds() && view(NAMED) == view(self.wetink.client())
        });
    }

    /// Lets the parent take its time over the DS for the rollover that has begun.
    fn finish_with_slow_parent(&self, old: &Tags, old_ds: &str) {
        self.agree_on("the new CDS", || {
            self.wetink.ds() != old_ds && !self.wetink.ds().contains(old_ds)
        });
        assert_lasts("the old KSK", || signers(self.wetink.client(), DNSKEY).is_superset(old));
        self.agree_on("the wait for the parent", || true);
        assert_validates(&self.wetink, old_ds);

        // An import takes the keys that BIND uses, whatever their files forecast.
        let importer = zone_folder("", TTL);
        let files = self.wetink.folder.files_in("keys").into_keys();
        let files: Vec<_> = files.map(|path| path.display().to_string()).collect();
        keys(&importer, &format!("import {}", files.join(" "))).success();
        assert_contains(&keys(&importer, "ds").success(), &[old_ds]);

        self.tell_of_ds(&(&signers(NAMED, DNSKEY) - old), "published");
        self.tell_of_ds(old, "withdrawn");
        self.agree_on("the old KSK to go", || published(NAMED).is_disjoint(old));
        assert_validates(&self.wetink, &self.wetink.ds());
    }
}

fn write_settings(folder: &Folder, keys: &str, policy: &str) {
    let settings = format!(
        r#"include "rndc.key";
        controls {{ inet 127.0.0.1 port 5953 allow {{ any; }} keys {{ rndc; }}; }};
        options {{
            pid-file none; session-keyfile none; listen-on port 5301 {{ 127.0.0.1; }};
            recursion no; dnssec-validation no; notify no; key-directory "keys";
        }};
        dnssec-policy fast {{
            keys {{ {keys} }};
            dnskey-ttl {TTL}; max-zone-ttl {TTL}; parent-ds-ttl {TTL};
            publish-safety 0; retire-safety 0; zone-propagation-delay 0; parent-propagation-delay 0;
            signatures-validity 30; signatures-validity-dnskey 30; signatures-refresh 26;
            signatures-jitter 0;
        }};
        zone "{APEX}" {{
            type primary; file "named.zone"; allow-update {{ key rndc; }}; dnssec-policy {policy};
        }};"#
    );
    folder.write("named.conf", settings);
}

/// Debian leaves sbin out of an ordinary user's PATH.
fn in_sbin(name: &str) -> String {
    Some(format!("/usr/sbin/{name}"))
        .filter(|path| Path::new(path).exists())
        .unwrap_or(name.to_owned())
}

#[test]
#[ignore = "needs named, delv and unshare"]
fn a_zsk_rollover_is_followed() {
    in_private_network(|| {
        let pair = Pair::start(SPLIT_KEYS);
        let old = signers(NAMED, SOA);
        pair.rndc(&format!("dnssec -rollover -key {} {APEX}", old.first().unwrap()));
        pair.agree_on("the new ZSK", || published(NAMED).len() == 3);
        pair.agree_on("the old ZSK to go", || published(NAMED).is_disjoint(&old));
        assert_validates(&pair.wetink, &pair.wetink.ds());
    });
}

#[test]
#[ignore = "needs named, delv and unshare"]
fn a_ksk_rollover_with_a_slow_parent_is_followed() {
    in_private_network(|| {
        let pair = Pair::start(SPLIT_KEYS);
        let (old, old_ds) = (signers(NAMED, DNSKEY), pair.wetink.ds());
        pair.rndc(&format!("dnssec -rollover -key {} {APEX}", old.first().unwrap()));
        pair.finish_with_slow_parent(&old, &old_ds);
    });
}

#[test]
#[ignore = "needs named, delv and unshare"]
fn an_algorithm_rollover_with_a_slow_parent_is_followed() {
    in_private_network(|| {
        let pair = Pair::start(SPLIT_KEYS);
        let (old, old_ds) = (signers(NAMED, DNSKEY), pair.wetink.ds());
        write_settings(&pair.wetink.folder, "csk lifetime unlimited algorithm 15;", "fast");
        pair.rndc("reconfig");
        pair.finish_with_slow_parent(&old, &old_ds);
    });
}

#[test]
#[ignore = "needs named, delv and unshare"]
fn going_insecure_is_followed() {
    in_private_network(|| {
        let mut pair = Pair::start(SPLIT_KEYS);
        let (old, old_ds) = (signers(NAMED, DNSKEY), pair.wetink.ds());
        write_settings(&pair.wetink.folder, SPLIT_KEYS, "insecure");
        pair.rndc("reconfig");
        pair.agree_on("the CDS for deletion", || pair.wetink.ds().is_empty());
        assert_validates(&pair.wetink, &old_ds);

        // The policy `insecure` has its own waits, of a day.
        let folder = pair.wetink.folder.clone();
        let ksk = format!("keys/K{APEX}+013+{:05}", old.first().unwrap());
        pair.tell_of_ds(&old, "withdrawn");
        folder.run("dnssec-settime", &format!("-s -d hidden -2d {ksk}")).success();
        pair.agree_on("an unsigned zone", || published(NAMED).is_empty());

        // In the end BIND deletes the files.
        folder.files_in("keys").keys().for_each(|path| std::fs::remove_file(path).unwrap());
        pair.wetink.restart();
        assert_eq!(pair.wetink.zone_error(APEX), "");
    });
}
