//! A zone that is edited step by step is the zone that is built from the same records.

use std::collections::BTreeMap;
use std::sync::Arc;

use wetink_core::zone::{Builder, Diff, Editor, Record, RecordList, Zone};
use wetink_wire::{NameBuf, Rtype};

use crate::support::{APEX, Domain, Server, zone};

const LABELS: [&str; 7] = ["a", "B", "b", "*", "_tcp", "a-label-longer-than-a-head", "\\000"];
const TYPES: [Rtype; 6] = [Rtype::A, Rtype::A, Rtype::TXT, Rtype::TXT, Rtype::NS, Rtype::DNAME];

#[test]
fn random_edits_give_the_zone_that_the_builder_makes() {
    for seed in 1..=3 {
        let mut random = Random(seed);
        let mut edited = Arc::new(zone(APEX, ""));
        let mut model = Model::of(&edited);
        let mut max_names = 0;
        for step in 0..30 {
            let mut editor = Editor::new(edited.clone());
            let touched = change_at_random(&mut random, step, &mut editor, &mut model);
            let (new, diff) = editor.finish().unwrap();
            let built = model.build();
            let context = format!("seed {seed}, step {step}");
            assert_same(&new, &built, &context);
            assert_same_answers(&new, &built, &touched, &context);

            let between = Diff::between(&edited, &new);
            assert_eq!(sorted(&diff.removed), sorted(&between.removed), "{context}");
            assert_eq!(sorted(&diff.added), sorted(&between.added), "{context}");
            assert_same(&replay(edited.clone(), &diff.removed, &diff.added), &new, &context);
            assert_same(&replay(new.clone().into(), &diff.added, &diff.removed), &edited, &context);
            max_names = max_names.max(new.nodes().count());
            edited = new.into();
        }
        assert!(max_names > 400, "{max_names} names fill too few leaves");
    }
}

#[test]
fn only_changed_rrsets_are_signed_again() {
    let records: String = (0..300).map(|n| format!("h{n} A 192.0.2.1\nh{n} TXT a\n")).collect();
    let old = Arc::new(zone(APEX, &records));
    let mut server = Server::empty();
    server.serve((*old).clone());
    let fresh = |server: &mut Server| {
        let all = (0..300).step_by(10).flat_map(|n| [(n, Rtype::A), (n, Rtype::TXT)]);
        let signs =
            |&(n, rtype): &_| server.ask(&format!("h{n}"), rtype).summary.fresh_signatures > 0;
        all.filter(signs).collect::<Vec<(u32, Rtype)>>()
    };
    assert_eq!(fresh(&mut server).len(), 60);

    let mut editor = Editor::new(old);
    let mut add = |owner: &str, ttl, host| {
        editor.add(&Record::new(name(owner).as_name(), Rtype::A, ttl, &[192, 0, 2, host]));
    };
    add("h10", 3600, 2);
    add("h20", 60, 1);
    add("h30", 3600, 1);
    // These are enough names to split a leaf.
    for n in 0..200 {
        add(&format!("h10-{n}"), 60, 1);
    }
    server.serve(editor.finish().unwrap().0);
    assert_eq!(fresh(&mut server), [(10, Rtype::A), (20, Rtype::A)]);
}

#[test]
fn edits_that_leave_an_invalid_zone_are_refused() {
    let base = Arc::new(zone(APEX, "www A 192.0.2.1"));
    for record in base.records().filter(|record| record.rtype() != Rtype::A) {
        let mut editor = Editor::new(base.clone());
        assert!(editor.remove(&record) && !editor.remove(&record));
        assert!(editor.finish().err().unwrap().0.contains(&format!("no {}", record.rtype())));
    }
    let mut editor = Editor::new(base);
    editor.add(&Record::new(name("www").as_name(), Rtype::CNAME, 60, b"\0"));
    assert!(editor.finish().err().unwrap().0.contains("beside other data"));
}

/// The records that the zone should have, by identity.
struct Model(BTreeMap<Vec<u8>, Record>);

impl Model {
    fn of(zone: &Zone) -> Self {
        Self(zone.records().map(|record| (record.identity(), record)).collect())
    }

    /// A name keeps its spelling while it has records, and an RRset has one TTL.
    fn add(&mut self, new: &Record, spellings: &mut BTreeMap<String, NameBuf>) {
        let lower = new.owner().to_lowercase().to_string();
        let owner = spellings.entry(lower).or_insert_with(|| new.owner().to_buf()).as_name();
        self.0.insert(new.identity(), new.clone());
        let rrset =
            [new.owner().to_lowercase().as_name().wire(), &new.rtype().0.to_be_bytes()].concat();
        let members =
            self.0.range_mut(rrset.clone()..).take_while(|(id, _)| id.starts_with(&rrset));
        for (_, record) in members {
            *record = Record::new(owner, new.rtype(), new.ttl(), record.rdata());
        }
    }

    fn build(&self) -> Zone {
        let mut builder = Builder::new(APEX.parse::<NameBuf>().unwrap().as_name());
        for record in self.0.values() {
            builder.add_record(record);
        }
        builder.finish_secondary().unwrap()
    }
}

/// Makes the same changes to both, and returns some of their names. The zone first grows, then
/// churns, and then loses runs of names as long as a leaf.
fn change_at_random(
    random: &mut Random,
    step: u32,
    editor: &mut Editor,
    model: &mut Model,
) -> Vec<NameBuf> {
    let (additions, removals) = match step {
        0 | 10 => (200, 0),
        25.. => (1, 150),
        _ => (random.below(8), random.below(8)),
    };
    let spelling =
        |record: &Record| (record.owner().to_lowercase().to_string(), record.owner().to_buf());
    let mut spellings = model.0.values().map(spelling).collect();
    let mut present: Vec<_> =
        model.0.values().filter(|r| r.owner().wire().len() > 6).cloned().collect();
    present.sort_by_cached_key(|record| Domain::from_wire(record.owner().wire()));
    let start = random.below(present.len().max(1));
    let stride = if step < 25 { 37 } else { 1 };
    let mut touched = Vec::new();
    for record in present.iter().cycle().skip(start).step_by(stride).take(removals) {
        assert_eq!(editor.remove(record), model.0.remove(&record.identity()).is_some());
        touched.push(record.owner().to_buf());
    }
    for _ in 0..additions {
        let record = random.record();
        editor.add(&record);
        model.add(&record, &mut spellings);
        touched.push(record.owner().to_buf());
    }
    touched.truncate(3);
    touched
}

fn replay(base: Arc<Zone>, removed: &RecordList, added: &RecordList) -> Zone {
    let mut editor = Editor::new(base);
    assert!(removed.iter().all(|record| editor.remove(&record)));
    for record in added.iter() {
        editor.add(&record);
    }
    editor.finish().unwrap().0
}

pub fn assert_same(zone: &Zone, expected: &Zone, context: &str) {
    for (node, expected_node) in zone.nodes().zip(expected.nodes()) {
        let name = zone.name_of(node);
        let wanted = expected.name_of(expected_node);
        assert_eq!(name.as_name().wire(), wanted.as_name().wire(), "{context}: {name}, {wanted}");
        let [flags, wanted] =
            [node, expected_node].map(|n| (n.is_occluded(), n.is_cut(), n.occludes_subtree()));
        assert_eq!(flags, wanted, "{context}: {name}");
        assert!(node.rrsets().eq(expected_node.rrsets()), "{context}: {name}");
        assert!(zone.node(name.as_name()).is_some(), "{context}: {name} is not found");
    }
    assert_eq!(zone.nodes().count(), expected.nodes().count(), "{context}");
    assert_eq!(zone.statistics(), expected.statistics(), "{context}");
}

fn assert_same_answers(zone: &Zone, expected: &Zone, names: &[NameBuf], context: &str) {
    let mut servers = [zone, expected].map(|zone| {
        let mut server = Server::empty();
        server.serve(zone.clone());
        server
    });
    for name in names.iter().flat_map(|name| [name.clone(), name.as_name().child(b"a").unwrap()]) {
        let [answer, wanted] = servers.each_mut().map(|server| {
            let response = server.ask_wire(name.as_name().wire(), Rtype::A);
            (response.summary.rcode, response.answer(), response.authority(), response.nsecs())
        });
        assert_eq!(answer, wanted, "{context}: {name}");
    }
}

pub fn sorted(records: &RecordList) -> Vec<Vec<u8>> {
    let mut octets: Vec<_> = records.iter().map(|record| record.octets().to_vec()).collect();
    octets.sort_unstable();
    octets
}

pub fn name(relative: &str) -> NameBuf {
    format!("{relative}.{APEX}").parse().unwrap()
}

/// A seeded generator, so that a failure can be repeated.
pub struct Random(pub u64);

impl Random {
    pub fn below(&mut self, limit: usize) -> usize {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (self.0 >> 33) as usize % limit
    }

    fn record(&mut self) -> Record {
        let mut owner = format!("{}{}", ["h", "H", "_"][self.below(3)], self.below(20));
        for _ in 0..self.below(4) {
            owner = format!("{}.{owner}", LABELS[self.below(LABELS.len())]);
        }
        // A wildcard cannot be delegated.
        let rtype = TYPES[self.below(if owner.starts_with('*') { 4 } else { TYPES.len() })];
        let data = match rtype {
            Rtype::NS | Rtype::DNAME => b"\x07invalid\0".to_vec(),
            _ => vec![3, 0, 2, self.below(3) as u8],
        };
        Record::new(name(&owner).as_name(), rtype, [60, 300, 7200][self.below(3)], &data)
    }
}
