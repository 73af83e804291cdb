//! The plainest reading of RFC 1034 §4.3.2, RFC 4592, RFC 6672 and RFC 4035 §3.1.

use std::collections::{BTreeMap, BTreeSet};

use wetink_wire::Rtype;
use wetink_wire::message::Rcode;

use crate::support::{DS, Domain};

/// One record of each type, with the name in its data if it has one.
pub type Records = BTreeMap<Rtype, Option<Domain>>;

pub struct Model {
    pub apex: Domain,
    /// Empty non-terminals and occluded names too.
    pub nodes: BTreeMap<Domain, Records>,
}

#[derive(Default)]
pub struct Expected {
    pub rcode: Option<Rcode>,
    pub answer: Vec<String>,
    /// Without the NSECs.
    pub authority: Vec<String>,
    pub referral: bool,
    /// The names that an NSEC must cover.
    pub denied: Vec<Domain>,
    /// The names that must own an NSEC.
    pub shown: Vec<Domain>,
}

impl Model {
    pub fn text(&self) -> String {
        let mut text = String::new();
        for (owner, records) in &self.nodes {
            for (rtype, target) in records {
                text += &match *rtype {
                    Rtype::DS => format!("{owner} {DS}\n"),
                    _ => format!("{}\n", line(owner, *rtype, target)),
                };
            }
        }
        text
    }

    fn has(&self, name: &Domain, rtype: Rtype) -> bool {
        self.nodes.get(name).is_some_and(|records| records.contains_key(&rtype))
    }

    /// The highest delegation or DNAME above `name`.
    pub fn occluding_ancestor(&self, name: &Domain) -> Option<Domain> {
        let mut above = (self.apex.0.len()..name.0.len()).map(|labels| name.top(labels));
        above.find(|above| self.has(above, Rtype::NS) || self.has(above, Rtype::DNAME))
    }

    pub fn exists(&self, name: &Domain) -> bool {
        self.nodes.contains_key(name) && self.occluding_ancestor(name).is_none()
    }

    /// The bitmap of an NSEC at `name`.
    pub fn types(&self, name: &Domain) -> BTreeSet<Rtype> {
        let mut types: BTreeSet<_> =
            self.nodes.get(name).into_iter().flat_map(Records::keys).copied().collect();
        if types.contains(&Rtype::NS) {
            types.retain(|&rtype| matches!(rtype, Rtype::NS | Rtype::DS));
        }
        if *name == self.apex {
            types.extend([Rtype::SOA, Rtype::NS, Rtype::DNSKEY]);
        }
        types.extend([Rtype::RRSIG, Rtype::NSEC]);
        types
    }

    pub fn expect(&self, name: &Domain, qtype: Rtype) -> Expected {
        let mut expected = Expected::default();
        let mut seen = Vec::new();
        let mut next = Some(name.clone());
        while let Some(name) = next
            .filter(|name| name.is_within(&self.apex) && !seen.contains(name) && seen.len() < 16)
        {
            next = self.step(&name, qtype, &mut expected);
            seen.push(name);
        }
        expected
    }

    fn step(&self, name: &Domain, qtype: Rtype, out: &mut Expected) -> Option<Domain> {
        let at_cut = (self.has(name, Rtype::NS) && qtype != Rtype::DS).then(|| name.clone());
        match self.occluding_ancestor(name).or(at_cut) {
            Some(cut) if self.has(&cut, Rtype::NS) => {
                out.referral = out.answer.is_empty();
                out.authority.push(line(&cut, Rtype::NS, &self.nodes[&cut][&Rtype::NS]));
                if self.has(&cut, Rtype::DS) {
                    out.authority.push(format!("{cut} DS signed"));
                } else {
                    out.shown.push(cut);
                }
                None
            }
            Some(dname) => {
                let target = &self.nodes[&dname][&Rtype::DNAME];
                out.add_signed(line(&dname, Rtype::DNAME, target));
                let new = Domain([&target.as_ref()?.0[..], &name.0[dname.0.len()..]].concat());
                if !new.is_valid() {
                    out.rcode = Some(Rcode::YXDOMAIN);
                    return None;
                }
                out.answer.push(format!("{name} CNAME {new}"));
                (qtype != Rtype::CNAME).then_some(new)
            }
            None => self.look_up(name, qtype, out),
        }
    }

    fn look_up(&self, name: &Domain, qtype: Rtype, out: &mut Expected) -> Option<Domain> {
        let labels = (0..=name.0.len()).rfind(|&labels| self.exists(&name.top(labels))).unwrap();
        let mut source = name.clone();
        if labels < name.0.len() {
            out.denied.push(name.top(labels + 1));
            source = name.top(labels).child(b"*");
        }
        let soa = format!("{} SOA signed", self.apex);
        let Some(records) = self.nodes.get(&source) else {
            out.rcode = Some(Rcode::NXDOMAIN);
            out.authority.push(soa);
            out.denied.push(source);
            return None;
        };
        let Some(rtype) = [qtype, Rtype::CNAME].into_iter().find(|t| records.contains_key(t))
        else {
            out.authority.push(soa);
            out.shown.push(source);
            return None;
        };
        out.add_signed(line(name, rtype, &records[&rtype]));
        records[&rtype].clone().filter(|_| rtype != qtype)
    }
}

impl Expected {
    /// An RRset is sent only once (RFC 2181 §5.5).
    fn add_signed(&mut self, line: String) {
        let line = line + " signed";
        if !self.answer.contains(&line) {
            self.answer.push(line);
        }
    }
}

fn line(owner: &Domain, rtype: Rtype, target: &Option<Domain>) -> String {
    match (rtype, target) {
        (_, Some(target)) => format!("{owner} {rtype} {target}"),
        (Rtype::A, _) => format!("{owner} A 192.0.2.1"),
        (Rtype::TXT, _) => format!("{owner} TXT text"),
        _ => format!("{owner} {rtype}"),
    }
}
