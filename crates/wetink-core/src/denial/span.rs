//! The stretch of canonical order that one NSEC record covers.

use wetink_wire::{Name, NameBuf};

use crate::plan::{Home, Plan};
use crate::zone::Node;

/// No name exists between `owner` and `end`.
#[derive(Clone)]
pub(crate) struct Span<'z> {
    pub(crate) owner: NameBuf,
    /// In lower case (RFC 6840 §5.1). The apex stands for the end of the zone.
    pub(crate) end: NameBuf,
    /// The owner, if it exists.
    pub(crate) node: Option<Node<'z>>,
    /// The name that the span is there to deny, if any.
    pub(crate) denies: Option<NameBuf>,
    pub(crate) home: Home<'z>,
}

impl<'z> Span<'z> {
    /// Adds the span to a response, as one with those that it touches. Sent apart, one would say
    /// that a name exists which the other denies, or two NSECs would share an owner.
    pub(crate) fn add_to(mut self, plan: &mut Plan<'z>) {
        while let Some(index) = plan.spans.iter().position(|other| self.touches(other)) {
            self = plan.spans.remove(index).union(self);
        }
        plan.spans.push(self);
    }

    fn touches(&self, other: &Self) -> bool {
        let shows_denied = |a: &Self, b: &Self| {
            let shows =
                |name: Name<'_>| [&a.owner, &a.end].iter().any(|e| e.as_name().is_within(name));
            b.denies.as_ref().is_some_and(|denied| shows(denied.as_name()))
        };
        self.owner == other.owner || shows_denied(self, other) || shows_denied(other, self)
    }

    fn wraps(&self) -> bool {
        self.end <= self.owner
    }

    fn union(self, other: Self) -> Self {
        let denies = self.denies.clone().or_else(|| other.denies.clone());
        let (first, second) = if self.owner <= other.owner { (self, other) } else { (other, self) };
        let reach = (first.wraps(), &first.end).cmp(&(second.wraps(), &second.end));
        let same_owner = first.owner == second.owner;
        // A span that stays as it was keeps its cached signature.
        let kept = match reach {
            std::cmp::Ordering::Equal if same_owner && matches!(first.home, Home::Recent) => second,
            std::cmp::Ordering::Equal | std::cmp::Ordering::Greater => first,
            std::cmp::Ordering::Less if same_owner => second,
            std::cmp::Ordering::Less => Self { end: second.end, home: Home::Recent, ..first },
        };
        Self { denies, ..kept }
    }
}
