//! A parent that takes its time, and a resolver that caches its DS.

use wetink_core::keys::{Key, RemoteRrset};
use wetink_core::sign::Dnskey;
use wetink_wire::Name;

use crate::caches::each_algorithm;

pub const APEX: Name<'static> = Name::ROOT;

pub struct Parent {
    pub ds: Vec<Dnskey>,
    pub ttl: u32,
    /// What it has been asked for, and when it will get round to that.
    pub request: Option<(Vec<Key>, u64)>,
    /// What the resolver has, and the last second in which it does.
    cached: Option<(RemoteRrset, u64)>,
}

impl Parent {
    pub fn new(ds: Vec<Dnskey>, ttl: u32) -> Self {
        Self { ds, ttl, request: None, cached: None }
    }

    pub fn keys(&self) -> Vec<Key> {
        self.ds.iter().map(Key::of).collect()
    }

    pub fn has(&self, wanted: &[Key]) -> bool {
        let keys = self.keys();
        wanted.iter().all(|key| keys.contains(key)) && each_algorithm(&keys, wanted)
    }

    /// Takes the `wanted` DS records. One that `leaves_old` keeps others of their algorithms.
    pub fn change(&mut self, wanted: Vec<Dnskey>, leaves_old: bool) {
        let has_algorithm = |old: &Dnskey| wanted.iter().any(|new| new.algorithm == old.algorithm);
        self.ds.retain(|old| leaves_old && !wanted.contains(old) && has_algorithm(old));
        self.ds.extend(wanted);
    }

    pub fn ask_resolver(&mut self, time: u64) -> RemoteRrset {
        self.cached.take_if(|(_, last)| *last < time);
        let (answer, _) = self.cached.get_or_insert_with(|| {
            let mut records: Vec<Vec<u8>> = self.ds.iter().map(|key| key.ds(APEX)).collect();
            records.sort_unstable();
            (
                RemoteRrset { records, ttl: self.ttl, signers: Vec::new() },
                time + u64::from(self.ttl),
            )
        });
        answer.clone()
    }
}
