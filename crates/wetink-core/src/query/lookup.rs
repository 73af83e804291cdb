//! The algorithm of RFC 1034 §4.3.2, with wildcards (RFC 4592) and DNAME (RFC 6672).

use wetink_wire::message::{Rcode, Section};
use wetink_wire::{Name, NameBuf, Rtype};

use super::proof::{Absence, Prover};
use crate::query::plan::{CacheLocation, Plan};
use crate::sign::Slot;
use crate::zone::{Existing, Location, Node, Rrset, Zone};
use crate::zone_table::SignedZone;

/// The most aliases that one response follows. A resolver asks again for the rest.
const MAX_CHAIN_LEN: usize = 16;
/// The most hosts whose addresses are offered without being required.
const MAX_HOSTS: usize = 16;

/// Plans the response to a question about `name`, which is in the zone.
pub(crate) fn lookup<'z>(prover: Prover<'z>, name: Name<'_>, plan: &mut Plan<'z>) {
    let SignedZone { zone, .. } = prover.signed;
    let mut walk = Walk { zone, prover, qtype: prover.asked.qtype, plan, alias: None };
    let mut next = walk.step(name);
    for _ in 1..MAX_CHAIN_LEN {
        let Some(target) = next else { break };
        // What lies in another zone is for that zone to answer, under its own key.
        let goes_on = target.as_name().is_within(zone.apex());
        let loops = walk.plan.has(target.as_name(), Rtype::CNAME);
        next = (goes_on && !loops).then(|| walk.step(target.as_name())).flatten();
    }
    prover.finish(plan);
}

struct Walk<'z, 'p> {
    zone: &'z Zone,
    prover: Prover<'z>,
    qtype: Rtype,
    plan: &'p mut Plan<'z>,
    /// The last CNAME followed. From there on the zone, not the question, picks the names.
    alias: Option<Node<'z>>,
}

impl<'z> Walk<'z, '_> {
    /// Answers for one name of the chain, and returns the next.
    fn step(&mut self, name: Name<'_>) -> Option<NameBuf> {
        match self.zone.locate(name) {
            // RFC 4035 §3.1.4.1: the DS is on this side of the cut.
            Location::At(cut) if cut.node.is_cut() && self.qtype != Rtype::DS => self.refer(cut),
            Location::Below(cut) if cut.node.is_cut() => self.refer(cut),
            Location::Below(dname) => return self.redirect(name, dname),
            Location::At(found) => return self.answer_from(found),
            Location::Missing { encloser, next_closer } => {
                let absence = Absence { name, encloser, next_closer, alias: self.alias };
                if self.prover.must_wait(absence) {
                    self.plan.unfinished = true;
                    return None;
                }
                match self.zone.wildcard_below(encloser.name) {
                    Some(wildcard) => return self.answer_from_wildcard(absence, wildcard),
                    None => self.deny(absence),
                }
            }
        }
        None
    }

    fn answer_from(&mut self, found: Existing<'z, '_>) -> Option<NameBuf> {
        if !self.add_answer(found, None) {
            self.add_soa();
            self.prover.no_data(found, self.plan);
        }
        self.follow_cname(found.node)
    }

    fn answer_from_wildcard(
        &mut self,
        absence: Absence<'z, '_>,
        node: Node<'z>,
    ) -> Option<NameBuf> {
        let wildcard = absence.encloser.wildcard();
        let (source, index) =
            (Existing { name: wildcard.as_name(), node }, self.plan.entries.len());
        if self.add_answer(source, Some(absence)) {
            self.prover.wildcard_answer(absence, index, self.plan);
        } else {
            self.add_soa();
            self.prover.wildcard_no_data(absence, source, self.plan);
        }
        self.follow_cname(node)
    }

    fn deny(&mut self, absence: Absence<'z, '_>) {
        // RFC 6604 §3: the code is about the last name of the chain.
        self.plan.rcode = Rcode::NXDOMAIN;
        self.add_soa();
        self.prover.no_name(absence, self.plan);
    }

    /// Adds the RRset that answers the question at `found`, if there is one. For a wildcard,
    /// `absence` is the name that it matches.
    fn add_answer(&mut self, found: Existing<'z, '_>, absence: Option<Absence<'z, '_>>) -> bool {
        let (Existing { name, node }, index) = (found, self.plan.entries.len());
        let signs = self.prover.signed.signer.signs();
        let stored = match self.qtype {
            Rtype::RRSIG | Rtype::NSEC if !signs => return false,
            // RFC 8482 §4.1 and §7: one RRset is answer enough.
            Rtype::ANY | Rtype::RRSIG => node.rrsets().next(),
            Rtype::NSEC => None,
            qtype => node.rrset(qtype).or_else(|| node.rrset(Rtype::CNAME)),
        };
        if let Some(rrset) = stored {
            if absence.is_none() && self.plan.has(name, rrset.rtype) {
                // A DNAME has led to its own owner.
                return true;
            }
            self.plan.add_stored(Section::Answer, name, node, rrset);
            if rrset.rtype == self.qtype {
                self.add_addresses(rrset, None);
            }
        } else if let Some(rrset) = self.prover.added_at(node).find(|set| set.rtype == self.qtype) {
            let home = CacheLocation::Node(node.signatures, Slot::Added(rrset.rtype));
            self.plan.add(Section::Answer, name, rrset, home);
        } else if matches!(self.qtype, Rtype::NSEC | Rtype::RRSIG) {
            self.prover.answer_with_nsec(found, absence, self.plan);
        }
        let added = self.plan.entries.get_mut(index);
        added.map(|entry| entry.signatures_only = self.qtype == Rtype::RRSIG).is_some()
    }

    fn follow_cname(&mut self, node: Node<'z>) -> Option<NameBuf> {
        let cname = node.rrset(Rtype::CNAME)?;
        self.alias = Some(node);
        // RFC 4035 §2.5: an alias has these types itself.
        let own = matches!(self.qtype, Rtype::ANY | Rtype::RRSIG | Rtype::NSEC);
        (!own && node.rrset(self.qtype).is_none())
            .then(|| name_at(cname.first(), 0))?
            .map(Name::to_buf)
    }

    /// RFC 6672 §3.2.
    fn redirect(&mut self, name: Name<'_>, at: Existing<'z, '_>) -> Option<NameBuf> {
        let dname = at.node.rrset(Rtype::DNAME)?;
        if !self.plan.has(at.name, Rtype::DNAME) {
            self.plan.add_stored(Section::Answer, at.name, at.node, dname);
        }
        let Ok(target) = name.replace_suffix(at.name, name_at(dname.first(), 0)?) else {
            self.plan.rcode = Rcode::YXDOMAIN;
            return None;
        };
        let write = |rdata: &mut Vec<u8>| rdata.extend_from_slice(target.as_name().wire());
        self.plan.add_made(
            Section::Answer,
            name,
            (Rtype::CNAME, dname.ttl),
            CacheLocation::Unsigned,
            write,
        );
        (!matches!(self.qtype, Rtype::CNAME | Rtype::ANY)).then_some(target)
    }

    /// RFC 4035 §3.1.4.
    fn refer(&mut self, cut: Existing<'z, '_>) {
        // RFC 1035 §4.1.1: AA is about the first name, which may be an alias of ours.
        self.plan.authoritative = !self.plan.entries.is_empty();
        let Some(servers) = cut.node.rrset(Rtype::NS) else { return };
        self.plan.add_stored(Section::Authority, cut.name, cut.node, servers);
        match cut.node.rrset(Rtype::DS) {
            Some(ds) if self.prover.asked.dnssec_ok => {
                self.plan.add_stored(Section::Authority, cut.name, cut.node, ds);
            }
            _ => self.prover.no_data(cut, self.plan),
        }
        self.add_addresses(servers, Some(cut.name));
    }

    /// RFC 2308 §3.
    fn add_soa(&mut self) {
        let (apex, soa) = (self.zone.apex(), self.zone.soa_rrset());
        let entry = self.plan.add_stored(Section::Authority, apex, self.zone.apex_node(), soa);
        entry.ttl = self.zone.negative_ttl();
    }

    /// Adds the addresses of the hosts that `rrset` names. Those within `cut` are required, since
    /// there is no other way to learn them (RFC 9471 §3.1).
    fn add_addresses(&mut self, rrset: Rrset<'z>, cut: Option<Name<'_>>) {
        let offset = match rrset.rtype {
            Rtype::NS => 0,
            Rtype::MX | Rtype::KX | Rtype::AFSDB | Rtype::RT | Rtype::SVCB | Rtype::HTTPS => 2,
            Rtype::SRV => 6,
            _ => return,
        };
        for (nth, host) in rrset.records().filter_map(|record| name_at(record, offset)).enumerate()
        {
            let required = cut.is_some_and(|cut| host.is_within(cut));
            let node = (required || nth < MAX_HOSTS).then(|| self.zone.node(host)).flatten();
            // Glue is good for finding name servers and nothing else.
            let usable = |node: &Node<'_>| {
                rrset.rtype == Rtype::NS || !(node.is_occluded() || node.is_cut())
            };
            let Some(node) = node.filter(usable) else { continue };
            for addresses in node.rrsets().filter(|set| matches!(set.rtype, Rtype::A | Rtype::AAAA))
            {
                if required || !self.plan.has(host, addresses.rtype) {
                    self.plan.add_stored(Section::Additional, host, node, addresses).optional =
                        !required;
                }
            }
        }
    }
}

fn name_at(rdata: &[u8], offset: usize) -> Option<Name<'_>> {
    Some(Name::split_from(rdata.get(offset..)?).ok()?.0)
}
