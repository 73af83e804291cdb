//! Names that zone files may use for numbers.

use crate::text::{Diagnostic, Word, did_you_mean};

pub(super) type Mnemonics = &'static [(&'static str, u16)];

/// DNSSEC algorithms (RFC 4034 §A.1), with the spellings of both IANA and BIND.
#[rustfmt::skip]
pub(super) const ALGORITHMS: Mnemonics = &[
    ("RSAMD5", 1), ("DH", 2), ("DSA", 3), ("RSASHA1", 5), ("NSEC3DSA", 6), ("DSA-NSEC3-SHA1", 6),
    ("NSEC3RSASHA1", 7), ("RSASHA1-NSEC3-SHA1", 7), ("RSASHA256", 8), ("RSASHA512", 10),
    ("ECCGOST", 12), ("ECC-GOST", 12), ("ECDSAP256SHA256", 13), ("ECDSA256", 13),
    ("ECDSAP384SHA384", 14), ("ECDSA384", 14), ("ED25519", 15), ("ED448", 16), ("INDIRECT", 252),
    ("PRIVATEDNS", 253), ("PRIVATEOID", 254),
];

#[rustfmt::skip]
pub(super) const DIGESTS: Mnemonics = &[
    ("SHA-1", 1), ("SHA1", 1), ("SHA-256", 2), ("SHA256", 2), ("GOST", 3), ("SHA-384", 4),
    ("SHA384", 4),
];

/// The certificate types of CERT records (RFC 4398 §2.1).
#[rustfmt::skip]
pub(super) const CERTIFICATES: Mnemonics = &[
    ("PKIX", 1), ("SPKI", 2), ("PGP", 3), ("IPKIX", 4), ("ISPKI", 5), ("IPGP", 6), ("ACPKIX", 7),
    ("IACPKIX", 8), ("URI", 253), ("OID", 254),
];

/// The protocols of KEY records (RFC 2535 §7.1).
pub(super) const KEY_PROTOCOLS: Mnemonics =
    &[("NONE", 0), ("TLS", 1), ("EMAIL", 2), ("DNSSEC", 3), ("IPSEC", 4), ("ALL", 255)];

/// The flags of KEY records (RFC 2535 §7.1). Text joins them with `|`.
#[rustfmt::skip]
pub(super) const KEY_FLAGS: Mnemonics = &[
    ("NOCONF", 0x4000), ("NOAUTH", 0x8000), ("NOKEY", 0xc000), ("EXTEND", 0x1000), ("USER", 0),
    ("ZONE", 0x100), ("HOST", 0x200), ("KSK", 1),
];

pub(super) const HASHES: Mnemonics = &[("SHA-1", 1)];

pub(super) const SCHEMES: Mnemonics = &[("NOTIFY", 1)];

pub(super) const TRANSPORTS: Mnemonics = &[("TCP", 6), ("UDP", 17)];

/// The services that WKS records were used for.
#[rustfmt::skip]
pub(super) const SERVICES: Mnemonics = &[
    ("echo", 7), ("discard", 9), ("daytime", 13), ("ftp-data", 20), ("ftp", 21), ("ssh", 22),
    ("telnet", 23), ("smtp", 25), ("time", 37), ("whois", 43), ("domain", 53), ("tftp", 69),
    ("gopher", 70), ("finger", 79), ("http", 80), ("www", 80), ("pop3", 110), ("sunrpc", 111),
    ("nntp", 119), ("ntp", 123), ("imap", 143), ("snmp", 161), ("https", 443),
];

/// Reads a number up to `max`, or a name for one.
pub(super) fn code(word: Word<'_>, mnemonics: Mnemonics, max: u16) -> Result<u16, Diagnostic> {
    if let Some(&(_, code)) = mnemonics.iter().find(|(name, _)| word.is(name)) {
        return Ok(code);
    }
    word.number(max.into()).map(|code| code as u16).map_err(|diagnostic| Diagnostic {
        hint: did_you_mean(word.text, mnemonics.iter().map(|&(name, _)| name)),
        ..diagnostic
    })
}
