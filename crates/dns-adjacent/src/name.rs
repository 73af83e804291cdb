//! Names in wire form.

use crate::Error;

pub(crate) const MAX_NAME: usize = 255;
pub(crate) const MAX_LABEL: usize = 63;

/// An absolute name in lower case, stored inline.
///
/// It parses from zone-file text, where the final dot is optional and `x{n}` is RFC 4471's
/// shorthand for `n` times the octet `x`. `{}` prints zone-file text, and `{:#}` the shorthand.
///
/// ```
/// let name: dns_adjacent::Name = r"Fo{8}\000.example".parse()?;
/// assert_eq!(name.as_wire(), b"\x0afoooooooo\0\x07example\0");
/// assert_eq!(format!("{name}"), r"foooooooo\000.example.");
/// assert_eq!(format!("{name:#}"), r"fo{8}\000.example.");
/// # Ok::<(), dns_adjacent::Error>(())
/// ```
#[derive(Clone)]
pub struct Name {
    /// The name ends where the array ends, because derivations only change its left end.
    octets: [u8; MAX_NAME],
    start: u8,
}

impl Name {
    pub(crate) const ROOT: Self = Self { octets: [0; MAX_NAME], start: MAX_NAME as u8 - 1 };

    /// Copies one uncompressed name in wire form (RFC 1035 §3.1).
    pub fn from_wire(wire: &[u8]) -> Result<Self, Error> {
        validate(wire)?;
        let mut name = Self::ROOT;
        name.set(wire);
        Ok(name)
    }

    /// The name in wire form, which is also its canonical form (RFC 4034 §6.2).
    pub fn as_wire(&self) -> &[u8] {
        &self.octets[usize::from(self.start)..]
    }

    /// Becomes the valid name `wire`, in lower case.
    pub(crate) fn set(&mut self, wire: &[u8]) {
        self.keep_last(wire.len());
        let copy = &mut self.octets[MAX_NAME - wire.len()..];
        copy.copy_from_slice(wire);
        copy.make_ascii_lowercase();
    }

    pub(crate) fn len(&self) -> usize {
        MAX_NAME - usize::from(self.start)
    }

    pub(crate) fn first_label(&self) -> &[u8] {
        first_label(self.as_wire())
    }

    /// Drops labels until the name is `len` octets long.
    pub(crate) fn keep_last(&mut self, len: usize) {
        self.start = (MAX_NAME - len) as u8;
    }

    pub(crate) fn pop_label(&mut self) {
        self.start += 1 + self.first_label().len() as u8;
    }

    /// Prepends a label of `len` times `octet`, and returns it for further changes.
    pub(crate) fn push_label(&mut self, len: usize, octet: u8) -> &mut [u8] {
        self.start -= 1 + len as u8;
        let (length, label) = self.octets[usize::from(self.start)..][..=len].split_at_mut(1);
        length[0] = len as u8;
        label.fill(octet);
        label
    }

    /// Makes the first label `len` octets long: `keep` of its own, then `next`, then `padding`.
    pub(crate) fn rewrite_label(&mut self, keep: usize, next: u8, padding: u8, len: usize) {
        let old = usize::from(self.start) + 1;
        let end = old + self.first_label().len();
        let new = end - len;
        self.octets.copy_within(old..old + keep, new);
        if let Some((first, rest)) = self.octets[new + keep..end].split_first_mut() {
            *first = next;
            rest.fill(padding);
        }
        self.start = (new - 1) as u8;
        self.octets[new - 1] = len as u8;
    }
}

impl PartialEq for Name {
    fn eq(&self, other: &Self) -> bool {
        self.as_wire() == other.as_wire()
    }
}

impl Eq for Name {}

impl core::hash::Hash for Name {
    fn hash<H: core::hash::Hasher>(&self, state: &mut H) {
        self.as_wire().hash(state);
    }
}

impl AsRef<[u8]> for Name {
    fn as_ref(&self) -> &[u8] {
        self.as_wire()
    }
}

pub(crate) fn validate(wire: &[u8]) -> Result<(), Error> {
    if wire.len() > MAX_NAME {
        return Err(Error::NameLength);
    }
    let mut at = 0;
    loop {
        match wire.get(at).map(|&len| usize::from(len)) {
            Some(0) if at + 1 == wire.len() => return Ok(()),
            Some(len @ 1..=MAX_LABEL) => at += 1 + len,
            _ => return Err(Error::Malformed),
        }
    }
}

/// The leftmost label of a valid name.
pub(crate) fn first_label(wire: &[u8]) -> &[u8] {
    &wire[1..=usize::from(wire[0])]
}

/// A valid name and its ancestors, as long as they are longer than `len` octets.
pub(crate) fn suffixes_above(wire: &[u8], len: usize) -> impl Iterator<Item = &[u8]> {
    core::iter::successors(Some(wire), |name| name.get(1 + usize::from(*name.first()?)..))
        .take_while(move |name| name.len() > len)
}
