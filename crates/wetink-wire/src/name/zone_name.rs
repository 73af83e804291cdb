//! The name of a zone, or a name in one, in a form that is cheap to keep in large numbers.

use std::borrow::Borrow;
use std::fmt;
use std::sync::Arc;

use super::{Name, NameBuf};

/// A name in lower case. It takes only the memory that it needs, and its clones share that.
///
/// Its order is that of its wire form, not the canonical one.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ZoneName(Arc<[u8]>);

impl ZoneName {
    /// Borrows the name.
    pub fn as_name(&self) -> Name<'_> {
        Name(&self.0)
    }
}

impl From<Name<'_>> for ZoneName {
    fn from(name: Name<'_>) -> Self {
        Self(name.to_lowercase().as_name().wire().into())
    }
}

impl From<NameBuf> for ZoneName {
    fn from(name: NameBuf) -> Self {
        name.as_name().into()
    }
}

/// Lets a map be searched by a name's wire form in lower case, without allocating.
impl Borrow<[u8]> for ZoneName {
    fn borrow(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for ZoneName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.as_name(), f)
    }
}

impl fmt::Debug for ZoneName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
