//! Where a name falls in a zone (RFC 1034 §4.3.2 step 3).
//!
//! Lookups and proofs learn whether a name exists only from here, so none can overlook a range.

use std::cmp::Ordering;

use wetink_wire::{Name, NameBuf};

use super::key::{self, Key};
use super::{Node, Zone};

/// A name that exists, spelled as the name that was looked for spells it.
#[derive(Clone, Copy)]
pub(crate) struct ExistingName<'z, 'n> {
    pub(crate) name: Name<'n>,
    pub(crate) node: Node<'z>,
    /// The CNAME that led here, if the name is not the client's choice.
    pub(crate) cname: Option<Node<'z>>,
}

impl<'z, 'n> ExistingName<'z, 'n> {
    pub(crate) fn new(name: Name<'n>, node: Node<'z>) -> Self {
        Self { name, node, cname: None }
    }

    /// The wildcard below a closest encloser.
    pub(crate) fn wildcard(&self) -> NameBuf {
        self.name.child(b"*").expect("no label is shorter than the next closer name's")
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Location<'z, 'n> {
    /// The name exists. It may be a delegation, or have a DNAME.
    At(ExistingName<'z, 'n>),
    /// The name lies below this delegation or DNAME.
    Below(ExistingName<'z, 'n>),
    /// The name does not exist (RFC 4592 §3.3.1, RFC 5155 §1.3).
    Missing { encloser: ExistingName<'z, 'n>, next_closer: Name<'n> },
}

impl Zone {
    /// Where `name` falls, which is at or below the apex.
    pub(crate) fn locate<'n>(&self, name: Name<'n>) -> Location<'_, 'n> {
        let written = self.locate_in_index(name);
        let Some(overlay) = &self.overlay else { return written };
        let reached = match written {
            Location::At(found) if found.node.is_empty_non_terminal() => found,
            Location::Missing { encloser, .. } => encloser,
            Location::At(_) | Location::Below(_) => return written,
        };
        let Some((in_range, node)) = overlay.deepest_in_range(name) else { return written };
        let replaces_reached = match in_range.wire().len().cmp(&reached.name.wire().len()) {
            Ordering::Greater => true,
            // A name with records of its own gets none from a range.
            Ordering::Equal => {
                reached.node.is_empty_non_terminal()
                    && !reached.node.has_computed_addresses()
                    && !node.is_empty_non_terminal()
            }
            Ordering::Less => false,
        };
        if !replaces_reached {
            return written;
        }
        let deepest = ExistingName::new(in_range, node);
        match name.descent_from(in_range).next() {
            Some(next_closer) => Location::Missing { encloser: deepest, next_closer },
            None => Location::At(deepest),
        }
    }

    /// Walks down from the apex to `name`. The index has all names but those of ranges.
    fn locate_in_index<'n>(&self, name: Name<'n>) -> Location<'_, 'n> {
        let apex = name.ancestors().find(|above| above.wire().len() <= self.apex().wire().len());
        let mut reached = ExistingName::new(apex.unwrap_or(name), self.apex_node());
        let mut key = Key::default();
        for next_closer in name.descent_from(self.apex()) {
            if reached.node.occludes_subtree() {
                return Location::Below(reached);
            }
            key.push(next_closer.first_label());
            match self.index.get(key.as_slice()) {
                Some(node) => reached = ExistingName::new(next_closer, node),
                None => return Location::Missing { encloser: reached, next_closer },
            }
        }
        Location::At(reached)
    }

    /// The wildcard directly below `encloser`, which may be an empty non-terminal (RFC 4592 §4.9).
    pub(crate) fn wildcard_below(&self, encloser: Name<'_>) -> Option<Node<'_>> {
        let mut key = Key::new(encloser, self.apex());
        key.push(b"*");
        self.index.get(key.as_slice())
    }

    /// Whether a label directly below `parent` starts with `prefix`. Near a range it errs towards
    /// yes.
    pub(crate) fn may_have_child_starting(&self, parent: Name<'_>, prefix: &[u8]) -> bool {
        let ranges = self.overlay.as_ref().map(|overlay| &overlay.ranges);
        if ranges.is_some_and(|ranges| ranges.may_have_child_starting(parent, prefix)) {
            return true;
        }
        let mut key = Key::new(parent, self.apex());
        key.push(prefix);
        let unfinished = &key.as_slice()[..key.as_slice().len() - 1];
        self.index
            .from(unfinished)
            .next()
            .is_some_and(|node| node.octets.key().starts_with(unfinished))
    }

    /// The last name that exists up to and including `name`, apart from those of ranges.
    pub(crate) fn indexed_up_to(&self, name: Name<'_>) -> Node<'_> {
        let floor = self.index.floor(Key::new(name, self.apex()).as_slice());
        if !floor.is_occluded() {
            return floor;
        }
        let above = key::descent(floor.octets.key()).filter_map(|key| self.index.get(key));
        above.take_while(|node| !node.is_occluded()).last().unwrap_or(self.apex_node())
    }

    /// The first name that exists after `name`, apart from those of ranges.
    pub(crate) fn indexed_after(&self, name: Name<'_>) -> Option<Node<'_>> {
        let key = Key::new(name, self.apex());
        let after = self.index.from(key.as_slice());
        after.filter(|node| node.octets.key() != key.as_slice()).find(|node| !node.is_occluded())
    }
}
