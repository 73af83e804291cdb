//! A server without sockets, on a clock that the test sets.

mod name;
mod response;

use std::io::{self, Read};
use std::net::{IpAddr, Ipv4Addr};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hickory_proto::op::Message;
pub use name::Domain;
pub use response::{Nsec, Response};
use ring::digest::{SHA256, digest};
use ring::signature::{Ed25519KeyPair, KeyPair};
use wetink_core::computed::Computed;
use wetink_core::denial::{Denial, DenialSettings};
use wetink_core::query::{
    DeferredResponse, Outcome, Request, Responder, ResponseSummary, Service, SignPolicy, Transport,
};
use wetink_core::sign::{Algorithm, Dnskey, KeySet, Lifetimes, Secret, Signer, SigningKey};
use wetink_core::zone::{BuildResult, Builder, Zone};
use wetink_core::zone_table::{SignedZone, ZoneSlot, ZoneStatus};
use wetink_wire::{NameBuf, Rtype, ZoneName, zonefile};

pub const APEX: &str = "test.";
/// Three lines, which make denials last [`NEGATIVE_TTL`].
pub const HEAD: &str =
    "$TTL 3600\n@ SOA ns.invalid. admin.invalid. 1 2h 1h 2w 300\n@ NS ns.invalid.\n";
pub const NEGATIVE_TTL: u32 = 300;
pub const DS: &str = "DS 1 13 2 0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef";
pub const START: u64 = 1_800_000_000;

/// A name in zone-file syntax, relative to [`APEX`].
fn parse(name: &str) -> NameBuf {
    let apex: NameBuf = APEX.parse().unwrap();
    match name {
        "@" => apex,
        _ => NameBuf::from_text(name.as_bytes(), Some(apex.as_name())).unwrap(),
    }
}

pub fn domain(name: &str) -> Domain {
    Domain::from_wire(parse(name).as_name().wire())
}

struct NoFiles;

impl zonefile::Files for NoFiles {
    fn open(&mut self, _: &Path) -> io::Result<(PathBuf, Box<dyn Read>)> {
        Err(io::ErrorKind::NotFound.into())
    }
}

/// What the builder makes of `text`, whose syntax must be valid.
pub fn build(apex: &str, text: &str) -> BuildResult {
    let apex = parse(apex);
    let mut builder = Builder::new(apex.as_name());
    let path = Path::new("zone");
    let origin = Some(apex.as_name());
    let read = zonefile::read(path, text.as_bytes(), origin, &mut NoFiles, |rr| builder.add(rr));
    let is_valid = read.problems.iter().all(|problem| problem.severity < zonefile::Severity::Error);
    assert!(is_valid, "{:?}", read.problems);
    builder.finish()
}

/// The zone of [`HEAD`] and `records`.
pub fn zone(apex: &str, records: &str) -> Zone {
    let BuildResult { zone, problems, .. } = build(apex, &format!("{HEAD}{records}\n"));
    zone.unwrap_or_else(|| panic!("{problems:?}"))
}

pub fn with_computed(zone: Zone, computed: &Computed) -> Zone {
    Zone::clone(&Arc::new(zone).with_computed(computed, None))
}

pub fn zone_name(name: &str) -> ZoneName {
    parse(name).into()
}

/// Every apex has a key of its own.
fn seed(apex: &Domain) -> Vec<u8> {
    digest(&SHA256, &apex.wire()).as_ref().to_vec()
}

fn public_key(apex: &Domain) -> Vec<u8> {
    Ed25519KeyPair::from_seed_unchecked(&seed(apex)).unwrap().public_key().as_ref().to_vec()
}

pub fn signed(zone: Zone, denial: Denial, lifetimes: Lifetimes) -> SignedZone {
    let apex = Domain::from_wire(zone.apex().wire());
    let flags = Dnskey::ZONE | Dnskey::SEP;
    let algorithm = Algorithm::Ed25519 as u8;
    let dnskey = Dnskey { flags, algorithm, public_key: public_key(&apex) };
    let key = SigningKey::new(dnskey, &Secret::Scalar(seed(&apex).into())).unwrap();
    let key = Arc::new(key);
    let signer = Signer::new(zone.apex(), KeySet::of_combined_keys(vec![key], 3600), lifetimes);
    SignedZone::new(Arc::new(zone), signer, denial, Some(3))
}

/// A server and its one client. The public fields apply from the next call on.
pub struct Server {
    pub service: Service,
    pub lifetimes: Lifetimes,
    pub now: u64,
    pub transport: Transport,
    pub sign_policy: SignPolicy,
    pub overloaded: bool,
    pub client: IpAddr,
    /// The client's EDNS size, if it speaks EDNS.
    pub payload: Option<u16>,
    pub dnssec_ok: bool,
    /// Its EDNS options, in wire form.
    pub options: Vec<u8>,
    pub responder: Responder,
}

impl Server {
    pub fn empty() -> Self {
        Self {
            service: Service::default(),
            lifetimes: Lifetimes::default(),
            now: START,
            transport: Transport::Tcp,
            sign_policy: SignPolicy::Sign,
            overloaded: false,
            client: Ipv4Addr::LOCALHOST.into(),
            payload: Some(1232),
            dnssec_ok: true,
            options: Vec::new(),
            responder: Responder::default(),
        }
    }

    /// Serves `records` under [`APEX`].
    pub fn new(records: &str) -> Self {
        let mut server = Self::empty();
        server.serve(zone(APEX, records));
        server
    }

    pub fn serve(&mut self, zone: Zone) {
        let denial = DenialSettings::default().resolve(&zone).unwrap();
        self.serve_with(zone, denial);
    }

    pub fn serve_with(&mut self, zone: Zone, denial: Denial) {
        let slot = Arc::new(ZoneSlot::default());
        self.service.zones.insert(zone.apex().into(), slot.clone());
        slot.publish(ZoneStatus::Serving(signed(zone, denial, self.lifetimes)));
    }

    /// Serves `records` under [`APEX`], and `computed` with them.
    pub fn with_computed(records: &str, computed: &Computed) -> Self {
        let mut server = Self::empty();
        server.serve(with_computed(zone(APEX, records), computed));
        server
    }

    pub fn ask(&mut self, name: &str, rtype: Rtype) -> Response {
        self.ask_wire(parse(name).as_name().wire(), rtype)
    }

    /// Also checks what holds for every response, its signatures included.
    pub fn ask_wire(&mut self, name: &[u8], rtype: Rtype) -> Response {
        let (outcome, octets) = self.send(name, rtype);
        let Outcome::Responded(summary) = outcome else { panic!("{outcome:?}") };
        assert_eq!(&octets[12..][..name.len()], name, "the question is echoed");
        self.check(octets, summary)
    }

    /// The response to a question that needs a signature.
    #[track_caller]
    pub fn defer(&mut self, name: &str, rtype: Rtype) -> Box<DeferredResponse> {
        let policy = std::mem::replace(&mut self.sign_policy, SignPolicy::Defer);
        let (outcome, _) = self.send(parse(name).as_name().wire(), rtype);
        self.sign_policy = policy;
        let Outcome::Deferred(response) = outcome else { panic!("{name}: {outcome:?}") };
        response
    }

    pub fn finish(&mut self, response: Box<DeferredResponse>) -> Response {
        let mut octets = Vec::new();
        let summary = self.responder.finish(response, &mut octets);
        self.check(octets, summary)
    }

    fn check(&self, octets: Vec<u8>, summary: ResponseSummary) -> Response {
        let message = Message::from_vec(&octets).unwrap();
        assert_eq!(u16::from(message.metadata.response_code), summary.rcode.0);
        assert_eq!(message.metadata.truncation, summary.truncated);
        assert_eq!(message.edns.is_some(), self.payload.is_some());
        let response = Response { octets, message, summary };
        assert_eq!(
            response.signatures().len(),
            summary.fresh_signatures + summary.cached_signatures
        );
        response.verify(self.now);
        response
    }

    pub fn send(&mut self, name: &[u8], rtype: Rtype) -> (Outcome, Vec<u8>) {
        let header = [0x12, 0x34, 0, 0, 0, 1, 0, 0, 0, 0, 0, self.payload.is_some().into()];
        let mut query = [&header[..], name, &rtype.0.to_be_bytes(), &[0, 1]].concat();
        if let Some([high, low]) = self.payload.map(u16::to_be_bytes) {
            query.extend([0, 0, 41, high, low, 0, 0, u8::from(self.dnssec_ok) << 7, 0]);
            query.extend((self.options.len() as u16).to_be_bytes());
            query.extend(&self.options);
        }
        let request = Request {
            octets: &query,
            client: self.client,
            is_tls13_with_alpn: false,
            is_verified_by_proxy: false,
            overloaded: self.overloaded,
            transport: self.transport,
            now: self.now,
            sign_policy: self.sign_policy,
        };
        let mut out = Vec::new();
        (self.responder.respond(&self.service, request, &mut out), out)
    }
}
