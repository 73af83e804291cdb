//! The settings that hold for all zones.

use std::net::IpAddr;

use ipnet::IpNet;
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
    /// For `version.server`, with the same limit on its length. Empty to refuse it.
    pub version: String,
    /// The secrets behind server cookies.
    pub cookie_secrets: CookieSecrets,
    /// The limit on UDP responses.
    pub rate_limit: RateLimit,
    /// The keys that requests may be signed with.
    pub tsig_keys: TsigKeys,
    /// The networks whose requests begin with a [PROXY header](crate::proxy).
    pub proxies: Vec<IpNet>,
    /// The most octets of signatures that are [made before they are asked for](super::warm).
    pub warm_cache_size: u64,
}

impl Options {
    /// The limit on the identity and version. Within it, a response without records fits in 512
    /// octets whatever its question.
    pub const MAX_TEXT_LEN: usize = 128;

    /// Whether `address` is one of the [`proxies`](Self::proxies).
    pub fn is_proxy(&self, address: IpAddr) -> bool {
        self.proxies.iter().any(|network| network.contains(&address))
    }

    /// The server's answer to a question about itself (RFC 4892 §2), under the RFC's names or
    /// BIND's.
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
        Self {
            // This is the most that fits in IPv6's minimum MTU, so that no response is fragmented.
            max_udp_size: 1232,
            identity: String::new(),
            version: String::new(),
            cookie_secrets: CookieSecrets::default(),
            rate_limit: RateLimit::default(),
            tsig_keys: TsigKeys::default(),
            proxies: Vec::new(),
            warm_cache_size: 64 << 20,
        }
    }
}
