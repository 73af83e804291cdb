//! Derives the neighbours of a name in a set of names that is limited in depth, length and
//! alphabet.
//!
//! Such a set holds the parent of each of its names, so the names form a tree, and canonical
//! order is a walk of that tree. Only one label of a name decides where it falls in the walk.

use crate::alphabet::OctetSet;
use crate::name::{MAX_LABEL, Name, first_label, suffixes_above};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub(crate) apex_len: usize,
    pub(crate) max_depth: usize,
    pub(crate) max_name: usize,
    pub(crate) max_label: usize,
    pub(crate) octets: OctetSet,
}

/// What is left of a name once it is cut down to its pivot: the label that decides its place in
/// canonical order.
struct Pivot {
    /// Labels below the apex.
    depth: usize,
    /// Whether the whole name was within the limits. If not, its parent now is.
    inside: bool,
}

impl Limits {
    pub(crate) fn contains(&self, name: &Name) -> bool {
        self.cut_to_pivot(&mut name.clone()).inside
    }

    pub(crate) fn step_back(&self, name: &mut Name) {
        let Pivot { depth, .. } = self.cut_to_pivot(name);
        if depth == 0 {
            return self.descend_to_last(name, 0);
        }
        let room = self.room_for_first_label(name, depth);
        let label = name.first_label();
        let keep = self.octets.valid_prefix(label).min(room).min(label.len() - 1);
        match self.octets.below(label[keep]).filter(|_| keep < room) {
            Some(lower) => name.rewrite_label(keep, lower, self.octets.max(), room),
            None if keep > 0 => name.rewrite_label(keep, 0, 0, keep),
            // No sibling comes earlier, so the parent is next.
            None => return name.pop_label(),
        }
        self.descend_to_last(name, depth);
    }

    pub(crate) fn step_forward(&self, name: &mut Name) {
        let Pivot { depth, inside } = self.cut_to_pivot(name);
        if inside && self.room_below(name.len(), depth) > 0 {
            name.push_label(1, self.octets.min());
        } else {
            self.advance(name, depth);
        }
    }

    pub(crate) fn step_past_subtree(&self, name: &mut Name) {
        let Pivot { depth, .. } = self.cut_to_pivot(name);
        self.advance(name, depth);
    }

    /// The most octets in a label below a name of `len` octets and `depth` labels.
    pub(crate) fn room_below(&self, len: usize, depth: usize) -> usize {
        if depth >= self.max_depth {
            return 0;
        }
        self.max_name.saturating_sub(len + 1).min(self.max_label)
    }

    fn room_for_first_label(&self, name: &Name, depth: usize) -> usize {
        self.room_below(name.len() - 1 - name.first_label().len(), depth - 1)
    }

    /// Drops the labels to the left of the topmost one that breaks a limit.
    fn cut_to_pivot(&self, name: &mut Name) -> Pivot {
        let suffixes = || suffixes_above(name.as_wire(), self.apex_len);
        let depth = suffixes().count();
        let unlimited = self.octets.is_full() && self.max_label == MAX_LABEL;
        if unlimited && depth <= self.max_depth && name.len() <= self.max_name {
            return Pivot { depth, inside: true };
        }
        let outside = |&(suffix, depth): &(&[u8], usize)| {
            let label = first_label(suffix);
            label.len() > self.room_below(suffix.len() - 1 - label.len(), depth - 1)
                || self.octets.valid_prefix(label) < label.len()
        };
        let topmost = suffixes().zip((1..=depth).rev()).filter(outside).last();
        let Some((len, depth)) = topmost.map(|(suffix, depth)| (suffix.len(), depth)) else {
            return Pivot { depth, inside: true };
        };
        name.keep_last(len);
        Pivot { depth, inside: false }
    }

    /// Moves to the last name of the subtree (RFC 4471 §3.1.1 step 5).
    fn descend_to_last(&self, name: &mut Name, mut depth: usize) {
        while let room @ 1.. = self.room_below(name.len(), depth) {
            name.push_label(room, self.octets.max());
            depth += 1;
        }
    }

    /// Moves to the next sibling of the name, or of its nearest ancestor that has one, or else to
    /// the apex (RFC 4471 §3.1.2 steps 2 to 4).
    fn advance(&self, name: &mut Name, depth: usize) {
        for depth in (1..=depth).rev() {
            let room = self.room_for_first_label(name, depth);
            let label = name.first_label();
            let valid = self.octets.valid_prefix(label);
            let next_at = |keep: usize| match label.get(keep) {
                Some(&octet) => Some((keep, self.octets.above(octet)?)),
                None => Some((keep, self.octets.min())),
            };
            match (0..room.min(valid + 1)).rev().find_map(next_at) {
                Some((keep, next)) => return name.rewrite_label(keep, next, 0, keep + 1),
                None => name.pop_label(),
            }
        }
    }
}
