//! A signed message is accepted, and is not once any part that the MAC covers has changed.
//!
//! An input is two octets for a position, an octet to XOR in there, and a message.

#![no_main]

use std::sync::{Arc, LazyLock};

use libfuzzer_sys::fuzz_target;
use wetink_core::tsig::{Session, TsigKey, TsigKeys};
use wetink_wire::NameBuf;
use wetink_wire::message::Message;

const NOW: u64 = 1_800_000_000;

static KEY: LazyLock<Arc<TsigKey>> = LazyLock::new(|| {
    let name: NameBuf = "key.".parse().unwrap();
    Arc::new(TsigKey::new(name.as_name(), "hmac-sha256", b"for fuzzing only").unwrap())
});
static KEYS: LazyLock<TsigKeys> = LazyLock::new(|| [(KEY.name().clone(), KEY.clone())].into());

fuzz_target!(|input: &[u8]| {
    let [high, low, mask, octets @ ..] = input else { return };
    let Ok(message) = Message::read(octets) else { return };
    if message.tsig.is_some() {
        assert!(Session::of(&message, &KEYS, NOW).is_none(), "a MAC has been guessed");
        assert!(Session::new(KEY.clone()).verify(&message, NOW).is_err());
    } else {
        check_signed(octets, u16::from_be_bytes([*high, *low]).into(), *mask);
    }
});

fn check_signed(unsigned: &[u8], position: usize, mask: u8) {
    let mut client = Session::new(KEY.clone());
    let mut request = unsigned.to_vec();
    client.sign(&mut request, NOW);
    let mut server = Session::of(&Message::read(&request).unwrap(), &KEYS, NOW).unwrap();
    for _ in 0..2 {
        let mut response = unsigned.to_vec();
        server.sign(&mut response, NOW);
        client.verify(&Message::read(&response).unwrap(), NOW).unwrap();
    }

    let position = position % request.len();
    request[position] ^= mask;
    let is_accepted =
        Message::read(&request).is_ok_and(|changed| Session::of(&changed, &KEYS, NOW).is_some());
    // A forwarder may change the ID (RFC 8945 §4.3.2), and the names in the TSIG may be in any case.
    let is_covered = mask != 0 && (2..unsigned.len()).contains(&position);
    assert!(!(is_accepted && is_covered));
}
