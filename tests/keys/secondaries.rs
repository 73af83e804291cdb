//! Rollovers of a zone whose secondaries take it signed.

use std::thread;
use std::time::Duration;

use super::family::*;
use crate::support::ResponseCode::{NXDomain, NoError};
use crate::support::keys::*;
use crate::support::peers::{self, Program, SIGNER, assert_same_zone, folder_with_tsig, signer};
use crate::support::{RecordType::*, *};

const ZONE: &str = "example.test";

fn start_signer(settings: &str) -> Server {
    let folder = folder_with_tsig(&format!("{SHORT_WAITS}\nsplit-keys = true\n{settings}"));
    let rules = "allow-transfer = [{ tsig = 'fleet', signed = true }]\n\
                 allow-update = [{ tsig = 'fleet' }]";
    folder.add_zone(ZONE, "", rules);
    folder.write("example.test.zone", zone_with_ttl(APEX, TTL, "www A 192.0.2.1"));
    signer(&folder)
}

/// The signer, its parent, and for each secondary a resolver that asks only that one.
struct Fleet {
    signer: Server,
    parent: Server,
    resolvers: [Unbound; 3],
}

impl Fleet {
    fn assert_answers(&self, must_be_secure: bool) {
        let missing = format!("n{}.{APEX}", query(APEX, A).id);
        for (resolver, program) in self.resolvers.iter().zip(Program::ALL) {
            for (name, code) in [("www.example.test.", NoError), (&missing, NXDomain)] {
                let reply = resolver.client().tcp(&query(name, A));
                assert_eq!(reply.response_code, code, "{name} from {program:?}");
                assert!(reply.authentic_data || !must_be_secure, "{name} from {program:?}");
            }
        }
    }

    /// Waits for the present rollover to end, as the parent and the operator do their parts.
    fn finish_rollover(&mut self, must_be_secure: bool) {
        let mut last_phase = phase(&self.signer);
        while last_phase.is_some() {
            wait_until(&format!("the end of {last_phase:?}"), || {
                self.assert_answers(must_be_secure);
                thread::sleep(Duration::from_millis(200));
                if phase(&self.signer).as_deref() == Some("parent") {
                    delegate(&mut self.parent, &self.signer.command("keys ds").stdout);
                    self.signer.command("keys confirm").success();
                }
                phase(&self.signer) != last_phase
            });
            last_phase = phase(&self.signer);
        }
        self.assert_answers(must_be_secure);
    }

    fn wait_for_secondaries(&self) {
        wait_until("all secondaries", || {
            let status = self.signer.zone_status(ZONE);
            let secondaries = status["secondaries"].as_array().unwrap();
            secondaries.iter().all(|secondary| secondary["serial"] == status["serial"])
        });
    }
}

#[test]
#[ignore = "needs named, knotd, nsd and unbound, and a network namespace"]
fn bind_knot_and_nsd_stay_valid_through_updates_renewals_a_restart_and_every_rollover() {
    in_private_network(|| {
        let notify = format!("notify = [{}]", Program::ALL.map(Program::setting).join(", "));
        let signer = start_signer(&notify);
        let _secondaries = Program::ALL.map(|program| program.start(&[(ZONE, None)]));
        let mut parent = Server::with_zones(&[("test", "")]);
        delegate(&mut parent, &signer.ds());
        let resolvers = Program::ALL.map(|program| {
            Unbound::start(&parent.ds(), &[("test", parent.address), (ZONE, program.address())])
        });
        let mut fleet = Fleet { signer, parent, resolvers };
        fleet.wait_for_secondaries();
        fleet.assert_answers(true);

        peers::update(SIGNER, ZONE, "add a.b.example.test 2 TXT new");
        fleet.wait_for_secondaries();
        assert_eq!(fleet.signer.log().matches("sending signed IXFR").count(), 3);
        fleet.signer.crash_and_restart();
        fleet.wait_for_secondaries();
        for program in Program::ALL {
            assert_same_zone(ZONE, [SIGNER, program.address()]);
        }

        // From here on, renewals come between the steps of the rollovers.
        add_settings(&mut fleet.signer, "signature-validity = 20");
        let commands: [&[&str]; 4] = [
            &["rollover zsk", "rollover ksk"],
            &["rollover zsk", "cancel"],
            &["rollover zsk --emergency"],
            &["rollover algorithm --algorithm ED25519"],
        ];
        for commands in commands {
            let before = archived(&fleet.signer);
            for command in commands {
                keys(&fleet.signer.folder, command).success();
            }
            fleet.finish_rollover(true);
            assert_ne!(archived(&fleet.signer), before);
        }
        keys(&fleet.signer.folder, "rollover insecure").success();
        fleet.finish_rollover(false);
        fleet.wait_for_secondaries();
        for program in Program::ALL {
            assert!(signers(Client(program.address()), SOA).is_empty());
        }
    });
}

#[test]
#[ignore = "needs knotd and a network namespace"]
fn a_rollover_waits_for_a_secondary_that_has_missed_its_serial() {
    in_private_network(|| {
        let mut knot = Program::Knot.start(&[(ZONE, None)]);
        let unchecked = "{ address = '127.0.0.1:9', check-serial = false }";
        let server = start_signer(&format!("notify = [{}, {unchecked}]", Program::Knot.setting()));
        peers::wait_for_serial(knot.address, APEX, 2);
        let old = signers(server.client(), SOA);
        knot.process.signal(Signal::SIGSTOP);
        keys(&server.folder, "rollover zsk").success();
        assert_lasts("the old ZSK", || signers(server.client(), SOA) == old);
        let waiting = &server.zone_status(ZONE)["waiting"][0];
        assert_eq!(waiting["reason"], "secondaries");
        assert_contains(&waiting["detail"].to_string(), &["the serial 3; 127.0.0.1:5302"]);
        knot.process.signal(Signal::SIGCONT);
        wait_for_phase(&server, None);
        assert!(signers(Client(knot.address), SOA).is_disjoint(&old));
    });
}

#[test]
#[ignore = "needs knotd and a network namespace"]
fn a_lower_ttl_counts_only_once_the_secondaries_have_it() {
    in_private_network(|| {
        let mut knot = Program::Knot.start(&[(ZONE, None)]);
        let mut server = start_signer(&format!("notify = [{}]", Program::Knot.setting()));
        let folder = server.folder.clone();
        let counted = |table: &str| {
            let state: toml::Table = folder.read(format!("{STORE}/state.toml")).parse().unwrap();
            state["state"][table]["ttl"].as_integer().unwrap()
        };
        let settings = folder.read("wetink.toml");
        let changes = [
            ("key-ttl", "wetink.toml", settings.replace("dnskey-ttl = 2", "dnskey-ttl = 1")),
            ("data-ttl", "example.test.zone", zone_with_ttl(APEX, 1, "")),
        ];
        for (serial, (table, file, text)) in (2..).zip(changes) {
            peers::wait_for_serial(knot.address, APEX, serial);
            knot.process.signal(Signal::SIGSTOP);
            folder.write(file, text);
            server.reload().unwrap();
            thread::sleep(Duration::from_secs(1));
            assert_eq!(counted(table), 2);
            knot.process.signal(Signal::SIGCONT);
            wait_until("the lower TTL", || counted(table) == 1);
        }
    });
}

#[test]
fn a_follower_with_serials_of_its_own_neither_lags_nor_holds_up_a_rollover() {
    for follower_rule in ["", "allow-transfer = [{ address = '192.0.2.1', signed = true }]"] {
        let rule = "allow-transfer = [{ address = '192.0.2.1', signed = true }]";
        let mut owner = start(&format!("split-keys = true\n{rule}"));
        let keys_folder = owner.folder.path("wetink-state/keys").display().to_string();
        let settings = format!("{SHORT_WAITS}\nkeys = '{keys_folder}'\n{follower_rule}");
        let follower = Server::start(&zone_folder(&settings, TTL), CONFIG);
        owner.restart();
        add_settings(&mut owner, &format!("name-servers = ['{}']", follower.address));
        let old = signers(owner.client(), SOA);
        keys(&owner.folder, "rollover zsk").success();
        wait_until("the new ZSK", || signers(owner.client(), SOA) != old);
        if follower_rule.is_empty() {
            wait_until("no lag", || !owner.command("status").success().contains("behind"));
        }
    }
}
