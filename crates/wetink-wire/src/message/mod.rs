//! DNS messages (RFC 1035 §4.1).

mod client_subnet;
mod edns;
mod header;
mod reader;
mod writer;

pub use client_subnet::ClientSubnet;
pub use edns::{Edns, ExtendedError, OptionCode};
pub use header::{Class, Flags, Header, Opcode, Rcode, Section};
pub use reader::{Malformed, Message, Question, RawRecord};
pub use writer::{Case, Mark, Writer};

/// The most octets in a message, which a stream's length prefix sets (RFC 1035 §4.2.2).
pub const MAX_LEN: usize = 65535;
/// The octets that every client accepts over UDP (RFC 1035 §4.2.1).
pub const MIN_UDP_LEN: usize = 512;

/// A TTL with its top bit set counts as zero (RFC 2181 §8).
pub fn received_ttl(ttl: u32) -> u32 {
    if ttl.cast_signed() < 0 { 0 } else { ttl }
}
