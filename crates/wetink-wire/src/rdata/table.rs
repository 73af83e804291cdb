//! The fields of every record type.

use super::field::Field::{self, *};
use super::field::NameRule::{Compressed, Folded, Kept};
use super::field::names;
use super::mnemonics::{
    ALGORITHMS, CERTIFICATES, DIGESTS, HASHES, KEY_PROTOCOLS, SCHEMES, TRANSPORTS,
};
use crate::Rtype;

/// The fields of a type in order, each with the name that messages call it by.
pub(super) type Fields = &'static [(&'static str, Field)];

/// No type has more [`Field::Name`]s.
pub(super) const MAX_NAMES: usize = 2;

#[rustfmt::skip]
pub(super) fn fields(rtype: Rtype) -> Fields {
    match rtype {
        // The original types: RFC 1035 §3.3, §3.4
        Rtype::A => &[("address", Ipv4)],
        Rtype::NS | Rtype::MD | Rtype::MF | Rtype::MB => &[("host", Name(Compressed))],
        Rtype::CNAME | Rtype::PTR => &[("target", Name(Compressed))],
        Rtype::SOA => &[
            ("primary", Name(Compressed)), ("mailbox", Name(Compressed)), ("serial", U32),
            ("refresh", Seconds), ("retry", Seconds), ("expire", Seconds), ("minimum", Seconds),
        ],
        Rtype::MG | Rtype::MR => &[("mailbox", Name(Compressed))],
        Rtype::WKS => &[("address", Ipv4), ("protocol", Code8(TRANSPORTS)), ("ports", Ports)],
        Rtype::HINFO => &[("cpu", String), ("os", String)],
        Rtype::MINFO => &[("mailbox", Name(Compressed)), ("error-mailbox", Name(Compressed))],
        Rtype::MX => &[("preference", U16), ("host", Name(Compressed))],
        Rtype::TXT | Rtype::SPF | Rtype::NINFO | Rtype::AVC | Rtype::RESINFO | Rtype::WALLET => {
            &[("text", Strings)]
        }

        // Addresses and locators: RFC 3596, 3123, 6742, 7043, 1876
        Rtype::AAAA => &[("address", Ipv6)],
        Rtype::APL => &[("prefixes", Prefixes)],
        Rtype::NID | Rtype::L64 => &[("preference", U16), ("value", Locator64)],
        Rtype::L32 => &[("preference", U16), ("locator", Ipv4)],
        Rtype::LP => &[("preference", U16), ("target", Name(Kept))],
        Rtype::EUI48 => &[("address", Eui(6))],
        Rtype::EUI64 => &[("address", Eui(8))],
        Rtype::LOC => &[("position", Location)],

        // Pointers to names and services: RFC 6672, 1183, 2230, 2782, 3403, 7553, 8777, 9460
        Rtype::DNAME => &[("target", Name(Folded))],
        Rtype::RP => &[("mailbox", Name(Folded)), ("text-name", Name(Folded))],
        Rtype::AFSDB => &[("subtype", U16), ("host", Name(Folded))],
        Rtype::RT | Rtype::KX => &[("preference", U16), ("host", Name(Folded))],
        Rtype::SRV => {
            &[("priority", U16), ("weight", U16), ("port", U16), ("target", Name(Folded))]
        }
        Rtype::NAPTR => &[
            ("order", U16), ("preference", U16), ("flags", String), ("services", String),
            ("regexp", Regexp), ("replacement", Name(Folded)),
        ],
        Rtype::URI => &[("priority", U16), ("weight", U16), ("target", QuotedText)],
        Rtype::AMTRELAY => &[("precedence", U8), ("type", RelayType), ("relay", Depends(relay))],
        Rtype::SVCB | Rtype::HTTPS => {
            &[("priority", U16), ("target", QuotableName), ("parameters", ServiceParameters)]
        }

        // DNSSEC: RFC 4034, 5155, 7344, 7477, 8976, 9859
        Rtype::DNSKEY | Rtype::CDNSKEY => &[
            ("flags", KeyFlags), ("protocol", Code8(KEY_PROTOCOLS)),
            ("algorithm", Code8(ALGORITHMS)), ("key", Base64),
        ],
        Rtype::KEY => &[
            ("flags", KeyFlags), ("protocol", Code8(KEY_PROTOCOLS)),
            ("algorithm", Code8(ALGORITHMS)), ("key", Depends(optional_key)),
        ],
        Rtype::DS | Rtype::CDS | Rtype::TA | Rtype::DLV => &[
            ("key-tag", U16), ("algorithm", Code8(ALGORITHMS)), ("digest-type", Code8(DIGESTS)),
            ("digest", Depends(key_digest)),
        ],
        Rtype::RRSIG => &[
            ("covered-type", Type), ("algorithm", Code8(ALGORITHMS)), ("labels", U8),
            ("original-ttl", U32), ("expiration", Time), ("inception", Time), ("key-tag", U16),
            ("signer", Name(Folded)), ("signature", Depends(signature)),
        ],
        Rtype::SIG => &[
            ("covered-type", Type), ("algorithm", Code8(ALGORITHMS)), ("labels", U8),
            ("original-ttl", U32), ("expiration", Time), ("inception", Time), ("key-tag", U16),
            ("signer", Name(Folded)), ("signature", Base64),
        ],
        Rtype::NSEC => &[("next-name", Name(Kept)), ("types", Types)],
        Rtype::NSEC3 => &[
            ("algorithm", Code8(HASHES)), ("flags", U8), ("iterations", U16), ("salt", Salt),
            ("next-hash", Depends(next_hash)), ("types", Optional(&Types)),
        ],
        Rtype::NSEC3PARAM => {
            &[("algorithm", Code8(HASHES)), ("flags", U8), ("iterations", U16), ("salt", Salt)]
        }
        Rtype::CSYNC => &[("serial", U32), ("flags", U16), ("types", Optional(&Types))],
        Rtype::ZONEMD => {
            &[("serial", U32), ("scheme", U8), ("algorithm", U8), ("digest", Depends(zone_digest))]
        }
        Rtype::DSYNC => {
            &[("type", Type), ("scheme", Code8(SCHEMES)), ("port", U16), ("target", Name(Kept))]
        }

        // Keys and policies of other protocols: RFC 4398, 4255, 4025, 6698, 8005, 8659, 4701, 7929
        Rtype::CERT => &[
            ("type", Code16(CERTIFICATES)), ("key-tag", U16), ("algorithm", Code8(ALGORITHMS)),
            ("certificate", Base64),
        ],
        Rtype::SSHFP => &[("algorithm", U8), ("type", U8), ("fingerprint", Depends(fingerprint))],
        Rtype::IPSECKEY => &[
            ("precedence", U8), ("gateway-type", U8), ("algorithm", U8),
            ("gateway", Depends(gateway)), ("key", Base64),
        ],
        Rtype::TLSA | Rtype::SMIMEA => {
            &[("usage", U8), ("selector", U8), ("matching-type", U8), ("data", Hex)]
        }
        Rtype::HIP => &[("identity", HostIdentity), ("servers", Names)],
        Rtype::CAA => &[("flags", U8), ("tag", Tag), ("value", Text)],
        Rtype::DHCID | Rtype::OPENPGPKEY | Rtype::HHIT | Rtype::BRID => &[("data", Base64)],

        // Historic and experimental
        Rtype::X25 => &[("address", Digits)],
        Rtype::ISDN => &[("address", String), ("subaddress", Optional(&String))],
        Rtype::NSAP => &[("address", Nsap)],
        Rtype::NSAP_PTR => &[("target", Name(Kept))],
        Rtype::PX => &[("preference", U16), ("map822", Name(Folded)), ("mapx400", Name(Folded))],
        Rtype::GPOS => &[("longitude", String), ("latitude", String), ("altitude", String)],
        Rtype::EID | Rtype::NIMLOC => &[("data", Hex)],
        Rtype::SINK => {
            &[("meaning", U8), ("coding", U8), ("subcoding", U8), ("data", Optional(&Base64))]
        }
        Rtype::RKEY => &[
            ("flags", KeyFlags), ("protocol", Code8(KEY_PROTOCOLS)),
            ("algorithm", Code8(ALGORITHMS)), ("key", Depends(flagless_key)),
        ],
        Rtype::TALINK => &[("previous", Name(Kept)), ("next", Name(Kept))],
        Rtype::DOA => &[
            ("enterprise", U32), ("type", U32), ("location", U8), ("media-type", String),
            ("data", Base64OrDash),
        ],

        // Without a text form of their own
        Rtype::NXT => &[("next-name", Name(Folded)), ("types", Rest), ("types", Depends(nxt_end))],
        Rtype::ATMA => &[("format", Octets(1)), ("address", Rest), ("address", Depends(atma_end))],
        Rtype::A6 => &[
            ("prefix-length", Octets(1)), ("suffix", Depends(a6_suffix)),
            ("prefix", Depends(a6_prefix)),
        ],
        Rtype::TSIG => &[
            ("algorithm", Name(Kept)), ("time", Octets(8)), ("mac", Counted), ("id", U16),
            ("error", U16), ("other-data", Counted),
        ],
        Rtype::TKEY => &[
            ("algorithm", Name(Kept)), ("validity", Octets(8)), ("mode", U16), ("error", U16),
            ("key", Counted), ("other-data", Counted),
        ],
        _ => &[("data", Rest)],
    }
}

// Each of these chooses a field by the octets before it.

/// A KEY record with both "no key" flags set has no key field (RFC 2535 §3.1.2).
fn optional_key(before: &[u8]) -> Field {
    match before {
        [0xc0..=0xff, ..] => Absent,
        _ => Base64,
    }
}

fn flagless_key(before: &[u8]) -> Field {
    match before {
        [0, 0, ..] => Base64,
        _ => Invalid("must follow flags of 0"),
    }
}

/// The owner, whose labels are counted, lies within the signer's zone (RFC 4034 §3.1.3, §3.1.7).
fn signature(before: &[u8]) -> Field {
    let signer = before.get(18..).and_then(|signer| names(signer).next());
    match (before.get(3), signer) {
        (Some(&labels), Some(signer)) if usize::from(labels) >= signer.labels().count() => Base64,
        _ => Invalid("is from a signer with more labels than the record counts"),
    }
}

fn key_digest(before: &[u8]) -> Field {
    match before {
        [.., 1] => SHA1,
        [.., 2] => SHA256,
        [.., 4] => SHA384,
        _ => Hex,
    }
}

fn fingerprint(before: &[u8]) -> Field {
    match before {
        [.., 1] => SHA1,
        [.., 2] => SHA256,
        _ => Optional(&Hex),
    }
}

fn zone_digest(before: &[u8]) -> Field {
    match before {
        [.., 1] => SHA384,
        [.., 2] => SHA512,
        _ => Digest { min: 12, max: u16::MAX, rule: "must have at least 24 hex digits" },
    }
}

const SHA1: Field = Digest { min: 20, max: 20, rule: "must have the 40 hex digits of SHA-1" };
const SHA256: Field = Digest { min: 32, max: 32, rule: "must have the 64 hex digits of SHA-256" };
const SHA384: Field = Digest { min: 48, max: 48, rule: "must have the 96 hex digits of SHA-384" };
const SHA512: Field = Digest { min: 64, max: 64, rule: "must have the 128 hex digits of SHA-512" };

fn next_hash(before: &[u8]) -> Field {
    Hash { is_sha1: matches!(before, [1, ..]) }
}

/// The gateway type of an IPSECKEY record gives the form of its gateway (RFC 4025 §2.3).
fn gateway(before: &[u8]) -> Field {
    let field = before.get(1).copied().and_then(endpoint);
    field.unwrap_or(Invalid("has a type other than 0, 1, 2 or 3"))
}

/// The type of an AMTRELAY record gives the form of its relay (RFC 8777 §4.2.3).
fn relay(before: &[u8]) -> Field {
    before.get(1).and_then(|octet| endpoint(octet & 0x7f)).unwrap_or(Rest)
}

fn endpoint(kind: u8) -> Option<Field> {
    [Dot, Ipv4, Ipv6, Name(Kept)].get(usize::from(kind)).copied()
}

/// The suffix of an A6 record holds the address bits that follow the prefix (RFC 2874 §3.1.1).
fn a6_suffix(before: &[u8]) -> Field {
    match before {
        [prefix_len @ 0..=128] => Octets(16 - prefix_len / 8),
        _ => Invalid("follows a prefix of more than 128 bits"),
    }
}

fn a6_prefix(before: &[u8]) -> Field {
    match before {
        [0, ..] => Absent,
        [len, first, ..] if first.leading_zeros() < u32::from(len % 8) => {
            Invalid("overlaps the suffix")
        }
        _ => Name(Folded),
    }
}

/// Checks the type bitmap that ends an NXT record (RFC 2535 §5.2).
fn nxt_end(before: &[u8]) -> Field {
    match crate::Name::split_from(before) {
        Ok((_, bitmap @ [first, ..]))
            if bitmap.len() > 16 || *first >= 0x80 || bitmap.ends_with(&[0]) =>
        {
            Invalid("must be a bitmap of types 1 to 127 without trailing zeros")
        }
        _ => Absent,
    }
}

fn atma_end(before: &[u8]) -> Field {
    match before {
        [_] => Invalid("is empty"),
        [1, e164 @ ..] if !e164.iter().all(u8::is_ascii_digit) => Invalid("must be digits"),
        _ => Absent,
    }
}
