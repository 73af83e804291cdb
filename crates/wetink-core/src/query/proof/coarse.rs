//! Coarse denial: under overload, one cached span for all labels with a short prefix. Resolvers
//! that reuse it (RFC 8198) then answer the flood themselves.

use dns_adjacent::Space;
use wetink_wire::Name;

use super::Span;
use super::nsec::SpanBuilder;
use crate::query::plan::CacheLocation;

/// A cached span hides a name that is added within it, so its TTL is short.
pub(super) const TTL: u32 = 30;

impl<'z> SpanBuilder<'z> {
    /// The span over the shortest prefix of the first label of `name`, of at most `max_prefix_len`
    /// octets, that no sibling has.
    pub(super) fn coarse(&self, name: Name<'_>, max_prefix_len: u8) -> Option<Span<'z>> {
        let label = name.first_label();
        let parent = name.parent()?;
        let mut prefixes = (1..=max_prefix_len.into()).map_while(|len| label.get(..len));
        let prefix = prefixes.find(|prefix| !self.zone.may_have_child_starting(parent, prefix))?;

        let mut last = [u8::MAX; Name::MAX_LABEL_LEN];
        last[..prefix.len()].copy_from_slice(prefix);
        let room = (Name::MAX_LEN - 1 - parent.wire().len()).min(last.len());
        let end = self.derive(Space::after_subtree, parent.child(&last[..room]).ok()?.as_name());
        let (owner, node) = self.owner_before(parent.child(prefix).ok()?.as_name());
        Some(Span { owner, end, node, cache: CacheLocation::Coarse })
    }
}
