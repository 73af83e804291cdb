//! The fixed start of a message, and the codes in it.

use std::fmt;

/// A message's first twelve octets (RFC 1035 §4.1.1).
#[derive(Clone, Copy, Debug)]
pub struct Header {
    /// Pairs a response with its request.
    pub id: u16,
    /// Flags, opcode and response code.
    pub flags: Flags,
    /// The number of questions, then of records in each section.
    pub counts: [u16; 4],
}

impl Header {
    /// Its size in octets.
    pub const LEN: usize = 12;

    /// Reads the header, if the message is long enough to have one.
    pub fn read(message: &[u8]) -> Option<Self> {
        let octets = message.first_chunk::<{ Self::LEN }>()?;
        let word = |index: usize| u16::from_be_bytes([octets[2 * index], octets[2 * index + 1]]);
        Some(Self { id: word(0), flags: Flags(word(1)), counts: [2, 3, 4, 5].map(word) })
    }
}

/// The second word of the header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags(pub u16);

impl Flags {
    /// The message is a response.
    pub const QR: Self = Self(0x8000);
    /// Authoritative answer.
    pub const AA: Self = Self(0x0400);
    /// Truncated.
    pub const TC: Self = Self(0x0200);
    /// Recursion desired.
    pub const RD: Self = Self(0x0100);
    /// Recursion available.
    pub const RA: Self = Self(0x0080);
    /// Checking disabled (RFC 4035 §3.2.2).
    const CD: Self = Self(0x0010);
    const OPCODE: u16 = 0x7800;

    /// Whether `flag` is set.
    pub fn has(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }

    /// These flags and `flag`.
    #[must_use]
    pub fn with(self, flag: Self) -> Self {
        Self(self.0 | flag.0)
    }

    /// The kind of request.
    pub fn opcode(self) -> Opcode {
        Opcode(((self.0 & Self::OPCODE) >> 11) as u8)
    }

    /// The low four bits of the response code.
    pub fn rcode(self) -> Rcode {
        Rcode(self.0 & 0xf)
    }

    /// The flags of a response to a request with these flags. RD and CD are copied for queries
    /// alone (RFC 1035 §4.1.1, RFC 4035 §3.1.6); other opcodes give those bits no meaning.
    #[must_use]
    pub fn response(self, rcode: Rcode) -> Self {
        let copied = if self.opcode() == Opcode::QUERY { Self::RD.0 | Self::CD.0 } else { 0 };
        Self(Self::QR.0 | self.0 & (Self::OPCODE | copied) | rcode.0 & 0xf)
    }
}

/// A kind of request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Opcode(pub u8);

impl Opcode {
    /// A question.
    pub const QUERY: Self = Self(0);
    /// A notice that a zone has changed (RFC 1996).
    pub const NOTIFY: Self = Self(4);
    /// A dynamic update (RFC 2136).
    pub const UPDATE: Self = Self(5);
}

/// A response code, with the eight upper bits that EDNS adds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Rcode(pub u16);

macro_rules! rcodes {
    ($($name:ident = $value:literal,)*) => {
        impl Rcode {
            $(#[doc = concat!("Response code ", $value, ".")]
            pub const $name: Self = Self($value);)*
        }

        impl fmt::Display for Rcode {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match self.0 {
                    $($value => f.write_str(stringify!($name)),)*
                    other => write!(f, "RCODE{other}"),
                }
            }
        }
    };
}

rcodes! {
    NOERROR = 0, FORMERR = 1, SERVFAIL = 2, NXDOMAIN = 3, NOTIMP = 4, REFUSED = 5, YXDOMAIN = 6,
    YXRRSET = 7, NXRRSET = 8, NOTAUTH = 9, NOTZONE = 10, BADVERS = 16, BADCOOKIE = 23,
}

impl Rcode {
    /// One more than the highest code that a response of this server can have.
    pub const COUNT: usize = Self::BADCOOKIE.0 as usize + 1;

    /// Its place in an array of [`COUNT`](Self::COUNT) items. Higher codes share the last.
    pub fn index(self) -> usize {
        usize::from(self.0).min(Self::COUNT - 1)
    }
}

impl fmt::Debug for Rcode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// A record's class.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Class(pub u16);

impl Class {
    /// The Internet.
    pub const IN: Self = Self(1);
    /// Chaos, where servers describe themselves (RFC 4892).
    pub const CH: Self = Self(3);
    /// In an update, marks what must not exist or is to be deleted (RFC 2136 §1.3).
    pub const NONE: Self = Self(254);
    /// Every class.
    pub const ANY: Self = Self(255);
}

/// The sections that hold records, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Section {
    /// In an update, the prerequisites.
    Answer = 1,
    /// In an update, the changes.
    Authority = 2,
    /// Also holds the OPT and TSIG records.
    Additional = 3,
}
