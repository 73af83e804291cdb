//! Makes a zone from records in any order.

use wetink_wire::zonefile::{Problem, Record, Severity, SourceLine};
use wetink_wire::{Name, NameBuf, Rtype};

use super::index::IndexBuilder;
use super::key::{self, Key};
use super::node::{self, NodeBuf};
use super::rules::{self, Diagnostics};
use super::staging::{StagedRecord, Staging};
use super::{InvalidZone, Zone};
use crate::sign::NodeCache;

/// Collects the records of a zone.
pub struct Builder {
    apex: NameBuf,
    staging: Staging,
    diagnostics: Diagnostics,
    /// Where the first record that signing replaces was, and how many there were.
    left_out: Option<(SourceLine, usize)>,
    checks_name_servers: bool,
}

/// The result of a [`Builder`].
pub struct BuildResult {
    /// The zone, unless there were errors.
    pub zone: Option<Zone>,
    /// Errors and warnings. Line 0 stands for the zone as a whole.
    pub problems: Vec<Problem>,
}

impl Builder {
    /// Starts the zone `apex`.
    pub fn new(apex: Name<'_>) -> Self {
        Self {
            apex: apex.to_lowercase(),
            staging: Staging::default(),
            diagnostics: Diagnostics::default(),
            left_out: None,
            checks_name_servers: true,
        }
    }

    /// The zone's name.
    pub fn apex(&self) -> Name<'_> {
        self.apex.as_name()
    }

    /// Accepts a zone whose own name servers have no addresses.
    #[must_use]
    pub fn without_name_server_checks(self) -> Self {
        Self { checks_name_servers: false, ..self }
    }

    /// Adds a record whose data is valid for its type.
    pub fn add(&mut self, record: Record<'_>) {
        let Record { owner, ttl, rtype, rdata, place } = record;
        let apex = self.apex.as_name();
        if !owner.is_within(apex) {
            return self.diagnostics.outside_zone(place, owner, apex);
        }
        if rules::is_made_by_signing(rtype, owner == apex) {
            let (_, count) = self.left_out.get_or_insert((place, 0));
            *count += 1;
            return;
        }
        let key = Key::new(owner, apex);
        let key = key.as_slice();
        let spelling = node::spelling(owner);
        let run = match self.staging.last() {
            Some(last) if last.key == key => last.run,
            Some(last) => last.run.wrapping_add(1),
            None => 0,
        };
        self.staging.push(StagedRecord { key, spelling, rdata, rtype, ttl, place, run });
    }

    /// Adds a record that comes from no file.
    pub fn add_record(&mut self, record: &super::Record) {
        let owner = record.owner();
        let rtype = record.rtype();
        let place = SourceLine { file: 0, line: 0 };
        self.add(Record { owner, ttl: record.ttl(), rtype, rdata: record.rdata(), place });
    }

    /// Like [`finish`](Self::finish), but for a copy of another server's zone. That need only be
    /// possible to serve, so its name servers are not checked.
    pub fn finish_secondary(self) -> Result<Zone, InvalidZone> {
        let BuildResult { zone, problems } = self.without_name_server_checks().finish();
        let error = problems.into_iter().find(|problem| problem.severity == Severity::Error);
        zone.ok_or_else(|| InvalidZone(error.map(|error| error.message).unwrap_or_default()))
    }

    /// Sorts the records and checks them as BIND checks a zone that it is the primary of.
    pub fn finish(mut self) -> BuildResult {
        if let Some((place, count)) = self.left_out {
            self.diagnostics.already_signed(place, count);
        }
        self.staging.sort();
        let mut tree = TreeBuilder::new(self.apex.as_name(), &mut self.diagnostics);
        let mut records = self.staging.records().peekable();
        let mut group = Vec::new();
        let mut in_zone_servers = Vec::new();
        while let Some(first) = records.next() {
            group.clear();
            group.push(first);
            group.extend(std::iter::from_fn(|| records.next_if(|next| next.key == first.key)));
            for record in &group {
                if self.checks_name_servers
                    && record.rtype == Rtype::NS
                    && let Ok((host, _)) = Name::split_from(record.rdata)
                    && host.is_within(self.apex.as_name())
                {
                    in_zone_servers.push(*record);
                }
            }
            tree.add(&mut group);
        }
        let index = tree.finish();
        let zone = Zone::new(self.apex.into(), index);
        self.diagnostics.check_apex(&zone);
        for record in in_zone_servers {
            self.diagnostics.check_name_server(&zone, record);
        }
        let (is_valid, problems) = self.diagnostics.finish();
        BuildResult { zone: is_valid.then_some(zone), problems }
    }
}

/// Turns sorted records into nodes, adding the empty non-terminals between them.
struct TreeBuilder<'a, 'r> {
    apex: Name<'a>,
    diagnostics: &'a mut Diagnostics,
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

impl<'a, 'r> TreeBuilder<'a, 'r> {
    fn new(apex: Name<'a>, diagnostics: &'a mut Diagnostics) -> Self {
        Self {
            apex,
            diagnostics,
            index: IndexBuilder::default(),
            node: NodeBuf::default(),
            path: Vec::new(),
        }
    }

    /// Adds the records of one owner.
    fn add(&mut self, records: &mut [StagedRecord<'r>]) {
        let StagedRecord { key, spelling, place, .. } = records[0];
        while self.path.pop_if(|above| !key.starts_with(above.key)).is_some() {}
        let ancestors = [&key[..0]].into_iter().chain(key::descent(key)).skip(self.path.len());
        for empty in ancestors.take_while(|above| above.len() < key.len()) {
            self.node.reset(empty, &[], self.is_occluded());
            if self.path.last().is_some_and(|parent| parent.has_wildcard) && !self.is_occluded() {
                self.diagnostics.wildcard_blocked(place, key::name(empty, self.apex).as_name());
            }
            self.push(empty);
        }

        self.node.reset(key, spelling, self.is_occluded());
        records.sort_by_key(|record| record.rtype);
        for set in records.chunk_by(|a, b| a.rtype == b.rtype) {
            let ttl = self.diagnostics.common_ttl(set);
            self.node.push(set[0].rtype, ttl, set.iter().map(|record| record.rdata));
        }
        self.diagnostics.check_node(self.node.packed(), records, self.apex);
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
