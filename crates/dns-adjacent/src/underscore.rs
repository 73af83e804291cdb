//! A space of their own for the names under a first label that starts with `_` (RFC 4471 §4.5.2).
//!
//! The two names that bound the region belong to the space whatever its alphabet, so that no step
//! jumps the region. The RFC's bounds do not work: `9{63}` sorts before `9gag`.

use crate::limits::Limits;
use crate::name::{Name, first_label, suffixes_above};

const BEFORE: u8 = b'^';
const UNDERSCORE: u8 = b'_';
const AFTER: u8 = b'`';

/// The limits around the region and in it. There must be room for a label below the apex.
pub(crate) struct SplitLimits {
    pub(crate) outer: Limits,
    pub(crate) inner: Limits,
}

impl SplitLimits {
    pub(crate) fn contains(&self, name: &Name) -> bool {
        if self.in_region(name) {
            return self.inner.contains(name);
        }
        self.outer.contains(name) || *name == self.lower(name) || *name == self.upper(name)
    }

    pub(crate) fn step_back(&self, name: &mut Name) {
        let lower = self.lower(name);
        let upper = self.upper(name);
        if self.in_region(name) || *name == upper {
            self.inner.step_back(name);
            if self.in_region(name) {
                return;
            }
            *name = self.single(name, UNDERSCORE);
        }
        let passed = [upper, lower].into_iter().find(|bound| self.is_after(name, bound));
        self.outer.step_back(name);
        if let Some(bound) = passed.filter(|bound| !self.is_after(name, bound)) {
            *name = bound;
        }
    }

    /// Takes `step`, one of the two steps forward, without jumping the region.
    pub(crate) fn step_forward(&self, name: &mut Name, step: impl Fn(&Limits, &mut Name)) {
        let top = self.top_label(name);
        if top.first() > Some(&UNDERSCORE) {
            return step(&self.outer, name);
        }
        if self.in_region(name) {
            return step(&self.inner, name);
        }
        let lower = self.lower(name);
        let stop = if top < lower.first_label() { lower } else { self.single(name, UNDERSCORE) };
        let from_apex = top.is_empty();
        step(&self.outer, name);
        let wrapped = name.len() == self.outer.apex_len;
        if self.is_after(name, &stop) || (wrapped && !from_apex) {
            *name = stop;
        }
    }

    /// The last name before the region that is one label deep: `^\255{62}`.
    pub(crate) fn lower(&self, within: &Name) -> Name {
        let mut bound = self.apex(within);
        let room = self.outer.room_below(bound.len(), 0);
        bound.push_label(room, self.inner.octets.max())[0] = BEFORE;
        bound
    }

    /// The first name after the region: `` ` ``.
    pub(crate) fn upper(&self, within: &Name) -> Name {
        self.single(within, AFTER)
    }

    fn single(&self, within: &Name, octet: u8) -> Name {
        let mut name = self.apex(within);
        name.push_label(1, octet);
        name
    }

    fn apex(&self, within: &Name) -> Name {
        let mut apex = within.clone();
        apex.keep_last(self.outer.apex_len);
        apex
    }

    fn in_region(&self, name: &Name) -> bool {
        self.top_label(name).first() == Some(&UNDERSCORE)
    }

    /// Whether `name` sorts after `bound`, which is one label deep.
    fn is_after(&self, name: &Name, bound: &Name) -> bool {
        (self.top_label(name), name.len()) > (bound.first_label(), bound.len())
    }

    /// The label directly below the apex; empty for the apex.
    fn top_label<'n>(&self, name: &'n Name) -> &'n [u8] {
        suffixes_above(name.as_wire(), self.outer.apex_len).last().map_or(&[], first_label)
    }
}
