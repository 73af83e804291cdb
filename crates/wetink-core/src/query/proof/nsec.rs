//! Minimally covering NSEC records (RFC 4470), from the arithmetic of RFC 4471.

use dns_adjacent::Space;
use wetink_wire::{Name, NameBuf};

use super::Span;
use crate::denial::{NameSpace, Underscore};
use crate::query::plan::CacheLocation;
use crate::sign::Slot;
use crate::zone::{ExistingName, Location, Node, Zone};

/// Makes spans in a name space that holds every name of the zone.
#[derive(Clone, Copy)]
pub(super) struct SpanBuilder<'z> {
    pub(super) zone: &'z Zone,
    pub(super) space: NameSpace,
}

impl<'z> SpanBuilder<'z> {
    /// The span that shows the types of a name that exists.
    pub(super) fn at(&self, existing: ExistingName<'z, '_>) -> Span<'z> {
        let ExistingName { name, node, .. } = existing;
        let cache = CacheLocation::of_proof(existing, Slot::Types);
        self.conventional_link(name).unwrap_or_else(|| self.starting_at(name, Some(node), cache))
    }

    /// The span that starts at `name` and shows the types of `node`, or no types without one.
    pub(super) fn starting_at(
        &self,
        name: Name<'_>,
        node: Option<Node<'z>>,
        cache: CacheLocation<'z>,
    ) -> Span<'z> {
        let occludes_subtree = node.is_some_and(Node::occludes_subtree);
        let step = if occludes_subtree { Space::after_subtree } else { Space::successor };
        Span { owner: name.to_buf(), end: self.derive(step, name), node, cache }
    }

    /// The span that denies `name` and everything below it. The parent of `name` exists.
    pub(super) fn around(&self, name: Name<'_>, cache: CacheLocation<'z>) -> Span<'z> {
        if let Some(link) = self.conventional_link(name) {
            return link;
        }
        let (owner, node) = self.owner_before(name);
        let end = self.derive(Space::after_subtree, name);
        // Where a name has no room below it, one record serves for all of its missing children.
        let cache = match node {
            Some(node)
                if !node.is_in_range()
                    && self.at(ExistingName::new(owner.as_name(), node)).end == end =>
            {
                CacheLocation::Node(node.signatures, Slot::Types)
            }
            _ => cache,
        };
        Span { owner, end, node, cache }
    }

    /// The predecessor of `name`, after the test for its existence (RFC 4471 §4.1).
    pub(super) fn owner_before(&self, name: Name<'_>) -> (NameBuf, Option<Node<'z>>) {
        let owner = self.derive(Space::predecessor, name);
        match self.zone.locate(owner.as_name()) {
            // An NSEC cannot speak for names below a delegation or DNAME (RFC 6840 §4.1).
            Location::At(found) | Location::Below(found) => (found.name.to_buf(), Some(found.node)),
            Location::Missing { encloser, .. } => {
                match self.wider_space(owner.as_name(), encloser.name, name) {
                    Some(space) => Self { space, ..*self }.owner_before(name),
                    None => (owner, None),
                }
            }
        }
    }

    /// A resolver that has cached an NSEC believes that its owner exists and has no data. So a
    /// synthesized owner must be a name that nobody asks for. If someone might ask for `owner`,
    /// this returns a wider space, which has a less likely name between `owner` and `denied`.
    fn wider_space(
        &self,
        owner: Name<'_>,
        encloser: Name<'_>,
        denied: Name<'_>,
    ) -> Option<NameSpace> {
        let label = owner.first_label();
        let denied_label = denied.first_label();
        let shortened = self.space != self.space.without_length_limit();
        // A derived name is unlikely to be asked for because of its padding, and this one has none.
        let unpadded = owner.parent() == denied.parent() && label.len() <= denied_label.len();
        if (shortened || unpadded) && self.zone.wildcard_below(encloser).is_some() {
            // A wildcard answers for this owner, and the NSEC would take that answer from every
            // client of the resolver.
            return if shortened {
                Some(self.space.without_length_limit())
            } else {
                self.space.absolute()
            };
        }
        let ordinary = match denied_label.get(label.len()..).filter(|_| unpadded) {
            // `bar\000` and `bar-` have the predecessor `bar`, which is an ordinary name.
            Some([0] | [b'-']) => true,
            // Under `max-name-length`, a long label is meant to be cut short.
            Some([_, ..]) => !shortened,
            Some([]) | None => false,
        };
        // A synthesized `*` would be taken for a wildcard (RFC 4471 §4.4).
        if ordinary || owner.is_wildcard() { self.space.absolute() } else { None }
    }

    /// The link at or around `name` of a conventional chain through the underscore region, if there
    /// is such a chain and `name` is in the region (RFC 4471 §4.5.2, variant 1).
    fn conventional_link(&self, name: Name<'_>) -> Option<Span<'z>> {
        let apex = self.zone.apex();
        let in_region = |name: Name<'_>| {
            name.descent_from(apex).next().is_some_and(|top| top.first_label().starts_with(b"_"))
        };
        if self.space.underscore != Some(Underscore::Conventional) || !in_region(name) {
            return None;
        }
        let (_, upper) = self.space.arithmetic(apex).underscore_bounds()?;
        let named = |node: Node<'z>| (self.zone.name_of(node).as_name().to_lowercase(), node);
        let next =
            self.zone.indexed_after(name).map(named).filter(|(end, _)| in_region(end.as_name()));
        let end = next.map_or_else(|| to_wire(&upper), |(end, _)| end);
        let (owner, node) = named(self.zone.indexed_up_to(name));
        let (owner, node, cache) = if in_region(owner.as_name()) {
            (owner, Some(node), CacheLocation::Node(node.signatures, Slot::Types))
        } else {
            let (owner, node) = self.owner_before(apex.child(b"_").ok()?.as_name());
            (owner, node, CacheLocation::Node(self.zone.apex_node().signatures, Slot::ChainStart))
        };
        Some(Span { owner, end, node, cache })
    }

    pub(super) fn derive(&self, step: Step<'z>, name: Name<'_>) -> NameBuf {
        let derived = step(&self.space.arithmetic(self.zone.apex()), name.wire());
        to_wire(&derived.expect("the name is in the zone"))
    }
}

type Step<'z> = fn(&Space<'z>, &[u8]) -> Result<dns_adjacent::Name, dns_adjacent::Error>;

pub(crate) fn to_wire(name: &dns_adjacent::Name) -> NameBuf {
    Name::split_from(name.as_wire()).expect("a derived name is valid").0.to_buf()
}
