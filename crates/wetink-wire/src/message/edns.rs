//! The OPT record (RFC 6891).

use super::Rcode;

/// What an OPT record says, apart from the response code.
#[derive(Clone, Copy, Debug, Default)]
pub struct Edns<'a> {
    /// The largest UDP message that the sender accepts.
    pub payload: u16,
    /// Only 0 is defined.
    pub version: u8,
    /// DO: the sender wants DNSSEC records (RFC 3225).
    pub dnssec_ok: bool,
    /// CO: the sender understands compact denial (RFC 9824 §5.1).
    pub compact_ok: bool,
    /// The options in wire form.
    pub options: &'a [u8],
}

const DO: u32 = 0x8000;
const CO: u32 = 0x4000;

impl<'a> Edns<'a> {
    /// The size of an OPT record without options.
    pub const EMPTY_LEN: usize = 11;

    pub(super) fn read(class: u16, ttl: u32, options: &'a [u8]) -> Self {
        let dnssec_ok = ttl & DO != 0;
        let compact_ok = ttl & CO != 0;
        Self { payload: class, version: (ttl >> 16) as u8, dnssec_ok, compact_ok, options }
    }

    /// Whether the last option ends where the record does.
    pub fn is_whole(&self) -> bool {
        self.options().map(|(_, data)| 4 + data.len()).sum::<usize>() == self.options.len()
    }

    /// The data of the first option with this code.
    pub fn option(&self, wanted: OptionCode) -> Option<&'a [u8]> {
        self.options().find(|&(code, _)| code == wanted).map(|(_, data)| data)
    }

    /// The OPT record's TTL field.
    pub(super) fn ttl(&self, rcode: Rcode) -> u32 {
        let dnssec_ok = if self.dnssec_ok { DO } else { 0 };
        let compact_ok = if self.compact_ok { CO } else { 0 };
        u32::from(rcode.0 >> 4) << 24 | u32::from(self.version) << 16 | dnssec_ok | compact_ok
    }

    /// The code and data of each option.
    pub fn options(&self) -> impl Iterator<Item = (OptionCode, &'a [u8])> + use<'a> {
        let mut rest = self.options;
        std::iter::from_fn(move || {
            let (&[a, b, c, d], after) = rest.split_first_chunk()?;
            let (data, after) = after.split_at_checked(u16::from_be_bytes([c, d]).into())?;
            rest = after;
            Some((OptionCode(u16::from_be_bytes([a, b])), data))
        })
    }
}

/// The kind of an EDNS option.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OptionCode(pub u16);

impl OptionCode {
    /// The server's identity (RFC 5001).
    pub const NSID: Self = Self(3);
    /// The network of the client that a resolver asks for (RFC 7871).
    pub const CLIENT_SUBNET: Self = Self(8);
    /// How long a zone's copy may still be served (RFC 7314).
    pub const EXPIRE: Self = Self(9);
    /// A DNS cookie (RFC 7873).
    pub const COOKIE: Self = Self(10);
    /// How long an idle TCP connection may stay open (RFC 7828).
    pub const TCP_KEEPALIVE: Self = Self(11);
    /// Padding, which hides the size of an encrypted message (RFC 7830).
    pub const PADDING: Self = Self(12);
    const EXTENDED_ERROR: Self = Self(15);
    /// The version of the zone that an answer comes from (RFC 9660).
    pub const ZONEVERSION: Self = Self(19);

    /// Appends this option, whose data is `parts` joined, to a list of options.
    pub fn write(self, parts: &[&[u8]], options: &mut Vec<u8>) {
        let len: usize = parts.iter().map(|part| part.len()).sum();
        options.extend(self.0.to_be_bytes());
        options.extend((len as u16).to_be_bytes());
        for part in parts {
            options.extend_from_slice(part);
        }
    }
}

/// Why a request failed (RFC 8914).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ExtendedError {
    /// The registered code.
    pub code: u16,
    /// The EXTRA-TEXT field, for people to read. Empty where the code says it all.
    pub text: &'static str,
}

impl ExtendedError {
    /// A failure that has no code of its own.
    pub const OTHER: Self = Self::new(0);
    /// The zone is configured, but has no data yet.
    pub const NOT_READY: Self = Self::new(14);
    /// The client is not allowed to do this.
    pub const PROHIBITED: Self = Self::new(18);
    /// The name is in none of the server's zones.
    pub const NOT_AUTHORITATIVE: Self = Self::new(20);
    /// The server does not do this.
    pub const NOT_SUPPORTED: Self = Self::new(21);
    /// The zone's data is too old to serve.
    pub const INVALID_DATA: Self = Self::new(24);
    /// The question's type, such as NXNAME, cannot be asked for (RFC 9824 §3.5).
    pub const INVALID_QUERY_TYPE: Self = Self::new(30);

    const fn new(code: u16) -> Self {
        Self { code, text: "" }
    }

    /// The same code with an explanation.
    #[must_use]
    pub const fn with_text(self, text: &'static str) -> Self {
        Self { text, ..self }
    }

    /// Appends the error to a list of options.
    pub fn write(self, options: &mut Vec<u8>) {
        OptionCode::EXTENDED_ERROR
            .write(&[&self.code.to_be_bytes(), self.text.as_bytes()], options);
    }
}
