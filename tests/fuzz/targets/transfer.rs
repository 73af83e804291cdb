//! Any stream of messages is refused, or gives a sound zone.
//!
//! An input is an octet that says whether IXFR was asked for, and then messages as over TCP.

#![no_main]

use std::sync::{Arc, LazyLock};

use libfuzzer_sys::fuzz_target;
use wetink_core::transfer::{Received, TransferReceiver};
use wetink_core::zone::{Diff, Zone};
use wetink_fuzz::{server, zone};
use wetink_wire::message::Message;

static BASE: LazyLock<Arc<Zone>> = LazyLock::new(|| {
    let (apex, text) = &server::zones()[0];
    server::build(apex, text).into()
});

fuzz_target!(init: LazyLock::force(&BASE), |input: &[u8]| {
    if let [kind, stream @ ..] = input {
        match receive(kind & 1 == 1, stream) {
            Some(Received::Full(new)) => zone::check(&new),
            Some(Received::Incremental(new, diff)) => {
                zone::check(&new);
                assert!(diff.is_none_or(|diff| diff.len() == Diff::between(&BASE, &new).len()));
            }
            Some(Received::UpToDate) | None => {}
        }
    }
});

fn receive(incremental: bool, mut stream: &[u8]) -> Option<Received> {
    let mut receiver =
        TransferReceiver::new(BASE.apex(), incremental.then(|| BASE.clone()), 1 << 20);
    loop {
        let (length, rest) = stream.split_first_chunk()?;
        let (octets, rest) = rest.split_at_checked(u16::from_be_bytes(*length).into())?;
        stream = rest;
        if receiver.read(&Message::read(octets).ok()?).ok()? {
            return receiver.finish().ok();
        }
    }
}
