//! The kinds of field that record data is made of, and their wire forms.

use super::mnemonics::Mnemonics;
use super::{RdataError, apl, bitmap, loc, naptr, svcb};
use crate::Name;

/// The rule that a field breaks, worded as the end of a sentence that starts with the field.
pub(super) type Violation = &'static str;

/// What may happen to a name in record data.
#[derive(Clone, Copy)]
pub(super) enum NameRule {
    /// Compressed in messages (RFC 3597 §4), and folded.
    Compressed,
    /// Folded to lower case in canonical form (RFC 4034 §6.2).
    Folded,
    /// Left as it is.
    Kept,
}

#[derive(Clone, Copy)]
pub(super) enum Field {
    U8,
    U16,
    U32,
    /// Numbers that text may give by name.
    Code8(Mnemonics),
    Code16(Mnemonics),
    KeyFlags,
    Type,
    /// A duration, whose text may have units.
    Seconds,
    /// A signature's inception or expiration (RFC 4034 §3.2).
    Time,
    /// The D bit and the relay type, which share an octet (RFC 8777 §4.2).
    RelayType,
    Ipv4,
    Ipv6,
    /// A 64-bit node identifier or locator (RFC 6742 §2.3).
    Locator64,
    /// This many octets, with hyphens between them (RFC 7043).
    Eui(u8),
    Name(NameRule),
    /// A name that is kept as it is, and that text may put in quotes.
    QuotableName,
    /// The lengths, algorithm, tag and key of RFC 8005 §5.
    HostIdentity,

    // These fields are a length octet, and that many octets.
    String,
    /// The digits of an X.25 address (RFC 1183 §3.1).
    Digits,
    /// The property tag of a CAA record (RFC 8659 §4.1).
    Tag,
    /// The substitution expression of a NAPTR record (RFC 3402 §3.2).
    Regexp,
    /// An NSEC3 salt, whose text is hex, or `-` if it is empty (RFC 5155 §3.3).
    Salt,
    Hash {
        is_sha1: bool,
    },

    // These fields take all that is left of the data.
    Strings,
    Names,
    Text,
    QuotedText,
    Hex,
    Digest {
        min: u16,
        max: u16,
        rule: Violation,
    },
    Base64,
    Base64OrDash,
    /// An NSAP address, whose text is `0x` and hex (RFC 1706 §5).
    Nsap,
    Types,
    Ports,
    Prefixes,
    Location,
    ServiceParameters,

    // These fields have no text form.
    Octets(u8),
    /// Two length octets, and that many octets.
    Counted,
    Rest,

    /// No octets, and no text.
    Absent,
    /// No octets, and `.` in text.
    Dot,
    /// A last field that may be left out.
    Optional(&'static Field),
    /// Another field, chosen by the octets before it.
    Depends(fn(&[u8]) -> Field),
    /// The octets before it allow no field here.
    Invalid(Violation),
}

impl Field {
    /// What this field is when it follows the octets `before`.
    #[inline]
    pub fn given(self, before: &[u8]) -> Self {
        if let Self::Depends(choose) = self { choose(before) } else { self }
    }

    pub fn has_text_form(self) -> bool {
        !matches!(self, Self::Octets(_) | Self::Counted | Self::Rest)
    }

    /// How many octets at the start of `rest` belong to this field.
    #[inline]
    pub fn measure(self, label: &'static str, rest: &[u8]) -> Result<usize, RdataError> {
        use Field::*;
        // A missing length counts as 0, and then fails the last check by its own size.
        let octet = |at: usize| rest.get(at).copied().map_or(0, usize::from);
        let len = match self {
            Absent | Dot | Depends(_) | Invalid(_) => 0,
            U8 | Code8(_) | RelayType => 1,
            U16 | Code16(_) | KeyFlags | Type => 2,
            U32 | Seconds | Time | Ipv4 => 4,
            Locator64 => 8,
            Ipv6 => 16,
            Eui(len) | Octets(len) => usize::from(len),
            Name(_) | QuotableName => match crate::Name::split_from(rest) {
                Ok((name, _)) => name.wire().len(),
                Err(error) => return Err(RdataError::BadName(label, error)),
            },
            HostIdentity => 4 + octet(0) + (octet(2) << 8 | octet(3)),
            String | Digits | Tag | Regexp | Salt | Hash { .. } => 1 + octet(0),
            Counted => 2 + (octet(0) << 8 | octet(1)),
            Strings
            | Names
            | Text
            | QuotedText
            | Hex
            | Digest { .. }
            | Base64
            | Base64OrDash
            | Nsap
            | Types
            | Ports
            | Prefixes
            | Location
            | ServiceParameters
            | Rest => rest.len(),
            Optional(_) if rest.is_empty() => 0,
            Optional(field) => return field.measure(label, rest),
        };
        if len <= rest.len() { Ok(len) } else { Err(RdataError::Truncated(label)) }
    }

    /// Checks what is in the field, which has been measured or parsed.
    pub fn check(self, octets: &[u8]) -> Result<(), Violation> {
        let string = octets.get(1..).unwrap_or_default();
        match self {
            Self::Strings | Self::Hex | Self::Base64 | Self::Nsap | Self::Types
                if octets.is_empty() =>
            {
                Err("is empty")
            }
            Self::Strings => require(is_strings(octets), "is cut off"),
            Self::Digits => require(
                string.len() >= 4 && string.iter().all(u8::is_ascii_digit),
                "must be four or more digits",
            ),
            Self::Tag => require(
                !string.is_empty() && string.iter().all(u8::is_ascii_alphanumeric),
                "must be letters and digits",
            ),
            Self::Regexp => naptr::check(string),
            Self::Hash { is_sha1: true } => require(string.len() == 20, "must have 32 digits"),
            // The hash has to fit in a label.
            Self::Hash { .. } => {
                require(matches!(string.len(), 1..=39), "must have 2 to 63 digits")
            }
            Self::Digest { min, max, rule } => {
                require((min.into()..=max.into()).contains(&octets.len()), rule)
            }
            Self::HostIdentity => {
                require(!matches!(octets, [0, ..] | [_, _, 0, 0, ..]), "has an empty tag or key")
            }
            Self::Names => {
                let len: usize = names(octets).map(|name| name.wire().len()).sum();
                require(len == octets.len(), "must be uncompressed names")
            }
            Self::Types => bitmap::check(octets),
            Self::Ports => require(
                octets.len() <= 8192 && octets.last() != Some(&0),
                "must be a bitmap that ends at its highest port",
            ),
            Self::Prefixes => apl::check(octets),
            Self::Location => loc::check(octets),
            Self::ServiceParameters => svcb::check(octets),
            Self::Optional(field) if !octets.is_empty() => field.check(octets),
            Self::Invalid(rule) => Err(rule),
            _ => Ok(()),
        }
    }
}

pub(super) fn require(holds: bool, otherwise: Violation) -> Result<(), Violation> {
    if holds { Ok(()) } else { Err(otherwise) }
}

/// The strings that follow each other in `octets`, without their length octets.
pub(super) fn strings(mut octets: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let len = usize::from(*octets.split_off_first()?);
        octets.split_off(..len)
    })
}

pub(super) fn is_strings(octets: &[u8]) -> bool {
    strings(octets).map(|string| 1 + string.len()).sum::<usize>() == octets.len()
}

/// The names that follow each other in `octets`.
pub(super) fn names(mut octets: &[u8]) -> impl Iterator<Item = Name<'_>> {
    std::iter::from_fn(move || {
        let (name, rest) = Name::split_from(octets).ok()?;
        octets = rest;
        Some(name)
    })
}

/// The big-endian number in up to four octets.
pub(super) fn number(octets: &[u8]) -> u32 {
    octets.iter().fold(0, |number, &octet| number << 8 | u32::from(octet))
}
