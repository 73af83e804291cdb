//! Where a name falls in a zone (RFC 1034 §4.3.2 step 3).

use wetink_wire::{Name, NameBuf};

use super::key::{self, Key};
use super::{Node, Zone};

/// A name that exists, spelled as the name that was looked for spells it.
#[derive(Clone, Copy)]
pub(crate) struct ExistingName<'z, 'n> {
    pub(crate) name: Name<'n>,
    pub(crate) node: Node<'z>,
}

impl ExistingName<'_, '_> {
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
    /// Walks down from the apex to `name`, which is at or below it.
    pub(crate) fn locate<'n>(&self, name: Name<'n>) -> Location<'_, 'n> {
        let apex = name.ancestors().find(|above| above.wire().len() <= self.apex().wire().len());
        let mut reached = ExistingName { name: apex.unwrap_or(name), node: self.apex_node() };
        let mut key = Key::default();
        for next_closer in name.descent_from(self.apex()) {
            if reached.node.occludes_subtree() {
                return Location::Below(reached);
            }
            key.push(next_closer.first_label());
            match self.index.get(key.as_slice()) {
                Some(node) => reached = ExistingName { name: next_closer, node },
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

    /// Whether a label directly below `parent` starts with `prefix`.
    pub(crate) fn has_child_starting(&self, parent: Name<'_>, prefix: &[u8]) -> bool {
        let mut key = Key::new(parent, self.apex());
        key.push(prefix);
        let unfinished = &key.as_slice()[..key.as_slice().len() - 1];
        self.index
            .from(unfinished)
            .next()
            .is_some_and(|node| node.octets.key().starts_with(unfinished))
    }

    /// The last name that exists up to and including `name`.
    pub(crate) fn existing_up_to(&self, name: Name<'_>) -> Node<'_> {
        let floor = self.index.floor(Key::new(name, self.apex()).as_slice());
        if !floor.is_occluded() {
            return floor;
        }
        let above = key::descent(floor.octets.key()).filter_map(|key| self.index.get(key));
        above.take_while(|node| !node.is_occluded()).last().unwrap_or(self.apex_node())
    }

    /// The first name that exists after `name`.
    pub(crate) fn existing_after(&self, name: Name<'_>) -> Option<Node<'_>> {
        let key = Key::new(name, self.apex());
        let after = self.index.from(key.as_slice());
        after.filter(|node| node.octets.key() != key.as_slice()).find(|node| !node.is_occluded())
    }
}
