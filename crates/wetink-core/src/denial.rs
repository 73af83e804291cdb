//! Chooses the method of authenticated denial, from the operator's settings and the zone's names.

use std::fmt;

use dns_adjacent::Space;
pub use dns_adjacent::{Alphabet, Depth};
use wetink_wire::{Name, NameBuf};

use crate::nsec3;
use crate::zone::{NameStatistics, Zone, ZoneStatistics};

/// The `denial` setting.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Method {
    /// [`Modified`](Self::Modified) if the zone fits it, and otherwise
    /// [`Absolute`](Self::Absolute).
    #[default]
    Auto,
    /// NSEC with derived names one label below the apex (RFC 4471 §3.2).
    Modified,
    /// NSEC with derived names of any depth (RFC 4471 §3.1).
    Absolute,
    /// NSEC with derived names up to two labels below the apex (RFC 4471 §4.5.2, variant 4).
    TwoLabel,
    /// Compact denial of existence (RFC 9824).
    Compact,
    /// NSEC3 white lies (RFC 7129 appendix B).
    Nsec3,
}

/// The `max-name-length` setting (RFC 4471 §4.5.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MaxNameLength {
    /// This many octets in wire form.
    Octets(u8),
    /// The length of the zone's longest name.
    Longest,
    /// The length of the apex and one full label (the RFC's draft, §4.4.2).
    OneLabel,
}

/// How names under a first label that starts with `_` are denied (RFC 4471 §4.5.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Underscore {
    /// Variant 1: by a chain of the names that exist, which reveals them.
    Conventional,
    /// Variant 2: by derived names of any depth.
    Absolute,
    /// Variant 3: by derived names up to two labels below the apex.
    TwoLabel,
}

impl Underscore {
    fn depth(self) -> Depth {
        if self == Self::TwoLabel { Depth::Two } else { Depth::Any }
    }
}

/// How an operator wants a zone's names denied.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DenialSettings {
    /// The family of proof.
    pub method: Method,
    /// The octets of derived names.
    pub alphabet: Alphabet,
    /// The longest derived name, if not 255 octets.
    pub max_name_length: Option<MaxNameLength>,
    /// The treatment of the underscore region, if it has its own.
    pub underscore: Option<Underscore>,
}

/// The first name of a zone that lies outside the name space of the chosen method.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{name} {reason}")]
pub struct MethodMismatch {
    /// The name.
    pub name: Box<NameBuf>,
    /// What is wrong with it, as the end of a sentence.
    pub reason: String,
}

impl DenialSettings {
    /// Why these settings do not go together, if they do not.
    pub fn conflict(&self) -> Option<&'static str> {
        let method_only = Self { method: self.method, ..Self::default() };
        match (self.method, self.underscore, self.alphabet) {
            (Method::Compact | Method::Nsec3, ..) => (*self != method_only).then_some(
                "`compact` and `nsec3` choose no neighbours from a name space, so `alphabet`, \
                 `max-name-length` and `underscore` cannot apply",
            ),
            (
                Method::Absolute,
                Some(Underscore::Absolute | Underscore::TwoLabel),
                Alphabet::Full,
            )
            | (Method::TwoLabel, Some(Underscore::TwoLabel), Alphabet::Full) => Some(
                "`underscore` gives the names under `_` more room than `modified` has, and this \
                 method already has that room",
            ),
            _ => None,
        }
    }

    /// The method for this version of a zone.
    pub fn resolve(&self, zone: &Zone) -> Result<Denial, MethodMismatch> {
        let apex_len = zone.apex().wire().len();
        let space = |depth| self.space(depth, apex_len, zone.statistics().max_relative_len);
        let space = match self.method {
            Method::Auto if space(Depth::One).mismatch(zone.statistics(), apex_len).is_some() => {
                space(Depth::Any)
            }
            Method::Auto | Method::Modified => space(Depth::One),
            Method::TwoLabel => space(Depth::Two),
            Method::Absolute => space(Depth::Any),
            Method::Compact => return Ok(Denial::Compact),
            Method::Nsec3 if apex_len <= nsec3::MAX_APEX_LEN => return Ok(Denial::Nsec3),
            Method::Nsec3 => {
                let reason = "is too long to have NSEC3 hashes below it".to_owned();
                return Err(MethodMismatch { name: Box::new(zone.apex().to_buf()), reason });
            }
        };
        space.check(zone).map(|()| Denial::Nsec(space))
    }

    /// The space of this depth, in a zone whose longest name has `max_relative_len` octets below
    /// the apex.
    pub fn space(&self, depth: Depth, apex_len: usize, max_relative_len: usize) -> NameSpace {
        let max_name = match self.max_name_length {
            None => Name::MAX_LEN,
            Some(MaxNameLength::Octets(octets)) => octets.into(),
            Some(MaxNameLength::Longest) => apex_len + max_relative_len,
            Some(MaxNameLength::OneLabel) => apex_len + 1 + Name::MAX_LABEL_LEN,
        };
        let max_name = u8::try_from(max_name).unwrap_or(u8::MAX);
        NameSpace { depth, alphabet: self.alphabet, max_name, underscore: self.underscore }
    }
}

/// How a zone's names are denied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Denial {
    /// By NSEC records between neighbours in this space.
    Nsec(NameSpace),
    /// By one NSEC that says the name has no data.
    Compact,
    /// By NSEC3 records around hashes.
    Nsec3,
}

impl Denial {
    /// The method that every zone fits.
    pub const ABSOLUTE: Self = Self::Nsec(NameSpace::ALL);
}

impl fmt::Display for Denial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let space = match self {
            Self::Nsec(space) => space,
            Self::Compact => return f.write_str("compact"),
            Self::Nsec3 => return f.write_str("nsec3"),
        };
        f.write_str(match space.depth {
            Depth::One => "modified",
            Depth::Two => "two-label",
            _ => "absolute",
        })?;
        if space.alphabet == Alphabet::Ldh {
            f.write_str(", alphabet ldh")?;
        }
        if space.max_name < u8::MAX {
            write!(f, ", max-name-length {}", space.max_name)?;
        }
        f.write_str(match space.underscore {
            Some(Underscore::Conventional) => ", underscore conventional",
            Some(Underscore::Absolute) => ", underscore absolute",
            Some(Underscore::TwoLabel) => ", underscore two-label",
            None => "",
        })
    }
}

/// The names that derivations choose from. Its proofs are true only if it holds every name of the
/// zone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NameSpace {
    depth: Depth,
    alphabet: Alphabet,
    max_name: u8,
    pub(crate) underscore: Option<Underscore>,
}

impl NameSpace {
    pub(crate) const ALL: Self =
        Self { depth: Depth::Any, alphabet: Alphabet::Full, max_name: u8::MAX, underscore: None };

    /// The space under `apex`, which derives predecessors and successors.
    pub fn arithmetic<'a>(&self, apex: Name<'a>) -> Space<'a> {
        let all = Space::new(apex.wire()).expect("a `Name` is valid");
        let space = all.with_depth(self.depth).with_alphabet(self.alphabet);
        let space = space.with_max_name_length(self.max_name);
        self.underscore.map_or(space, |region| space.with_underscore_region(region.depth()))
    }

    /// This space without a `max-name-length` limit.
    pub(crate) fn without_length_limit(self) -> Self {
        Self { max_name: u8::MAX, ..self }
    }

    /// The space of any depth and length in the same alphabet, unless this is it.
    pub(crate) fn absolute(self) -> Option<Self> {
        let underscore = self.underscore.map(|_| Underscore::Absolute);
        let absolute = Self { alphabet: self.alphabet, underscore, ..Self::ALL };
        (absolute != self).then_some(absolute)
    }

    fn check(&self, zone: &Zone) -> Result<(), MethodMismatch> {
        let mismatch =
            |statistics: &ZoneStatistics| self.mismatch(statistics, zone.apex().wire().len());
        if mismatch(zone.statistics()).is_none() {
            return Ok(());
        }
        match zone.find_name(mismatch) {
            Some((name, reason)) => Err(MethodMismatch { name: Box::new(name), reason }),
            None => Ok(()),
        }
    }

    /// Why names with these statistics are not all in the space, if they are not.
    fn mismatch(&self, statistics: &ZoneStatistics, apex_len: usize) -> Option<String> {
        let (outer, region) = match self.underscore {
            Some(region) => (statistics.ordinary, Some((statistics.underscored, region.depth()))),
            None => (statistics.ordinary.union(statistics.underscored), None),
        };
        let too_deep = |names: NameStatistics, depth: Depth| {
            let labels = names.depth;
            let max = depth.max_labels();
            (labels > max)
                .then(|| format!("is {labels} labels below the apex, and the limit is {max}"))
        };
        let len = apex_len + statistics.max_relative_len;
        let max = usize::from(self.max_name);
        if self.alphabet == Alphabet::Ldh && outer.beyond_ldh {
            Some("has an octet that is not a letter, digit or hyphen".to_owned())
        } else if self.underscore == Some(Underscore::Conventional)
            && statistics.underscored.in_range
        {
            Some("is in a range, and a conventional chain can link only written names".to_owned())
        } else if len > max {
            Some(format!("is {len} octets long, and the limit is {max}"))
        } else {
            too_deep(outer, self.depth).or_else(|| {
                let (names, depth) = region?;
                too_deep(names, depth)
            })
        }
    }
}
