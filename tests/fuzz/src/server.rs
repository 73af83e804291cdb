//! Awkward zones under every method of denial, and requests to them.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use ring::signature::{Ed25519KeyPair, KeyPair};
use wetink_core::acl::{Acl, Rule};
use wetink_core::computed::{
    Alias, ClientRule, Computed, Member, MemberState, Pool, PoolAnswer, PoolState, Range,
    ZoneRanges,
};
use wetink_core::denial::{Alphabet, Denial, DenialSettings, MaxNameLength, Method, Underscore};
use wetink_core::query::{CookieSecrets, Options, Request, Service, SignPolicy, Transport};
use wetink_core::sign::{Algorithm, Dnskey, KeySet, Lifetimes, Secret, Signer, SigningKey};
use wetink_core::zone::{BuildResult, Builder, Zone};
use wetink_core::zone_table::{SignedZone, ZoneSlot, ZoneStatus};
use wetink_wire::{NameBuf, ZoneName};

use crate::text;

pub const EVERY_TYPE: &str = include_str!("../../zones/every-type.zone");
const FLAT: &str = include_str!("../zones/flat.zone");
const SERVICES: &str = include_str!("../zones/services.zone");
const DEEP: &str = include_str!("../zones/deep.zone");
/// This zone can hold both halves of a range. Its records have names in and around them.
const COMPUTED_APEX: &str = "arpa.";
const COMPUTED: &str = "a CNAME ip-2001-db8--1.dyn\nb CNAME x.pool\nc CNAME unresolved\n\
    x.ip-10-0-0-1.dyn TXT a\n1.0.10.in-addr NS ns.invalid.\n*.0.0.8.b.d.0.1.0.0.2.ip6 TXT a\n";

/// The apex and the text of each zone.
pub fn zones() -> Vec<(NameBuf, String)> {
    let long = |last| format!("{0}.{0}.{0}.{1}.", "l".repeat(63), "l".repeat(last));
    let bare = "$TTL 1h\n@ SOA . . 1 1 1 1 1\n@ NS ns.invalid.\n";
    let zones = [
        ("example.".into(), EVERY_TYPE.into()),
        ("flat.".into(), FLAT.into()),
        ("srv.".into(), format!("{FLAT}{SERVICES}")),
        ("deep.".into(), format!("{FLAT}{SERVICES}{DEEP}")),
        ("secure.deep.".into(), FLAT.into()),
        (COMPUTED_APEX.into(), format!("{bare}{COMPUTED}")),
        // The longest apex with room for an NSEC3 hash, for one label, and for nothing.
        (long(28), format!("{bare}a.b TXT a\n*.b TXT b\n")),
        (long(59), format!("{bare}* TXT a\n")),
        (long(61), bare.into()),
    ];
    zones.map(|(apex, text): (String, _)| (apex.parse().unwrap(), text)).into()
}

/// Every combination of settings that go together.
pub fn denial_settings() -> Vec<DenialSettings> {
    use {MaxNameLength::*, Method::*};
    let regions = [Underscore::Conventional, Underscore::Absolute, Underscore::TwoLabel];
    let mut all = Vec::new();
    for max_name_length in [None, Some(Longest), Some(OneLabel), Some(Octets(100))] {
        for underscore in [None].into_iter().chain(regions.map(Some)) {
            for alphabet in [Alphabet::Full, Alphabet::Ldh] {
                for method in [Compact, Nsec3, Absolute, Modified, TwoLabel] {
                    all.push(DenialSettings { method, alphabet, max_name_length, underscore });
                }
            }
        }
    }
    all.retain(|settings| settings.conflict().is_none());
    all
}

/// A server for each of [`denial_settings`]. The zones that do not fit are out of service.
pub fn services() -> Vec<Service> {
    let service = |(index, settings): (usize, DenialSettings)| {
        let mut service = Service { options: options(index), ..Default::default() };
        let root = (index % 3 == 0).then(|| (".".parse().unwrap(), FLAT.into()));
        for (apex, text) in zones().into_iter().chain(root) {
            let mut zone = build(&apex, &text);
            if apex.to_string() == COMPUTED_APEX {
                zone = Zone::clone(&Arc::new(zone).with_computed(&computed(), None));
            }
            let slot = Arc::new(ZoneSlot::default());
            match settings.resolve(&zone) {
                Ok(denial) => slot.publish(ZoneStatus::Serving(signed(zone, denial))),
                Err(mismatch) if text == FLAT => panic!("{settings:?}: {mismatch}"),
                Err(_) if index % 2 == 0 => slot.publish(ZoneStatus::Expired),
                Err(_) => {}
            }
            let anyone = || vec![Rule::default()];
            if index % 4 != 3 {
                slot.set_acl(Arc::new(Acl {
                    transfer: anyone(),
                    update: anyone(),
                    notify: anyone(),
                }));
            }
            service.zones.insert(apex.as_name().into(), slot);
        }
        service
    };
    denial_settings().into_iter().enumerate().map(service).collect()
}

/// Two ranges, a pool at a wildcard, and an alias that has not been resolved.
fn computed() -> Computed {
    let name = |text: &str| ZoneName::from(text.parse::<NameBuf>().unwrap());
    let range = |network: &str| {
        Arc::new(Range {
            network: network.parse().unwrap(),
            domain: name("dyn.arpa"),
            prefix: "ip-".into(),
            ttl: 60,
        })
    };
    let ranges = vec![range("10.0.0.0/9"), range("2001:db8::/47")];
    let member = |address: &str, clients: &str| Member {
        address: address.parse().unwrap(),
        clients: vec![ClientRule::Network(clients.parse().unwrap())],
        weight: 1,
        is_backup: false,
    };
    let members = vec![member("192.0.2.1", "255.255.255.255/32"), member("192.0.2.2", "::/1")];
    let pool =
        Pool { name: name("*.pool.arpa"), ttl: 30, answer: PoolAnswer::All, members, geo: None };
    let pool = Arc::new(PoolState::new(Arc::new(pool), vec![MemberState::Healthy; 2]));
    let alias =
        Alias { target: name("invalid"), ttl: 60, addresses: Default::default(), pool: None };
    Computed {
        ranges: Arc::new(ZoneRanges::new(name(COMPUTED_APEX).as_name(), ranges.clone(), ranges)),
        pools: [(name("*.pool.arpa"), pool)].into(),
        aliases: [(name("unresolved.arpa"), alias)].into(),
    }
}

/// A request whose circumstances are the bits of `flags`.
pub fn request(flags: u8, octets: &[u8]) -> Request<'_> {
    Request {
        octets,
        transport: if flags & 1 == 0 { Transport::Udp } else { Transport::Tcp },
        sign_policy: [
            SignPolicy::Sign,
            SignPolicy::Defer,
            SignPolicy::ShedUnverified,
            SignPolicy::Sign,
        ][usize::from(flags >> 5 & 3)],
        is_tls13_with_alpn: false,
        is_verified_by_proxy: false,
        overloaded: flags & 0x80 != 0,
        client: if flags & 4 == 0 {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        },
        // Signature times wrap at 2³² (RFC 4034 §3.1.5).
        now: [1_800_000_000, 1_801_000_000, u32::MAX.into(), 0][usize::from(flags >> 3 & 3)],
    }
}

#[allow(clippy::needless_update, reason = "other settings keep their defaults")]
fn options(index: usize) -> Options {
    Options {
        max_udp_size: [1232, 1232, 1232, 4096, 512][index % 5],
        identity: "i".repeat(Options::MAX_TEXT_LEN),
        version: "v".repeat(Options::MAX_TEXT_LEN),
        cookie_secrets: CookieSecrets(vec![[1; 16], [2; 16]]),
        ..Default::default()
    }
}

/// One of [`zones`].
pub fn build(apex: &NameBuf, text: &str) -> Zone {
    let mut builder = Builder::new(apex.as_name());
    text::read_valid(text, apex.as_name(), |record| builder.add(record));
    let BuildResult { zone, problems, .. } = builder.finish();
    zone.unwrap_or_else(|| panic!("{problems:?}"))
}

fn signed(zone: Zone, denial: Denial) -> SignedZone {
    let seed = vec![7; 32];
    let public_key =
        Ed25519KeyPair::from_seed_unchecked(&seed).unwrap().public_key().as_ref().into();
    let flags = Dnskey::ZONE | Dnskey::SEP;
    let algorithm = Algorithm::Ed25519 as u8;
    let dnskey = Dnskey { flags, algorithm, public_key };
    let key = Arc::new(SigningKey::new(dnskey, &Secret::Scalar(seed.into())).unwrap());
    let signer =
        Signer::new(zone.apex(), KeySet::of_combined_keys(vec![key], 3600), Lifetimes::default());
    SignedZone::new(Arc::new(zone), signer, denial, Some(3))
}
