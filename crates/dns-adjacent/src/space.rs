//! [`Space`], the public interface for deriving names.

use crate::limits::Limits;
use crate::name::{self, MAX_LABEL, MAX_NAME, Name};
use crate::underscore::SplitLimits;
use crate::{Alphabet, Error};

/// How many labels below the apex the names of a [`Space`] may have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Depth {
    /// One: the modified method (RFC 4471 §3.2).
    One,
    /// Up to two (RFC 4471 §4.5.2).
    Two,
    /// Any number: the absolute method (RFC 4471 §3.1).
    #[default]
    Any,
}

impl Depth {
    /// The most labels below the apex. No name has more than 127.
    pub fn max_labels(self) -> usize {
        match self {
            Self::One => 1,
            Self::Two => 2,
            Self::Any => MAX_NAME / 2,
        }
    }
}

/// A set of names at and below an apex, in which neighbours are derived.
///
/// Each method takes one uncompressed name in wire form, in any letter case. The name must be at
/// or below the apex, but need not be in the space.
///
/// ```
/// use dns_adjacent::{Alphabet, Depth, Space};
///
/// let space = Space::new(b"\x07example\0")?.with_depth(Depth::One).with_alphabet(Alphabet::Ldh);
/// let outsider = b"\x03a_b\x07example\0";
/// assert!(!space.contains(outsider));
/// assert_eq!(format!("{:#}", space.predecessor(outsider)?), "a9z{61}.example.");
/// assert_eq!(format!("{:#}", space.successor(outsider)?), "aa.example.");
/// # Ok::<(), dns_adjacent::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Space<'apex> {
    apex: &'apex [u8],
    limits: Limits,
    underscore_region: Option<Depth>,
}

impl<'apex> Space<'apex> {
    /// Every name at and below `apex`: the space of the absolute method.
    pub fn new(apex: &'apex [u8]) -> Result<Self, Error> {
        name::validate(apex)?;
        let limits = Limits {
            apex_len: apex.len(),
            max_depth: Depth::Any.max_labels(),
            max_name: MAX_NAME,
            max_label: MAX_LABEL,
            octets: Alphabet::Full.octets(),
        };
        Ok(Self { apex, limits, underscore_region: None })
    }

    /// Sets how many labels a name may have below the apex.
    #[must_use]
    pub fn with_depth(mut self, depth: Depth) -> Self {
        self.limits.max_depth = depth.max_labels();
        self
    }

    /// Sets the octets of the labels below the apex.
    #[must_use]
    pub fn with_alphabet(mut self, alphabet: Alphabet) -> Self {
        self.limits.octets = alphabet.octets();
        self
    }

    /// Sets the longest name, in octets of wire form (RFC 4471 §4.5.1). The apex always stays in
    /// the space.
    #[must_use]
    pub fn with_max_name_length(mut self, octets: u8) -> Self {
        self.limits.max_name = octets.into();
        self
    }

    /// Gives the names under a first label that starts with `_` their own depth and the full
    /// alphabet (RFC 4471 §4.5.2). The [bounds](Self::underscore_bounds) of that region join the
    /// space.
    ///
    /// ```
    /// use dns_adjacent::{Depth, Name, Space};
    ///
    /// let space = Space::new(b"\0")?.with_depth(Depth::One).with_underscore_region(Depth::Two);
    /// assert!(space.contains("_sip._tcp".parse::<Name>()?.as_wire()));
    /// assert!(!space.contains("sip.tcp".parse::<Name>()?.as_wire()));
    /// # Ok::<(), dns_adjacent::Error>(())
    /// ```
    #[must_use]
    pub fn with_underscore_region(mut self, depth: Depth) -> Self {
        self.underscore_region = Some(depth);
        self
    }

    /// Whether `name` is in the space.
    pub fn contains(&self, name: &[u8]) -> bool {
        self.derive(name, |_| {}).is_ok_and(|name| match self.split() {
            Some(split) => split.contains(&name),
            None => self.limits.contains(&name),
        })
    }

    /// The greatest name of the space below `name`; for the apex, the greatest of all.
    pub fn predecessor(&self, name: &[u8]) -> Result<Name, Error> {
        self.derive(name, |name| match self.split() {
            Some(split) => split.step_back(name),
            None => self.limits.step_back(name),
        })
    }

    /// The least name of the space above `name`, or the apex if there is none.
    pub fn successor(&self, name: &[u8]) -> Result<Name, Error> {
        self.step_forward(name, Limits::step_forward)
    }

    /// The least name of the space above `name` and all its descendants, or the apex if there is
    /// none. A span that denies `name` ends here: its successor could be its own child, and would
    /// then prove that it exists.
    ///
    /// ```
    /// let end = dns_adjacent::Space::new(b"\0")?.after_subtree(b"\x04nope\0")?;
    /// assert_eq!(end.to_string(), r"nope\000.");
    /// # Ok::<(), dns_adjacent::Error>(())
    /// ```
    pub fn after_subtree(&self, name: &[u8]) -> Result<Name, Error> {
        self.step_forward(name, Limits::step_past_subtree)
    }

    /// The names just before and just after the underscore region, `^\255{62}` and `` ` ``, if the
    /// space has one. A conventional NSEC chain through the region runs between them.
    pub fn underscore_bounds(&self) -> Option<(Name, Name)> {
        let split = self.split()?;
        let apex = Name::from_wire(self.apex).ok()?;
        Some((split.lower(&apex), split.upper(&apex)))
    }

    fn step_forward(&self, name: &[u8], step: impl Fn(&Limits, &mut Name)) -> Result<Name, Error> {
        self.derive(name, |name| match self.split() {
            Some(split) => split.step_forward(name, step),
            None => step(&self.limits, name),
        })
    }

    /// A name is large, so it is made where it is returned and changed in place.
    fn derive(&self, wire: &[u8], change: impl FnOnce(&mut Name)) -> Result<Name, Error> {
        name::validate(wire)?;
        let top = name::suffixes_above(wire, self.apex.len() - 1).last().unwrap_or_default();
        if top != self.apex && !top.eq_ignore_ascii_case(self.apex) {
            return Err(Error::OutsideZone);
        }
        let mut derived = Ok(Name::ROOT);
        if let Ok(name) = &mut derived {
            name.set(wire);
            change(name);
        }
        derived
    }

    fn split(&self) -> Option<SplitLimits> {
        let outer = self.limits;
        let max_depth = self.underscore_region?.max_labels();
        let inner = Limits { max_depth, octets: Alphabet::Full.octets(), ..outer };
        (outer.room_below(outer.apex_len, 0) > 0).then_some(SplitLimits { outer, inner })
    }
}
