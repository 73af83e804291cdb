//! The octets that labels are made of (RFC 4471 §4.2, §4.3).

/// The octets that the labels of a [`Space`](crate::Space) may hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Alphabet {
    /// Every octet. Upper-case letters count as their lower-case forms (RFC 4471 §4.2).
    #[default]
    Full,
    /// Letters, digits and the hyphen (RFC 4471 §4.3).
    Ldh,
}

impl Alphabet {
    /// Whether a label may hold `octet`.
    pub fn contains(self, octet: u8) -> bool {
        self.octets().contains(octet.to_ascii_lowercase())
    }

    pub(crate) fn octets(self) -> OctetSet {
        match self {
            Self::Full => OctetSet(&[(0x00, b'@'), (b'[', 0xff)]),
            // RFC 4471 §4.3 gives the hyphen as 0x1f; it is 0x2d.
            Self::Ldh => OctetSet(&[(b'-', b'-'), (b'0', b'9'), (b'a', b'z')]),
        }
    }
}

/// A set of lower-case octets: one or more inclusive ranges, in order.
#[derive(Clone, Copy, Debug)]
pub(crate) struct OctetSet(pub(crate) &'static [(u8, u8)]);

impl OctetSet {
    pub(crate) fn min(self) -> u8 {
        self.0[0].0
    }

    pub(crate) fn max(self) -> u8 {
        self.0[self.0.len() - 1].1
    }

    pub(crate) fn contains(self, octet: u8) -> bool {
        self.0.iter().any(|&(low, high)| (low..=high).contains(&octet))
    }

    /// Whether it lacks only the upper case, which no name here has.
    pub(crate) fn is_full(self) -> bool {
        matches!(self.0, [(0x00, b'@'), (b'[', 0xff)])
    }

    /// How many octets at the start of a lower-case `label` are in the set.
    pub(crate) fn valid_prefix(self, label: &[u8]) -> usize {
        if self.is_full() {
            return label.len();
        }
        label.iter().position(|&octet| !self.contains(octet)).unwrap_or(label.len())
    }

    pub(crate) fn below(self, octet: u8) -> Option<u8> {
        let &(_, high) = self.0.iter().rfind(|&&(low, _)| low < octet)?;
        Some(high.min(octet - 1))
    }

    pub(crate) fn above(self, octet: u8) -> Option<u8> {
        let &(low, _) = self.0.iter().find(|&&(_, high)| high > octet)?;
        Some(low.max(octet + 1))
    }
}
