//! All that any resolver could still hold, and whether every mixture of it validates.

use wetink_core::keys::{Key, KeyRoles, Ttls};

/// How long the slowest server of the zone or its parent goes on giving a replaced answer.
pub const LAG: u64 = 240;

#[derive(Default)]
pub struct Caches {
    /// The keys that a DS RRset points to.
    pub ds: Versions<Vec<Key>>,
    dnskeys: Versions<Dnskeys>,
    /// The keys that signed an RRset.
    data: Versions<Vec<Key>>,
}

#[derive(Debug, Default)]
struct Dnskeys {
    published: Vec<Key>,
    signers: Vec<Key>,
}

/// The versions of one RRset.
#[derive(Default)]
pub struct Versions<T> {
    /// With its TTL.
    in_service: Option<(T, u32)>,
    /// With the last second in which a cache can have each.
    earlier: Vec<(T, u64)>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Fault {
    /// No DS of some algorithm leads to a key that signs the DNSKEY RRset.
    UntrustedKeys,
    /// No key of some published algorithm signs the data.
    UntrustedData,
    /// A published algorithm does not sign everything that is served with it (RFC 4035 §2.2).
    IdleAlgorithm,
    Endless,
}

impl Caches {
    pub fn serve_zone(&mut self, roles: &KeyRoles, ttls: Ttls, time: u64) -> Result<(), Fault> {
        let KeyRoles { published, key_signers, data_signers, .. } = roles.clone();
        let all_sign =
            [&key_signers, &data_signers].iter().all(|by| each_algorithm(&published, by));
        // That there is no DNSKEY is a denial, and has the TTL of one.
        let key_ttl = if published.is_empty() { ttls.data } else { ttls.keys };
        self.dnskeys.serve(Dnskeys { published, signers: key_signers }, key_ttl, time);
        self.data.serve(data_signers, ttls.data, time);
        if all_sign { self.validate(time) } else { Err(Fault::IdleAlgorithm) }
    }

    pub fn stop_zone(&mut self, time: u64) {
        self.dnskeys.stop(time);
        self.data.stop(time);
    }

    /// Judges as the strictest resolver does, which wants a chain for every algorithm that it sees.
    pub fn validate(&self, time: u64) -> Result<(), Fault> {
        // Without a DS the zone is provably insecure, whatever else is cached.
        for ds in self.ds.cached(time).filter(|ds| !ds.is_empty()) {
            for Dnskeys { published, signers } in self.dnskeys.cached(time) {
                let trusted = common(&common(ds, published), signers);
                if !each_algorithm(ds, &trusted) {
                    return Err(Fault::UntrustedKeys);
                }
                if !self
                    .data
                    .cached(time)
                    .all(|by| each_algorithm(published, &common(by, published)))
                {
                    return Err(Fault::UntrustedData);
                }
            }
        }
        Ok(())
    }
}

impl<T> Versions<T> {
    pub fn serve(&mut self, version: T, ttl: u32, time: u64) {
        self.stop(time);
        self.in_service = Some((version, ttl));
    }

    fn stop(&mut self, time: u64) {
        self.earlier.retain(|&(_, last)| last >= time);
        let stopped = self.in_service.take();
        self.earlier.extend(stopped.map(|(version, ttl)| (version, time + LAG + u64::from(ttl))));
    }

    fn cached(&self, time: u64) -> impl Iterator<Item = &T> {
        let earlier = self.earlier.iter().filter(move |&&(_, last)| last >= time);
        earlier.map(|(version, _)| version).chain(self.in_service.iter().map(|(now, _)| now))
    }
}

/// Whether every algorithm of `keys` is that of one of `among`.
pub fn each_algorithm(keys: &[Key], among: &[Key]) -> bool {
    keys.iter().all(|key| among.iter().any(|other| other.algorithm == key.algorithm))
}

fn common(a: &[Key], b: &[Key]) -> Vec<Key> {
    a.iter().filter(|key| b.contains(key)).copied().collect()
}
