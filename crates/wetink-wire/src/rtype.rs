//! Record types and their mnemonics.

use std::fmt;
use std::str::FromStr;

use crate::number::numbered;

/// The type of a record, or of a question.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rtype(pub u16);

/// Text that is neither a known mnemonic nor `TYPEnnn`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("not a record type: expected a mnemonic such as AAAA, or TYPE and a number up to 65535")]
pub struct UnknownRtype;

macro_rules! registry {
    (@mnemonic NSAP_PTR) => { "NSAP-PTR" };
    (@mnemonic $name:ident) => { stringify!($name) };
    ($($name:ident = $code:literal,)*) => {
        impl Rtype {
            $(
                #[doc = concat!("Type ", $code, " in the IANA registry.")]
                pub const $name: Self = Self($code);
            )*

            /// Every type with a mnemonic, in ascending order.
            const KNOWN: &[(Self, &str)] =
                &[$((Self::$name, registry!(@mnemonic $name))),*];
        }
    };
}

registry! {
    A = 1, NS = 2, MD = 3, MF = 4, CNAME = 5, SOA = 6, MB = 7, MG = 8, MR = 9, NULL = 10, WKS = 11,
    PTR = 12, HINFO = 13, MINFO = 14, MX = 15, TXT = 16, RP = 17, AFSDB = 18, X25 = 19, ISDN = 20,
    RT = 21, NSAP = 22, NSAP_PTR = 23, SIG = 24, KEY = 25, PX = 26, GPOS = 27, AAAA = 28, LOC = 29,
    NXT = 30, EID = 31, NIMLOC = 32, SRV = 33, ATMA = 34, NAPTR = 35, KX = 36, CERT = 37, A6 = 38,
    DNAME = 39, SINK = 40, OPT = 41, APL = 42, DS = 43, SSHFP = 44, IPSECKEY = 45, RRSIG = 46,
    NSEC = 47, DNSKEY = 48, DHCID = 49, NSEC3 = 50, NSEC3PARAM = 51, TLSA = 52, SMIMEA = 53,
    HIP = 55, NINFO = 56, RKEY = 57, TALINK = 58, CDS = 59, CDNSKEY = 60, OPENPGPKEY = 61,
    CSYNC = 62, ZONEMD = 63, SVCB = 64, HTTPS = 65, DSYNC = 66, HHIT = 67, BRID = 68, SPF = 99,
    UINFO = 100, UID = 101, GID = 102, UNSPEC = 103, NID = 104, L32 = 105, L64 = 106, LP = 107,
    EUI48 = 108, EUI64 = 109, NXNAME = 128, TKEY = 249, TSIG = 250, IXFR = 251, AXFR = 252,
    MAILB = 253, MAILA = 254, ANY = 255, URI = 256, CAA = 257, AVC = 258, DOA = 259,
    AMTRELAY = 260, RESINFO = 261, WALLET = 262, TA = 32768, DLV = 32769,
}

impl Rtype {
    /// The private type that PowerDNS and Knot use for ALIAS. Others may use the number for
    /// something else, so it is printed as a number, and its data need not be a name.
    pub const ALIAS: Self = Self(65401);

    /// Whether no zone file may have this type any more (RFC 1035 §3.3.4 and §3.3.5).
    pub fn is_obsolete(self) -> bool {
        matches!(self, Self::MD | Self::MF)
    }

    /// Whether the type belongs in messages only, and never in a zone (RFC 6895 §3.1).
    pub fn is_meta(self) -> bool {
        matches!(self, Self(0 | 128..=255) | Self::OPT)
    }

    /// Its name in the IANA registry, if it has one.
    pub fn mnemonic(self) -> Option<&'static str> {
        let index = Self::KNOWN.binary_search_by_key(&self, |&(rtype, _)| rtype).ok()?;
        Some(Self::KNOWN[index].1)
    }

    pub(crate) fn from_text(text: &[u8]) -> Option<Self> {
        let known = Self::words().find(|(_, word)| word.as_bytes().eq_ignore_ascii_case(text));
        known.map(|(rtype, _)| rtype).or_else(|| numbered("TYPE", text).map(Self))
    }

    /// Every type that can be written as a word.
    pub(crate) fn words() -> impl Iterator<Item = (Self, &'static str)> {
        Self::KNOWN.iter().copied().chain([(Self::ALIAS, "ALIAS")])
    }
}

/// Reads a mnemonic or `TYPEnnn` (RFC 3597 §5), in any letter case.
impl FromStr for Rtype {
    type Err = UnknownRtype;

    fn from_str(text: &str) -> Result<Self, UnknownRtype> {
        Self::from_text(text.as_bytes()).ok_or(UnknownRtype)
    }
}

impl fmt::Display for Rtype {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.mnemonic() {
            Some(mnemonic) => f.pad(mnemonic),
            None => f.pad(&format!("TYPE{}", self.0)),
        }
    }
}

impl fmt::Debug for Rtype {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_type_reads_back_from_its_text_in_any_case() {
        assert!(Rtype::KNOWN.is_sorted_by(|a, b| a.0 < b.0));
        for rtype in (0..=u16::MAX).map(Rtype) {
            assert_eq!(rtype.to_string().to_lowercase().parse(), Ok(rtype));
        }
        assert_eq!(Rtype::NSAP_PTR.to_string(), "NSAP-PTR");
        assert_eq!("TYPE15".parse(), Ok(Rtype::MX));
    }

    #[test]
    fn other_text_is_not_a_type() {
        for text in ["", "TYPE", "TYPE65536", "TYPE-1", "TYPE1x", "15", "AAA"] {
            assert_eq!(text.parse::<Rtype>(), Err(UnknownRtype), "{text}");
        }
    }
}
