//! Counts requests and responses for each zone, if the settings ask for that. All threads share
//! these counters, and the question is read once more for each, so they are not free.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use wetink_core::zone_table::{ZoneCounters, ZoneTable};
use wetink_wire::message::{Message, Rcode};

static IS_ENABLED: AtomicBool = AtomicBool::new(false);

pub fn set_enabled(is_enabled: bool) {
    IS_ENABLED.store(is_enabled, Relaxed);
}

pub fn is_enabled() -> bool {
    IS_ENABLED.load(Relaxed)
}

pub fn question(zones: &ZoneTable, request: &[u8]) {
    if let Some(counters) = counters_for(zones, request) {
        counters.questions.fetch_add(1, Relaxed);
    }
}

/// `message` is any that has the question.
pub fn response(zones: &ZoneTable, message: &[u8], rcode: Rcode) {
    if let Some(counters) = counters_for(zones, message) {
        counters.responses[rcode.index()].fetch_add(1, Relaxed);
    }
}

fn counters_for<'z>(zones: &'z ZoneTable, message: &[u8]) -> Option<&'z ZoneCounters> {
    if !is_enabled() {
        return None;
    }
    let (slot, _) = zones.enclosing(Message::read(message).ok()?.question?.name)?;
    Some(slot.counters())
}
