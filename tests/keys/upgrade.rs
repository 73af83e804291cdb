//! Key states that earlier releases have stored.

use super::family::*;
use super::state::{STATE, rolling};
use crate::support::keys::*;
use crate::support::updates::{change, open_server};
use crate::support::{RecordType::*, *};

const WEEK: i64 = 7 * 86_400;

/// Starts the server on a sample, with the tags of its own keys in place of the quoted names.
fn restart_on(sample: &str, server: &mut Server, tags: &[(&str, u16)]) {
    server.stop().success();
    let mut state = sample.to_owned();
    for (name, tag) in tags {
        state = state.replace(&format!("\"{name}\""), &tag.to_string());
    }
    server.folder.write(STATE, state);
    server.start_again();
}

/// The seconds until the next event of any key.
fn next_wait(server: &Server) -> i64 {
    let time = server.zone_status(APEX)["next_event"]["time"].clone();
    time.as_str().unwrap().parse::<jiff::Timestamp>().unwrap().as_second() - now()
}

fn now() -> i64 {
    jiff::Timestamp::now().as_second()
}

#[test]
fn a_state_of_each_version_opens_and_its_overlong_wait_is_mended() {
    let samples =
        [include_str!("../samples/key-state-1.toml"), include_str!("../samples/key-state-2.toml")];
    for sample in samples {
        let (mut server, [ksk, old, new]) = rolling();
        restart_on(sample, &mut server, &[("KSK", ksk), ("OLD", old), ("NEW", new)]);
        assert_eq!(published(server.client()), [ksk, old, new].into());
        assert_eq!(signers(server.client(), SOA), [new].into());
        assert_eq!(phase(&server).as_deref(), Some("drain"));
        assert!((3800..=3901).contains(&next_wait(&server)));
        assert!(!server.folder.read(STATE).contains("4000000000"));
    }
}

#[test]
fn a_wait_that_a_huge_ttl_has_caused_is_mended_to_a_week() {
    let (mut server, [ksk, old, new]) = rolling();
    let sample = include_str!("../samples/key-state-1.toml").replace("1707800000", "3950000000");
    restart_on(&sample, &mut server, &[("KSK", ksk), ("OLD", old), ("NEW", new)]);
    assert!((WEEK..=WEEK + 301).contains(&next_wait(&server)));
}

#[test]
fn a_huge_ttl_lengthens_neither_signatures_nor_waits_beyond_a_week() {
    let server = open_server("");
    change(&server, &["huge 2147483647 IN TXT huge"]);
    for name in ["huge.example.test.", APEX] {
        let answers = server.client().ask(name, if name == APEX { SOA } else { TXT }).answers;
        let rrsig = answers[1].try_borrow::<hickory_proto::dnssec::rdata::RRSIG>().unwrap();
        assert!(i64::from(rrsig.data().input().sig_expiration.get()) < now() + 3 * WEEK);
    }
    server.command("keys rollover --algorithm ED25519").success();
    assert!((WEEK..=WEEK + 301).contains(&next_wait(&server)));
}

/// A version 1 state as that release wrote it in a rollover `from` one list of keys `to` another.
fn version_1(phase: &str, from: &[&str], to: &[&str]) -> String {
    let list = |names: &[&str]| {
        let key = |name: &&str| {
            let algorithm = if name.contains("15") { 15 } else { 13 };
            let sep = name.starts_with('K');
            format!(
                "{{ algorithm = {algorithm}, tag = \"{name}\", entry-point = {sep}, since = {} }}",
                now()
            )
        };
        format!("[{}]", names.iter().map(key).collect::<Vec<_>>().join(", "))
    };
    let until = if phase == "parent" { String::new() } else { format!("until = {}, ", now() + 3) };
    format!(
        "version = 1\n[state]\nserved = true\nds-ttl = 0\nkeys = {}\ndata-ttl.ttl = {TTL}\n\
         key-ttl.ttl = {TTL}\nrollover = {{ phase = '{phase}', {until}to = {} }}\n",
        list(from),
        list(to)
    )
}

/// The old keys, the new keys, a phase, and then the published keys and the signers of the data.
type Case = (&'static str, &'static str, &'static str, &'static str, &'static str);

const CASES: [Case; 17] = [
    ("K1 Z1", "K1 Z2", "publish", "K1 Z1 Z2", "Z1"),
    ("K1 Z1", "K1 Z2", "drain", "K1 Z1 Z2", "Z2"),
    ("K1 Z1", "K2 Z1", "publish", "K1 K2 Z1", "Z1"),
    ("K1 Z1", "K2 Z1", "parent", "K1 K2 Z1", "Z1"),
    ("K1 Z1", "K2 Z1", "drain", "K1 K2 Z1", "Z1"),
    ("K1", "K2", "publish", "K1 K2", "K1"),
    ("K1", "K2", "parent", "K1 K2", "K2"),
    ("K1", "K1 Z1", "publish", "K1 Z1", "K1"),
    ("K1 Z1", "K15", "pre-sign", "K1 Z1", "Z1 K15"),
    ("K1 Z1", "K15", "publish", "K1 Z1 K15", "Z1 K15"),
    ("K1 Z1", "K15", "parent", "K1 Z1 K15", "Z1 K15"),
    ("K1 Z1", "K15", "drain", "K1 Z1 K15", "Z1 K15"),
    ("K1 Z1", "K15", "withdraw", "K15", "Z1 K15"),
    ("K1", "", "parent", "K1", "K1"),
    ("K1", "", "drain", "K1", "K1"),
    ("", "K1", "publish", "K1", "K1"),
    ("", "K1", "parent", "K1", "K1"),
];

fn finish_from_version_1((from, to, stored_phase, shown, data_signers): Case) {
    let folder = zone_folder(SHORT_WAITS, TTL);
    let names = |list: &'static str| list.split_whitespace().collect::<Vec<_>>();
    let mut state = version_1(stored_phase, &names(from), &names(to));
    let mut tags = std::collections::BTreeMap::new();
    for name in names(from).into_iter().chain(names(to)) {
        let algorithm = if name.contains("15") { 15 } else { 13 };
        let flag = if name.starts_with('K') { "-f KSK" } else { "" };
        std::fs::create_dir_all(folder.path(STORE)).unwrap();
        let args = format!("-q -K {STORE} -a {algorithm} {flag} {APEX}");
        let tag = *tags
            .entry(name)
            .or_insert_with(|| tag_of(folder.run("dnssec-keygen", &args).success().trim()));
        state = state.replace(&format!("\"{name}\""), &tag.to_string());
    }
    let tags_of = |list| -> Tags { names(list).iter().map(|name| tags[name]).collect() };
    // The first look is at the files, so that no wait can end before it.
    folder.write(STATE, &state);
    assert_eq!(report(&folder)["rollover"], stored_phase, "{state}");
    let far = state.replace("until = ", "until = 1").replace(&format!("ttl = {TTL}"), "ttl = 3600");
    let unhurried =
        folder.read("wetink.toml").replace("propagation-delay = 0", "propagation-delay = 3600");
    folder.write("unhurried.toml", unhurried);
    folder.write(STATE, far);
    let mut server = Server::start(&folder, "--config unhurried.toml");
    assert_eq!(
        (published(server.client()), signers(server.client(), SOA)),
        (tags_of(shown), tags_of(data_signers)),
        "{state}"
    );
    server.stop().success();

    folder.write(STATE, &state);
    let server = Server::start(&folder, CONFIG);
    wait_until("the end", || match phase(&server).as_deref() {
        Some("parent") => keys(&folder, "confirm").success().is_empty(),
        phase => phase.is_none(),
    });
    wait_until("the new keys alone", || published(server.client()) == tags_of(to));
}

#[test]
#[ignore = "needs dnssec-keygen"]
fn every_rollover_of_version_1_goes_on_from_its_phase() {
    std::thread::scope(|scope| {
        for case in CASES {
            scope.spawn(move || finish_from_version_1(case));
        }
    });
}
