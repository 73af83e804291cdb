//! Compares what another server of a zone serves with the keys that this one does.

use std::fmt;

use wetink_wire::Rtype;

use super::RemoteRrset;
use crate::sign::Dnskey;

/// What this server does with its keys.
#[derive(Clone, Copy, Debug)]
pub struct OwnKeySet<'a> {
    /// Its own keys in the DNSKEY RRset.
    pub published: &'a [Dnskey],
    /// The keys that sign that RRset.
    pub key_signers: &'a [Dnskey],
    /// The keys that sign everything else.
    pub data_signers: &'a [Dnskey],
    /// Other providers' keys in the DNSKEY RRset.
    pub extra: &'a [Dnskey],
}

/// A way in which another server differs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Drift {
    /// It does not publish the key with this tag.
    LacksKey(u16),
    /// It publishes a key with this tag, and this server does not.
    OtherKey(u16),
    /// It does not sign this RRset with the key of this tag.
    LacksSignature(Rtype, u16),
}

impl OwnKeySet<'_> {
    /// Each way in which a server differs that has given these answers. Further signatures are no
    /// difference, since no validator can be the worse for them.
    pub fn drift(&self, dnskeys: &RemoteRrset, soa: &RemoteRrset) -> Vec<Drift> {
        let theirs: Vec<Dnskey> = dnskeys.records.iter().filter_map(|r| Dnskey::read(r)).collect();
        if self.is_other_provider(soa) {
            return self.drift_of_provider(&theirs);
        }
        let ours = || self.published.iter().chain(self.extra.iter().filter(|_| self.is_signed()));
        let lacking = ours().filter(|key| !theirs.contains(key));
        let mut drift: Vec<Drift> = lacking.map(|key| Drift::LacksKey(key.tag())).collect();
        let others = theirs.iter().filter(|&key| !ours().any(|own| own == key));
        drift.extend(others.map(|key| Drift::OtherKey(key.tag())));
        for (rtype, rrset, signers) in
            [(Rtype::DNSKEY, dnskeys, self.key_signers), (Rtype::SOA, soa, self.data_signers)]
        {
            let lacking = signers.iter().filter(|key| !has_signed(key, rrset));
            drift.extend(lacking.map(|key| Drift::LacksSignature(rtype, key.tag())));
        }
        drift
    }

    /// Another provider signs with keys of its own, which this server publishes (RFC 8901 §2.1.2).
    pub fn is_other_provider(&self, soa: &RemoteRrset) -> bool {
        self.extra.iter().any(|key| has_signed(key, soa) && !self.published.contains(key))
    }

    /// A provider needs only the keys that sign data (RFC 8901 §2.1.2). But one that publishes any
    /// of this server's KSKs is taken to follow those too.
    fn drift_of_provider(&self, theirs: &[Dnskey]) -> Vec<Drift> {
        let has_zsk = |key: &Dnskey| {
            self.data_signers.iter().any(|zsk| zsk.algorithm == key.algorithm && !zsk.is_sep())
        };
        let is_ksk = |key: &Dnskey| key.is_sep() && has_zsk(key);
        let follows_ksks = self.published.iter().any(|key| is_ksk(key) && theirs.contains(key));
        let wanted = self.published.iter().filter(|key| follows_ksks || !is_ksk(key));
        wanted.filter(|key| !theirs.contains(key)).map(|key| Drift::LacksKey(key.tag())).collect()
    }

    fn is_signed(&self) -> bool {
        !self.published.is_empty()
    }
}

fn has_signed(key: &Dnskey, rrset: &RemoteRrset) -> bool {
    rrset.signers.contains(&(key.algorithm, key.tag()))
}

impl fmt::Display for Drift {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::LacksKey(tag) => write!(f, "does not publish the key {tag}"),
            Self::OtherKey(tag) => write!(f, "publishes the key {tag}, which this server does not"),
            Self::LacksSignature(rtype, tag) => {
                write!(f, "does not sign the {rtype} with the key {tag}")
            }
        }
    }
}
