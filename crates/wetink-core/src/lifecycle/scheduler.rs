//! The next deadline of every zone, in one place, so that an idle zone costs nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

/// At most one deadline for each key.
pub struct Scheduler<K> {
    by_time: BTreeSet<(Duration, K)>,
    by_key: BTreeMap<K, Duration>,
}

impl<K> Default for Scheduler<K> {
    fn default() -> Self {
        Self { by_time: BTreeSet::new(), by_key: BTreeMap::new() }
    }
}

impl<K: Clone + Ord> Scheduler<K> {
    /// Sets, moves or cancels the deadline of `key`.
    pub fn set(&mut self, key: &K, deadline: Option<Duration>) {
        let previous = match deadline {
            Some(deadline) => self.by_key.insert(key.clone(), deadline),
            None => self.by_key.remove(key),
        };
        if previous == deadline {
            return;
        }
        if let Some(previous) = previous {
            self.by_time.remove(&(previous, key.clone()));
        }
        if let Some(deadline) = deadline {
            self.by_time.insert((deadline, key.clone()));
        }
    }

    /// Sets the deadline of `key`, unless it has one.
    pub fn set_if_unset(&mut self, key: &K, deadline: Duration) {
        if !self.by_key.contains_key(key) {
            self.set(key, Some(deadline));
        }
    }

    /// The earliest deadline.
    pub fn next_deadline(&self) -> Option<Duration> {
        self.by_time.first().map(|&(deadline, _)| deadline)
    }

    /// Removes and returns a key whose deadline has come.
    pub fn pop_due(&mut self, now: Duration) -> Option<K> {
        if self.next_deadline()? > now {
            return None;
        }
        let (_, key) = self.by_time.pop_first()?;
        self.by_key.remove(&key);
        Some(key)
    }
}
