//! A bounded queue that is first come, first served within a lane, and gives each lane the same time.

use std::collections::VecDeque;
use std::time::Duration;

/// The places in one queue. One lane can fill half of them, a burst that P-256 clears in 0.1 s.
pub(super) const CAPACITY: usize = 8192;
/// Those who share a lane share its turn.
pub(super) const LANES: usize = 1024;

pub(super) struct Entry<T> {
    pub(super) item: T,
    pub(super) arrival: Duration,
    /// How many turns it is worth.
    pub(super) cost: u32,
    pub(super) places: usize,
}

/// It keeps its memory, and so does not allocate once it is warm.
pub(super) struct Lanes<T> {
    slots: Vec<Slot<T>>,
    free_slots: Vec<usize>,
    lanes: Vec<Lane>,
    /// The lanes that are not empty.
    turns: VecDeque<usize>,
    places: usize,
}

struct Slot<T> {
    entry: Option<Entry<T>>,
    /// The index of the slot behind this one in its lane.
    next: usize,
}

#[derive(Clone, Copy, Default)]
struct Lane {
    first: usize,
    last: usize,
    places: usize,
    /// How many turns it must pass up, since its last entry has cost more than one.
    turns_to_skip: u32,
}

impl<T> Default for Lanes<T> {
    fn default() -> Self {
        Self {
            slots: Vec::new(),
            free_slots: Vec::new(),
            lanes: vec![Lane::default(); LANES],
            turns: VecDeque::new(),
            places: 0,
        }
    }
}

impl<T> Lanes<T> {
    pub(super) fn is_empty(&self) -> bool {
        self.places == 0
    }

    /// A lane may take only as many places as are left, so a few cannot fill the queue.
    pub(super) fn has_room(&self, lane: usize, places: usize) -> bool {
        self.lanes[lane].places + places <= CAPACITY - self.places
    }

    /// The lane must [have room](Self::has_room).
    pub(super) fn push(&mut self, index: usize, entry: Entry<T>) {
        let slot = self.free_slots.pop().unwrap_or_else(|| {
            self.slots.push(Slot { entry: None, next: 0 });
            self.slots.len() - 1
        });
        let lane = &mut self.lanes[index];
        if lane.places == 0 {
            *lane = Lane { first: slot, ..Lane::default() };
            self.turns.push_back(index);
        } else {
            self.slots[lane.last].next = slot;
        }
        lane.last = slot;
        lane.places += entry.places;
        self.places += entry.places;
        self.slots[slot].entry = Some(entry);
    }

    /// The entry whose turn it is.
    pub(super) fn pop(&mut self) -> Option<Entry<T>> {
        let mut index = self.turns.pop_front()?;
        while self.lanes[index].turns_to_skip > 0 {
            self.lanes[index].turns_to_skip -= 1;
            self.turns.push_back(index);
            index = self.turns.pop_front()?;
        }
        let entry = self.pop_from(index)?;
        self.lanes[index].turns_to_skip = entry.cost.saturating_sub(1);
        if self.lanes[index].places > 0 {
            self.turns.push_back(index);
        }
        Some(entry)
    }

    /// Moves the items that arrived before `time` to `late`, until that has `max_len`. This costs no
    /// lane its turn.
    pub(super) fn take_older(&mut self, time: Duration, late: &mut Vec<T>, max_len: usize) {
        for position in 0..self.turns.len() {
            let index = self.turns[position];
            while late.len() < max_len
                && self.first_arrival(index).is_some_and(|first| first < time)
            {
                late.extend(self.pop_from(index).map(|entry| entry.item));
            }
        }
        self.turns.retain(|&index| self.lanes[index].places > 0);
    }

    fn first_arrival(&self, index: usize) -> Option<Duration> {
        let lane = Some(&self.lanes[index]).filter(|lane| lane.places > 0)?;
        Some(self.slots[lane.first].entry.as_ref()?.arrival)
    }

    fn pop_from(&mut self, index: usize) -> Option<Entry<T>> {
        let lane = &mut self.lanes[index];
        let slot = &mut self.slots[lane.first];
        let entry = slot.entry.take()?;
        self.free_slots.push(lane.first);
        lane.first = slot.next;
        lane.places -= entry.places;
        self.places -= entry.places;
        Some(entry)
    }
}
