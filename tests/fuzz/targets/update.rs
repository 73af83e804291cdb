//! Whatever an update leaves is a zone that would load from a file.
//!
//! An input is an octet that picks the zone, and the records of an update: first their counts, as
//! in the header, and then the sections that follow the zone's.

#![no_main]

use std::sync::{Arc, LazyLock};

use libfuzzer_sys::fuzz_target;
use wetink_core::acl::Rule;
use wetink_core::query::{Outcome, Responder, Service};
use wetink_core::zone::Zone;
use wetink_fuzz::{server, zone};

const TCP: u8 = 1;

static SERVICE: LazyLock<Service> = LazyLock::new(|| server::services().swap_remove(0));
static ZONES: LazyLock<Vec<Arc<Zone>>> = LazyLock::new(|| {
    server::zones().iter().map(|(apex, text)| server::build(apex, text).into()).collect()
});

fuzz_target!(init: LazyLock::force(&SERVICE), |input: &[u8]| {
    let [index, prerequisites, changes, records @ ..] = input else { return };
    let old = &ZONES[usize::from(*index) % ZONES.len()];
    let header = [0, 1, 5 << 3, 0, 0, 1, 0, *prerequisites, 0, *changes, 0, 0];
    let octets = [&header, old.apex().wire(), &[0, 6, 0, 1], records].concat();
    let outcome = Responder::default().respond(&SERVICE, server::request(TCP, &octets), &mut Vec::new());
    if let Outcome::ZoneRequest(request) = outcome
        && let Ok(Some((new, diff))) = request.update(old, None, &[Rule::default()])
    {
        zone::check_update(old, &new, &diff);
    }
});
