//! A worker's whole path without its sockets: from a request's octets through the signing queue to the
//! response's. It shows what is not the signature, and whether two workers do twice the work of one.

#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../tests/core/support/mod.rs"]
mod support;

use std::hint::black_box;
use std::sync::{Arc, Barrier};
use std::thread;
use std::time::{Duration, Instant};

use support::{APEX, START, zone};
use wetink_core::denial::DenialSettings;
use wetink_core::query::signing_queue::{SigningQueue, Turn};
use wetink_core::query::{Outcome, Request, Responder, Service, SignPolicy, Transport};
use wetink_core::sign::{
    Algorithm, Batching, Dnskey, KeySet, Lifetimes, Secret, Signer, SigningKey,
};
use wetink_core::zone_table::{SignedZone, ZoneSlot, ZoneStatus};

const HOSTS: u64 = 1000;
/// As many as a worker reads at once.
const BATCH: u64 = 64;
const ROUND: Duration = Duration::from_millis(100);
const ROUNDS: usize = 41;

#[derive(Clone, Copy)]
enum Work {
    RealNames,
    MissingNames,
    /// Each question is the same, so its signature is in the cache when its turn comes. Everything
    /// else is done anew.
    MissingNamesWithoutSigning,
}

fn main() {
    println!("Batching: {:?}\n", Batching::get());
    println!(
        "| Without sockets | One worker | Two workers do | Two servers do |\n|---|--:|--:|--:|"
    );
    for (title, algorithm, work) in [
        ("Real name", Algorithm::EcdsaP256, Work::RealNames),
        (
            "Missing name, all but the signature",
            Algorithm::EcdsaP256,
            Work::MissingNamesWithoutSigning,
        ),
        ("New missing name, P-256", Algorithm::EcdsaP256, Work::MissingNames),
        ("New missing name, Ed25519", Algorithm::Ed25519, Work::MissingNames),
        ("New missing name, P-384", Algorithm::EcdsaP384, Work::MissingNames),
    ] {
        // An argument chooses the rows, for a profiler.
        if std::env::args().skip(1).any(|wanted| wanted != "--bench" && !title.contains(&wanted)) {
            continue;
        }
        // Two servers share nothing, and so show what the machine allows.
        let [one, other] = [service(algorithm), service(algorithm)];
        let setups = [&[&one][..], &[&one, &one], &[&one, &other]];
        let rounds: Vec<[f64; 3]> =
            (0..ROUNDS).map(|_| setups.map(|services| rate(services, work))).collect();
        let microseconds = median(rounds.iter().map(|rates| 1e6 / rates[0]));
        let [workers, servers] =
            [1, 2].map(|setup| median(rounds.iter().map(|rates| rates[setup] / rates[0])));
        println!("| {title} | {microseconds:.2} µs | {workers:.2} times | {servers:.2} times |");
    }
}

fn median(figures: impl Iterator<Item = f64>) -> f64 {
    let mut figures: Vec<f64> = figures.collect();
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

fn service(algorithm: Algorithm) -> Service {
    let len = if algorithm == Algorithm::EcdsaP384 { 48 } else { 32 };
    let secret = Secret::Scalar(vec![7; len].into());
    let public_key = secret.public_key(algorithm).unwrap();
    let dnskey = Dnskey { flags: Dnskey::ZONE, algorithm: algorithm as u8, public_key };
    let keys =
        KeySet::of_combined_keys(vec![Arc::new(SigningKey::new(dnskey, &secret).unwrap())], 60);
    let hosts: String = (0..HOSTS).map(|host| format!("host{host:08} A 192.0.2.1\n")).collect();
    let zone = Arc::new(zone(APEX, &hosts));
    let signer = Signer::new(zone.apex(), keys, Lifetimes::default());
    let denial = DenialSettings::default().resolve(&zone).unwrap();
    let slot = Arc::new(ZoneSlot::default());
    let mut service = Service::default();
    service.zones.insert(zone.apex().into(), slot.clone());
    slot.publish(ZoneStatus::Serving(SignedZone::new(zone, signer, denial, None)));
    service
}

/// Responses a second, of one worker for each of `services`.
fn rate(services: &[&Service], work: Work) -> f64 {
    let barrier = &Barrier::new(services.len());
    thread::scope(|scope| {
        let spawn = |&service| scope.spawn(move || run_worker(service, work, barrier));
        let threads: Vec<_> = services.iter().map(spawn).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).sum()
    })
}

fn run_worker(service: &Service, work: Work, barrier: &Barrier) -> f64 {
    let mut responder = Responder::default();
    let mut queue = SigningQueue::default();
    let mut turn = Turn::default();
    let mut out = Vec::new();
    let header = [0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 1];
    let a_with_do = [0, 1, 0, 1, 0, 0, 41, 4, 208, 0, 0, 0x80, 0, 0, 0];
    let name = support::domain("host00000000").wire();
    let mut query = [&header[..], &name, &a_with_do].concat();
    let mut count = 0;
    barrier.wait();
    let start = Instant::now();
    while start.elapsed() < ROUND {
        for _ in 0..BATCH {
            count += 1;
            write_label(&mut query[header.len() + 1..][..12], work, count);
            let request = Request {
                octets: &query,
                client: [127, 0, 0, 1].into(),
                transport: Transport::Udp,
                is_tls13_with_alpn: false,
                is_verified_by_proxy: false,
                now: START,
                sign_policy: SignPolicy::Defer,
                overloaded: false,
            };
            if let Outcome::Deferred(response) = responder.respond(service, request, &mut out) {
                let demand = response.demand();
                queue.push(response, demand, Duration::ZERO).unwrap();
            }
            black_box(&out);
        }
        while !queue.is_empty() {
            queue.take(Duration::ZERO, &mut turn);
            responder.sign(&mut turn.to_sign, |response| response);
            for response in turn.drain() {
                assert!(responder.finish(response, &mut out).withheld.is_none());
                black_box(&out);
            }
        }
    }
    count as f64 / start.elapsed().as_secs_f64()
}

fn write_label(label: &mut [u8], work: Work, count: u64) {
    let (prefix, mut number) = match work {
        Work::RealNames => (b"host", count % HOSTS),
        Work::MissingNames => (b"miss", count),
        Work::MissingNamesWithoutSigning => (b"miss", 1),
    };
    label[..4].copy_from_slice(prefix);
    for digit in label[4..].iter_mut().rev() {
        *digit = b'0' + (number % 10) as u8;
        number /= 10;
    }
}
