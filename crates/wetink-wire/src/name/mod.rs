//! Absolute domain names in uncompressed wire form (RFC 1035 §3.1).

mod text;
mod zone_name;

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};

use arrayvec::ArrayVec;
pub use zone_name::ZoneName;

/// Why some octets or text are not a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NameError {
    /// A label is over the limit of RFC 1035 §2.3.4.
    #[error("a label is longer than 63 octets")]
    LabelTooLong,
    /// The name is over the limit of RFC 1035 §2.3.4.
    #[error("the name is longer than 255 octets")]
    TooLong,
    /// Only the root's label is empty.
    #[error("the name has an empty label")]
    EmptyLabel,
    /// A backslash without a character or three digits up to 255.
    #[error("a backslash must be followed by one character, or by three digits up to 255")]
    BadEscape,
    /// No final dot, and no origin to complete the name.
    #[error("the name is relative, and no origin is known")]
    NoOrigin,
    /// The octets end before the root label.
    #[error("the name is cut off")]
    Truncated,
    /// A compression pointer that does not point to an earlier name.
    #[error("the name has a bad compression pointer")]
    BadPointer,
}

/// A borrowed name. It keeps its letter case, but compares without it, in canonical order
/// (RFC 4034 §6.1).
#[derive(Clone, Copy)]
pub struct Name<'a>(&'a [u8]);

impl<'a> Name<'a> {
    /// The most octets in a name.
    pub const MAX_LEN: usize = 255;
    /// The most octets in a label.
    pub const MAX_LABEL_LEN: usize = 63;
    /// The name `.`.
    pub const ROOT: Name<'static> = Name(&[0]);

    /// Reads the uncompressed name at the start of `octets`, and returns what follows it too.
    pub fn split_from(octets: &'a [u8]) -> Result<(Self, &'a [u8]), NameError> {
        let mut end = 0;
        loop {
            let len = usize::from(*octets.get(end).ok_or(NameError::Truncated)?);
            if len > Self::MAX_LABEL_LEN {
                return Err(NameError::LabelTooLong);
            }
            end += 1 + len;
            if end > Self::MAX_LEN {
                return Err(NameError::TooLong);
            }
            if len == 0 {
                let (name, rest) = octets.split_at(end);
                return Ok((Self(name), rest));
            }
        }
    }

    /// The uncompressed octets, root label included.
    pub fn wire(self) -> &'a [u8] {
        self.0
    }

    /// Whether this is `.`.
    pub fn is_root(self) -> bool {
        self.0.len() == 1
    }

    /// Whether the leftmost label is `*` (RFC 4592 §2.1.1).
    pub fn is_wildcard(self) -> bool {
        self.first_label() == b"*"
    }

    /// The leftmost label, empty for the root.
    pub fn first_label(self) -> &'a [u8] {
        &self.0[1..=usize::from(self.0[0])]
    }

    /// The name without its leftmost label.
    pub fn parent(self) -> Option<Self> {
        (!self.is_root()).then(|| Self(&self.0[1 + usize::from(self.0[0])..]))
    }

    /// This name, its parent, and so on up to the root.
    pub fn ancestors(self) -> impl Iterator<Item = Self> {
        std::iter::successors(Some(self), |name| name.parent())
    }

    /// The names on the way down from `ancestor` (excluded) to this name (included).
    pub fn descent_from(self, ancestor: Name<'_>) -> impl Iterator<Item = Self> + use<'a> {
        let below = self.ancestors().take_while(|name| name.0.len() > ancestor.0.len());
        let lengths: ArrayVec<u8, 127> = below.map(|name| name.0.len() as u8).collect();
        lengths.into_iter().rev().map(move |len| Self(&self.0[self.0.len() - usize::from(len)..]))
    }

    /// The labels from left to right, without the root's.
    pub fn labels(self) -> impl Iterator<Item = &'a [u8]> {
        self.ancestors().map(Self::first_label).take_while(|label| !label.is_empty())
    }

    /// Whether this name is `ancestor` or lies below it.
    pub fn is_within(self, ancestor: Name<'_>) -> bool {
        self.ancestors().find(|name| name.0.len() <= ancestor.0.len()) == Some(ancestor)
    }

    /// The name `label` directly below this one.
    pub fn child(self, label: &[u8]) -> Result<NameBuf, NameError> {
        let mut child = Builder::default();
        child.push(label)?;
        child.finish(self)
    }

    /// This name with `suffix`, which it must be within, replaced (RFC 6672 §2.2).
    pub fn replace_suffix(self, suffix: Name<'_>, with: Name<'_>) -> Result<NameBuf, NameError> {
        let mut replaced = Builder::default();
        for name in self.ancestors().take_while(|name| name.0.len() > suffix.0.len()) {
            replaced.push(name.first_label())?;
        }
        replaced.finish(with)
    }

    /// An owned copy.
    pub fn to_buf(self) -> NameBuf {
        let mut octets = [0; Self::MAX_LEN];
        octets[..self.0.len()].copy_from_slice(self.0);
        NameBuf { len: self.0.len() as u8, octets }
    }

    /// An owned copy in canonical form (RFC 4034 §6.2).
    pub fn to_lowercase(self) -> NameBuf {
        let mut name = self.to_buf();
        // Length octets are at most 63, so none of them is a letter.
        name.octets[..self.0.len()].make_ascii_lowercase();
        name
    }
}

impl PartialEq for Name<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.0.eq_ignore_ascii_case(other.0)
    }
}

impl Eq for Name<'_> {}

impl Ord for Name<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        let folded = |name: Self| name.first_label().iter().map(u8::to_ascii_lowercase);
        // Most names that are compared are siblings.
        if self.parent().map(Name::wire) == other.parent().map(Name::wire) {
            return folded(*self).cmp(folded(*other));
        }
        let mut ours = self.descent_from(Name::ROOT);
        let mut theirs = other.descent_from(Name::ROOT);
        loop {
            let order = match (ours.next(), theirs.next()) {
                (Some(a), Some(b)) => folded(a).cmp(folded(b)),
                (a, b) => return a.is_some().cmp(&b.is_some()),
            };
            if order.is_ne() {
                return order;
            }
        }
    }
}

impl PartialOrd for Name<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// An owned [`Name`]. It lives inline, so making one does not allocate.
#[derive(Clone)]
pub struct NameBuf {
    len: u8,
    octets: [u8; Name::MAX_LEN],
}

impl NameBuf {
    /// Borrows the name.
    pub fn as_name(&self) -> Name<'_> {
        Name(&self.octets[..usize::from(self.len)])
    }

    /// Reads the name at `start` of a message, following compression pointers (RFC 1035 §4.1.4).
    /// Also returns the offset of what follows it.
    pub fn decompress(message: &[u8], start: usize) -> Result<(Self, usize), NameError> {
        let mut name = Builder::default();
        let mut at = start;
        let mut end = None;
        // A name has at most 127 labels, and needs no more than one pointer for each.
        for _ in 0..=Name::MAX_LEN {
            match *message.get(at..).unwrap_or_default() {
                [0, ..] => return Ok((name.finish(Name::ROOT)?, end.unwrap_or(at + 1))),
                [high @ 0xc0..=0xff, low, ..] => {
                    let target = usize::from(u16::from_be_bytes([high & 0x3f, low]));
                    if target >= at {
                        return Err(NameError::BadPointer);
                    }
                    end.get_or_insert(at + 2);
                    at = target;
                }
                [len, ref rest @ ..] => {
                    name.push(rest.get(..usize::from(len)).ok_or(NameError::Truncated)?)?;
                    at += 1 + usize::from(len);
                }
                [] => return Err(NameError::Truncated),
            }
        }
        Err(NameError::BadPointer)
    }

    /// Joins labels, given from left to right, and puts `suffix` after them.
    pub fn from_labels(
        labels: impl IntoIterator<Item = impl AsRef<[u8]>>,
        suffix: Name<'_>,
    ) -> Result<Self, NameError> {
        let mut name = Builder::default();
        labels.into_iter().try_for_each(|label| name.push(label.as_ref()))?;
        name.finish(suffix)
    }
}

impl PartialEq for NameBuf {
    fn eq(&self, other: &Self) -> bool {
        self.as_name() == other.as_name()
    }
}

impl Eq for NameBuf {}

impl Ord for NameBuf {
    fn cmp(&self, other: &Self) -> Ordering {
        self.as_name().cmp(&other.as_name())
    }
}

impl PartialOrd for NameBuf {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Hash for NameBuf {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write(self.as_name().to_lowercase().as_name().wire());
    }
}

/// A name under construction, from its leftmost label on.
struct Builder(NameBuf);

impl Default for Builder {
    fn default() -> Self {
        Self(NameBuf { len: 0, octets: [0; Name::MAX_LEN] })
    }
}

impl Builder {
    fn push(&mut self, label: &[u8]) -> Result<(), NameError> {
        match label.len() {
            0 => Err(NameError::EmptyLabel),
            len @ 1..=Name::MAX_LABEL_LEN => {
                self.append(&[len as u8])?;
                self.append(label)
            }
            _ => Err(NameError::LabelTooLong),
        }
    }

    fn finish(mut self, suffix: Name<'_>) -> Result<NameBuf, NameError> {
        self.append(suffix.0)?;
        Ok(self.0)
    }

    fn append(&mut self, octets: &[u8]) -> Result<(), NameError> {
        let start = usize::from(self.0.len);
        let room = self.0.octets.get_mut(start..start + octets.len());
        room.ok_or(NameError::TooLong)?.copy_from_slice(octets);
        self.0.len += octets.len() as u8;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(text: &str) -> NameBuf {
        text.parse().unwrap()
    }

    #[test]
    fn names_sort_as_in_rfc_4034() {
        let sorted = [
            "example",
            "a.example",
            "yljkjljk.a.example",
            "Z.a.example",
            "zABC.a.EXAMPLE",
            "z.example",
            r"\001.z.example",
            "*.z.example",
            r"\200.z.example",
        ];
        assert!(sorted.map(name).is_sorted_by(|a, b| a < b));
    }

    #[test]
    fn a_suffix_must_start_at_a_label() {
        assert!(name("www.Example").as_name().is_within(name("example").as_name()));
        assert!(!name(r"www\007example").as_name().is_within(name("example").as_name()));
    }

    #[test]
    fn pointers_are_followed_backwards_only() {
        let message = b"\x03com\0\x01a\xc0\0\xc0\x09\x01b\xc0\x0b";
        assert_eq!(NameBuf::decompress(message, 5), Ok((name("a.com"), 9)));
        assert_eq!(NameBuf::decompress(message, 9), Err(NameError::BadPointer));
        assert!(NameBuf::decompress(message, 11).is_err());
    }
}
