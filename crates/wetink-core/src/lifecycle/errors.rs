//! What is wrong with a zone. Each cause has its own error, which only a success of the same kind
//! clears.

use std::sync::Arc;

use super::event::{Action, Outbox};

/// The kind of work that has failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// Reading the zone's file or journal, at a start or reload.
    Load,
    /// Reading, making or rolling its keys.
    Keys,
    /// Checking or transferring from its primaries.
    Refresh,
    /// Writing to its journal.
    Storage,
    /// Signing it for transfers.
    Signing,
}

/// A zone's errors, by cause.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Errors([Option<Arc<str>>; 5]);

impl Errors {
    /// The error for one cause.
    pub fn get(&self, cause: Cause) -> Option<&str> {
        self.0[cause as usize].as_deref()
    }

    /// All errors, in the order of their causes.
    pub fn iter(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter_map(Option::as_deref)
    }

    /// Sets or clears an error. One that lasts is logged only once.
    pub(super) fn set(&mut self, cause: Cause, error: Option<String>, out: &mut Outbox) {
        if self.get(cause) == error.as_deref() {
            return;
        }
        if error.is_some() {
            out.push(Action::LogError(cause));
        }
        self.0[cause as usize] = error.map(Arc::from);
    }
}
