//! A PROXY header is refused, or means the same whatever follows it and however it is read.

#![no_main]

use libfuzzer_sys::fuzz_target;
use wetink_core::proxy::{self, Header};

fuzz_target!(|input: &[u8]| {
    // Few random inputs would have the signature.
    let with_signature = [b"\r\n\r\n\0\r\nQUIT\n", input].concat();
    for octets in [input, &with_signature] {
        let Some(header) = Header::read(octets) else { continue };
        assert_eq!(proxy::header_len(octets.first_chunk().unwrap()), Some(header.len));
        assert_eq!(Header::read(&octets[..header.len]), Some(header));
        assert_eq!(Header::read(&octets[..header.len - 1]), None);
    }
});
