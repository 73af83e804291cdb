//! Makes a zone from records in any order.

use wetink_wire::zonefile::{Place, Problem, Record, Severity};
use wetink_wire::{Name, NameBuf, Rtype};

use super::index::IndexBuilder;
use super::key::{self, Key};
use super::node::{self, NodeBuf};
use super::rules::{self, Findings};
use super::staging::{Staged, Staging};
use super::{InvalidZone, Zone};
use crate::sign::NodeCache;

/// Collects the records of a zone.
pub struct Builder {
    apex: NameBuf,
    staging: Staging,
    findings: Findings,
    /// Where the first record that signing replaces was, and how many there were.
    left_out: Option<(Place, usize)>,
}

/// The result of a [`Builder`].
pub struct Built {
    /// The zone, unless there were errors.
    pub zone: Option<Zone>,
    /// Errors and warnings. Line 0 stands for the zone as a whole.
    pub problems: Vec<Problem>,
}

impl Builder {
    /// Starts the zone `apex`.
    pub fn new(apex: Name<'_>) -> Self {
        let (staging, findings) = Default::default();
        Self { apex: apex.to_lowercase(), staging, findings, left_out: None }
    }

    /// Adds a record whose data is valid for its type.
    pub fn add(&mut self, record: Record<'_>) {
        let Record { owner, ttl, rtype, rdata, place } = record;
        let apex = self.apex.as_name();
        if !owner.is_within(apex) {
            return self.findings.outside_zone(place, owner, apex);
        }
        if rules::is_made_by_signing(rtype, owner == apex) {
            return self.left_out.get_or_insert((place, 0)).1 += 1;
        }
        let key = Key::new(owner, apex);
        let (key, spelling) = (key.as_slice(), node::spelling(owner));
        let run =
            self.staging.last().map_or(0, |last| last.run.wrapping_add((last.key != key).into()));
        self.staging.push(Staged { key, spelling, rdata, rtype, ttl, place, run });
    }

    /// Adds a record that comes from no file.
    pub fn add_copy(&mut self, record: &super::Record) {
        let (owner, rtype, place) = (record.owner(), record.rtype(), Place { file: 0, line: 0 });
        self.add(Record { owner, ttl: record.ttl(), rtype, rdata: record.rdata(), place });
    }

    /// Sorts the records and checks them as BIND checks a zone that it is the primary of.
    pub fn finish(self) -> Built {
        self.build(true)
    }

    /// The same for a copy of another server's zone, which need only be possible to serve.
    pub fn finish_copy(self) -> Result<Zone, InvalidZone> {
        let Built { zone, problems } = self.build(false);
        let error = problems.into_iter().find(|problem| problem.severity == Severity::Error);
        zone.ok_or_else(|| InvalidZone(error.map(|error| error.message).unwrap_or_default()))
    }

    fn build(mut self, check_name_servers: bool) -> Built {
        if let Some((place, count)) = self.left_out {
            self.findings.already_signed(place, count);
        }
        self.staging.sort();
        let mut tree = Tree::new(self.apex.as_name(), &mut self.findings);
        let (mut records, mut group) = (self.staging.records().peekable(), Vec::new());
        let mut inner_servers = Vec::new();
        while let Some(first) = records.next() {
            group.clear();
            group.push(first);
            group.extend(std::iter::from_fn(|| records.next_if(|next| next.key == first.key)));
            let is_inside = |host: (Name<'_>, _)| host.0.is_within(self.apex.as_name());
            let servers =
                group.iter().filter(|record| check_name_servers && record.rtype == Rtype::NS);
            inner_servers
                .extend(servers.filter(|ns| Name::split_from(ns.rdata).is_ok_and(is_inside)));
            tree.add(&mut group);
        }
        let index = tree.finish();
        let zone = Zone::new(self.apex.into(), index);
        self.findings.check_apex(&zone);
        for record in inner_servers {
            self.findings.check_name_server(&zone, record);
        }
        let (sound, problems) = self.findings.finish();
        Built { zone: sound.then_some(zone), problems }
    }
}

/// Turns sorted records into nodes, adding the empty non-terminals between them.
struct Tree<'a, 'r> {
    apex: Name<'a>,
    findings: &'a mut Findings,
    index: IndexBuilder,
    node: NodeBuf,
    /// The latest node and its ancestors, from the apex down.
    path: Vec<Ancestor<'r>>,
}

struct Ancestor<'a> {
    key: &'a [u8],
    occludes_subtree: bool,
    has_wildcard: bool,
}

impl<'a, 'r> Tree<'a, 'r> {
    fn new(apex: Name<'a>, findings: &'a mut Findings) -> Self {
        let (index, node, path) = Default::default();
        Self { apex, findings, index, node, path }
    }

    /// Adds the records of one owner.
    fn add(&mut self, records: &mut [Staged<'r>]) {
        let Staged { key, spelling, place, .. } = records[0];
        while self.path.pop_if(|above| !key.starts_with(above.key)).is_some() {}
        let ancestors = [&key[..0]].into_iter().chain(key::descent(key)).skip(self.path.len());
        for empty in ancestors.take_while(|above| above.len() < key.len()) {
            self.node.reset(empty, &[], self.is_occluded());
            if self.path.last().is_some_and(|parent| parent.has_wildcard) && !self.is_occluded() {
                self.findings.wildcard_blocked(place, key::name(empty, self.apex).as_name());
            }
            self.push(empty);
        }

        self.node.reset(key, spelling, self.is_occluded());
        records.sort_by_key(|record| record.rtype);
        for set in records.chunk_by(|a, b| a.rtype == b.rtype) {
            let ttl = self.findings.common_ttl(set);
            self.node.push(set[0].rtype, ttl, set.iter().map(|record| record.rdata));
        }
        self.findings.check_node(self.node.packed(), records, self.apex);
        self.push(key);
    }

    fn is_occluded(&self) -> bool {
        self.path.last().is_some_and(|parent| parent.occludes_subtree)
    }

    fn push(&mut self, key: &'r [u8]) {
        let node = self.node.packed();
        if let Some(parent) = self.path.last_mut() {
            parent.has_wildcard |= key::is_wildcard(key) && node.rrsets().next().is_some();
        }
        let occludes_subtree = node.occludes_subtree() || node.is_occluded();
        self.path.push(Ancestor { key, occludes_subtree, has_wildcard: false });
        self.index.push(node, NodeCache::default());
    }

    fn finish(mut self) -> super::Index {
        if self.path.is_empty() {
            self.node.reset(&[], &[], false);
            self.push(&[]);
        }
        self.index.finish()
    }
}
