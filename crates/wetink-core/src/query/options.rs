//! The settings that hold for all zones.

use wetink_wire::Rtype;
use wetink_wire::message::Question;

use super::{CookieSecrets, RateLimit};
use crate::tsig::TsigKeys;

/// The settings that are not a zone's.
#[derive(Clone)]
pub struct Options {
    /// The largest UDP response, and the size that responses advertise.
    pub max_udp_size: u16,
    /// For NSID and `id.server`, of at most [`Self::MAX_TEXT_LEN`] octets. Empty to refuse them.
    pub identity: String,
    /// The same for `version.server`.
    pub version: String,
    /// The secrets behind server cookies.
    pub cookie_secrets: CookieSecrets,
    /// The limit on UDP responses.
    pub rate_limit: RateLimit,
    /// The keys that requests may be signed with.
    pub tsig_keys: TsigKeys,
}

impl Options {
    /// With this, a response without records fits in 512 octets whatever its question.
    pub const MAX_TEXT_LEN: usize = 128;

    /// The server's answer to a question about itself (RFC 4892 §2), by its names and BIND's.
    pub(super) fn self_description(&self, question: Question<'_>) -> Option<&str> {
        let text = match question.name.to_lowercase().as_name().wire() {
            b"\x02id\x06server\0" | b"\x08hostname\x04bind\0" => &self.identity,
            b"\x07version\x06server\0" | b"\x07version\x04bind\0" => &self.version,
            _ => return None,
        };
        (matches!(question.rtype, Rtype::TXT | Rtype::ANY) && !text.is_empty()).then_some(text)
    }
}

impl Default for Options {
    fn default() -> Self {
        let (identity, version, cookie_secrets, rate_limit, tsig_keys) = Default::default();
        // The most that fits in IPv6's least MTU, so that no response is fragmented.
        Self { max_udp_size: 1232, identity, version, cookie_secrets, rate_limit, tsig_keys }
    }
}
