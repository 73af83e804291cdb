//! The stretch of canonical order that one NSEC record covers.

use std::cmp::Ordering;

use wetink_wire::NameBuf;

use crate::query::plan::{CacheLocation, Plan};
use crate::zone::Node;

/// No name exists between `owner` and `end`.
#[derive(Clone)]
pub(crate) struct Span<'z> {
    pub(crate) owner: NameBuf,
    /// In lower case (RFC 6840 §5.1). The apex stands for the end of the zone.
    pub(crate) end: NameBuf,
    /// The owner, if it exists.
    pub(crate) node: Option<Node<'z>>,
    pub(crate) cache: CacheLocation<'z>,
}

impl<'z> Span<'z> {
    /// Adds the span to a response, merged with those that it overlaps. If they were sent apart,
    /// one would say that a name exists which the other denies, or two NSECs would share an owner.
    pub(crate) fn add_to(mut self, plan: &mut Plan<'z>) {
        while let Some(index) = plan.spans.iter().position(|other| self.overlaps(other)) {
            self = plan.spans.remove(index).union(self);
        }
        plan.spans.push(self);
    }

    fn overlaps(&self, other: &Self) -> bool {
        let starts_before_end = |a: &Self, b: &Self| a.owner < b.end || b.wraps();
        starts_before_end(self, other) && starts_before_end(other, self)
    }

    /// Whether the span runs to the end of the zone, and so has the apex as its next name.
    fn wraps(&self) -> bool {
        // Any other end is later than the owner, and so is not one of its ancestors.
        self.owner.as_name().is_within(self.end.as_name())
    }

    fn union(self, other: Self) -> Self {
        let (first, second) = if self.owner <= other.owner { (self, other) } else { (other, self) };
        let same_owner = first.owner == second.owner;
        // A span that stays as it was keeps its cached signature.
        match (first.wraps(), &first.end).cmp(&(second.wraps(), &second.end)) {
            Ordering::Equal if same_owner && matches!(first.cache, CacheLocation::PerThread) => {
                second
            }
            Ordering::Equal | Ordering::Greater => first,
            Ordering::Less if same_owner => second,
            Ordering::Less => {
                let coarse = matches!(first.cache, CacheLocation::Coarse)
                    || matches!(second.cache, CacheLocation::Coarse);
                let cache = if coarse { CacheLocation::Coarse } else { CacheLocation::PerThread };
                Self { end: second.end, cache, ..first }
            }
        }
    }
}
