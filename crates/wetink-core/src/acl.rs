//! Who may transfer, update or notify a zone. What no rule allows is refused.

use std::net::IpAddr;

use ipnet::IpNet;
use wetink_wire::{Name, NameBuf, Rtype};

/// A zone's rules.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Acl {
    /// For AXFR and IXFR.
    pub transfer: Vec<Rule>,
    /// For UPDATE.
    pub update: Vec<Rule>,
    /// For NOTIFY.
    pub notify: Vec<Rule>,
}

impl Acl {
    /// Whether any client gets the zone with its signatures.
    pub fn has_signed_transfers(&self) -> bool {
        self.transfer.iter().any(|rule| rule.signed)
    }
}

/// Allows the requests that meet all of its conditions. An empty list is no condition.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rule {
    /// The TSIG key that signed the request.
    pub key: Option<NameBuf>,
    /// Where it came from.
    pub networks: Vec<IpNet>,
    /// Whether it must come over [TLS 1.3 with ALPN](Requester::is_tls13_with_alpn).
    pub needs_tls: bool,
    /// Whether a transfer that it allows has the zone's signatures. This is no condition.
    pub signed: bool,
    /// The names that an update changes. `*.n` stands for all names below `n`, and `p.*.n` for
    /// those of them that begin with `p`.
    pub names: Vec<NameBuf>,
    /// The types that an update changes.
    pub types: Vec<Rtype>,
}

/// Who is asking.
#[derive(Clone, Debug)]
pub struct Requester {
    /// The request's source.
    pub address: IpAddr,
    /// The key of its valid TSIG.
    pub key: Option<NameBuf>,
    /// Whether the request came over TLS 1.3 with the ALPN `dot` (RFC 9103 §7.1 and §7.2).
    pub is_tls13_with_alpn: bool,
}

impl Rule {
    /// Whether the rule is for this client.
    pub(crate) fn matches(&self, requester: &Requester) -> bool {
        let contains_client = |network: &IpNet| network.contains(&requester.address);
        (self.key.is_none() || self.key == requester.key)
            && (self.networks.is_empty() || self.networks.iter().any(contains_client))
            && (!self.needs_tls || requester.is_tls13_with_alpn)
    }

    pub(crate) fn covers_name(&self, name: Name<'_>) -> bool {
        self.names.is_empty() || self.names.iter().any(|pattern| matches(pattern.as_name(), name))
    }

    pub(crate) fn covers_type(&self, rtype: Rtype) -> bool {
        self.types.is_empty() || self.types.contains(&rtype)
    }
}

fn matches(pattern: Name<'_>, name: Name<'_>) -> bool {
    let Some(wildcard) = pattern.ancestors().find(|above| above.is_wildcard()) else {
        return name == pattern;
    };
    let Some(parent) = wildcard.parent() else { return false };
    let prefix = &pattern.wire()[..pattern.wire().len() - wildcard.wire().len()];
    let relative = &name.wire()[..name.wire().len().saturating_sub(parent.wire().len())];
    // In wire form, equal octets from the start of two names are equal labels.
    let has_prefix =
        relative.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix));
    name != parent && name.is_within(parent) && has_prefix
}
