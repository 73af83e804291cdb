//! The algorithm of RFC 1034 §4.3.2, with wildcards (RFC 4592) and DNAME (RFC 6672).

use wetink_wire::message::{Rcode, Section};
use wetink_wire::{Name, NameBuf, Rtype};

use super::proof::{MissingName, Prover};
use crate::computed::{Client, Family};
use crate::query::plan::{CacheLocation, Entry, Plan};
use crate::sign::Slot;
use crate::zone::{ExistingName, Location, Node, Rrset, Zone};
use crate::zone_table::SignedZone;

/// The most CNAMEs that one response follows. A resolver asks again for the rest.
const MAX_CHAIN_LEN: usize = 16;
/// The most hosts whose addresses are offered without being required.
const MAX_HOSTS: usize = 16;

/// Plans the response to a question about `name`, which is in the zone.
pub(crate) fn lookup<'z>(prover: Prover<'z>, name: Name<'_>, client: Client, plan: &mut Plan<'z>) {
    let SignedZone { zone, .. } = prover.signed;
    let mut lookup = Lookup { zone, prover, qtype: prover.query.qtype, client, plan, cname: None };
    let mut next = lookup.step(name);
    for _ in 1..MAX_CHAIN_LEN {
        let Some(target) = next else { break };
        // A name in another zone is for that zone to answer, under its own key. A name that already
        // has its CNAME in the plan closes a loop.
        let in_zone = target.as_name().is_within(zone.apex());
        if !in_zone || lookup.plan.has(target.as_name(), Rtype::CNAME) {
            break;
        }
        next = lookup.step(target.as_name());
    }
    if plan.unresolved {
        plan.rcode = Rcode::SERVFAIL;
    }
    prover.finish(plan);
}

/// The state of one lookup, as it follows a chain of CNAMEs and DNAMEs.
struct Lookup<'z, 'p> {
    zone: &'z Zone,
    prover: Prover<'z>,
    qtype: Rtype,
    client: Client,
    plan: &'p mut Plan<'z>,
    /// The last CNAME followed. From there on the zone, not the question, picks the names.
    cname: Option<Node<'z>>,
}

impl<'z> Lookup<'z, '_> {
    /// Answers for one name of the chain, and returns the next.
    fn step(&mut self, name: Name<'_>) -> Option<NameBuf> {
        match self.zone.locate(name) {
            // The parent side of a zone cut answers for the DS (RFC 4035 §3.1.4.1).
            Location::At(cut) if cut.node.is_cut() && self.qtype != Rtype::DS => self.refer(cut),
            Location::Below(cut) if cut.node.is_cut() => self.refer(cut),
            Location::Below(dname) => return self.redirect(name, dname),
            Location::At(found) => {
                let found = ExistingName { cname: self.cname, ..found };
                if self.prover.must_shed_at(found) {
                    self.plan.unfinished = true;
                    return None;
                }
                return self.answer_from(found);
            }
            Location::Missing { encloser, next_closer } => {
                let missing = MissingName { name, encloser, next_closer, cname: self.cname };
                if self.prover.must_shed(missing) {
                    self.plan.unfinished = true;
                    return None;
                }
                match self.zone.wildcard_below(encloser.name) {
                    Some(wildcard) => return self.answer_from_wildcard(missing, wildcard),
                    None => self.deny(missing),
                }
            }
        }
        None
    }

    fn answer_from(&mut self, found: ExistingName<'z, '_>) -> Option<NameBuf> {
        if !self.add_answer(found, None) {
            self.add_soa();
            self.prover.no_data(found, self.plan);
        }
        self.follow_cname(found.node)
    }

    fn answer_from_wildcard(
        &mut self,
        missing: MissingName<'z, '_>,
        node: Node<'z>,
    ) -> Option<NameBuf> {
        let wildcard = missing.encloser.wildcard();
        let source = ExistingName::new(wildcard.as_name(), node);
        let index = self.plan.entries.len();
        if self.add_answer(source, Some(missing)) {
            self.prover.wildcard_answer(missing, node, index, self.plan);
        } else {
            self.add_soa();
            self.prover.wildcard_no_data(missing, source, self.plan);
        }
        self.follow_cname(node)
    }

    fn deny(&mut self, missing: MissingName<'z, '_>) {
        // The response code is about the last name of the chain (RFC 6604 §3).
        self.plan.rcode = Rcode::NXDOMAIN;
        self.add_soa();
        self.prover.no_name(missing, self.plan);
    }

    /// Adds the RRset that answers the question at `found`, if there is one. For a wildcard,
    /// `missing` is the name that it matches.
    fn add_answer(
        &mut self,
        found: ExistingName<'z, '_>,
        missing: Option<MissingName<'z, '_>>,
    ) -> bool {
        let ExistingName { name, node, .. } = found;
        let index = self.plan.entries.len();
        let signs = self.prover.signed.signer.signs();
        let stored = match self.qtype {
            Rtype::RRSIG | Rtype::NSEC if !signs => return false,
            // One RRset is enough to answer ANY or RRSIG (RFC 8482 §4.1 and §7).
            Rtype::ANY | Rtype::RRSIG => {
                node.rrsets().find(|rrset| !rrset.is_empty()).or_else(|| node.rrsets().next())
            }
            Rtype::NSEC => None,
            qtype => node.rrset(qtype).or_else(|| node.rrset(Rtype::CNAME)),
        };
        if let Some(rrset) = stored {
            if missing.is_none() && self.plan.has(name, rrset.rtype) {
                // A DNAME has led to its own owner.
                return true;
            }
            self.add_rrset(Section::Answer, found, rrset);
            if rrset.rtype == self.qtype && matches!(rrset.rtype, Rtype::SVCB | Rtype::HTTPS) {
                // Records made from a wildcard would need proofs of their own.
                self.add_service_targets(Some(name).filter(|_| missing.is_none()), rrset);
            } else if rrset.rtype == self.qtype {
                self.add_addresses(rrset, None);
            }
        } else if let Some(rrset) = self.prover.added_at(node).find(|set| set.rtype == self.qtype) {
            let cache = CacheLocation::Node(node.signatures, Slot::Added(rrset.rtype));
            self.plan.add(Section::Answer, name, rrset, cache);
        } else if matches!(self.qtype, Rtype::NSEC | Rtype::RRSIG) {
            self.prover.answer_with_nsec(found, missing, self.plan);
        }
        let Some(added) = self.plan.entries.get_mut(index) else { return false };
        added.signatures_only = self.qtype == Rtype::RRSIG;
        true
    }

    /// Adds an RRset of `found`, or the one that a range or a pool computes in its place.
    fn add_rrset(
        &mut self,
        section: Section,
        found: ExistingName<'z, '_>,
        rrset: Rrset<'z>,
    ) -> &mut Entry<'z> {
        let ExistingName { name, node, cname } = found;
        if let Some(record) = self.zone.range_record(name, node) {
            let cache = CacheLocation::without_node(cname, record.rtype);
            let write = |rdata: &mut Vec<u8>| record.write_rdata(rdata);
            return self.plan.add_synthesized(
                section,
                name,
                record.rtype,
                record.range.ttl,
                cache,
                write,
            );
        }
        if let Some(pool) = self.zone.pool_at(node)
            && let Some(family) = Family::with_rtype(rrset.rtype)
            && let Some(chosen) = pool.choose(family, self.client)
        {
            self.plan.scope = self.plan.scope.max(chosen.scope);
            let cache = CacheLocation::Node(chosen.signatures, Slot::Stored(rrset.rtype));
            return self.plan.add(section, name, chosen.rrset, cache);
        }
        self.plan.unresolved |= rrset.is_empty();
        self.plan.add_stored(section, name, node, rrset)
    }

    fn follow_cname(&mut self, node: Node<'z>) -> Option<NameBuf> {
        let cname = node.rrset(Rtype::CNAME)?;
        self.cname = Some(node);
        // The owner of a CNAME has these types itself, so the CNAME is not followed
        // (RFC 4035 §2.5).
        let is_own_type = matches!(self.qtype, Rtype::ANY | Rtype::RRSIG | Rtype::NSEC);
        if is_own_type || node.rrset(self.qtype).is_some() {
            return None;
        }
        name_at(cname.first(), 0).map(Name::to_buf)
    }

    /// Adds a DNAME and the CNAME synthesized from it, and returns the name to go on with
    /// (RFC 6672 §3.2).
    fn redirect(&mut self, name: Name<'_>, at: ExistingName<'z, '_>) -> Option<NameBuf> {
        let dname = at.node.rrset(Rtype::DNAME)?;
        if !self.plan.has(at.name, Rtype::DNAME) {
            self.plan.add_stored(Section::Answer, at.name, at.node, dname);
        }
        let Ok(target) = name.replace_suffix(at.name, name_at(dname.first(), 0)?) else {
            self.plan.rcode = Rcode::YXDOMAIN;
            return None;
        };
        let write = |rdata: &mut Vec<u8>| rdata.extend_from_slice(target.as_name().wire());
        self.plan.add_synthesized(
            Section::Answer,
            name,
            Rtype::CNAME,
            dname.ttl,
            CacheLocation::Unsigned,
            write,
        );
        if matches!(self.qtype, Rtype::CNAME | Rtype::ANY) { None } else { Some(target) }
    }

    /// Adds a referral: the NS RRset, the DS or the proof that there is none, and glue
    /// (RFC 4035 §3.1.4).
    fn refer(&mut self, cut: ExistingName<'z, '_>) {
        // AA is about the first name, which may be a CNAME in this zone (RFC 1035 §4.1.1).
        self.plan.authoritative = !self.plan.entries.is_empty();
        let Some(servers) = cut.node.rrset(Rtype::NS) else { return };
        self.plan.add_stored(Section::Authority, cut.name, cut.node, servers);
        match cut.node.rrset(Rtype::DS) {
            Some(ds) if self.prover.query.dnssec_ok => {
                self.plan.add_stored(Section::Authority, cut.name, cut.node, ds);
            }
            _ => self.prover.no_data(cut, self.plan),
        }
        self.add_addresses(servers, Some(cut.name));
    }

    /// Adds the SOA that goes with a negative answer (RFC 2308 §3).
    fn add_soa(&mut self) {
        let apex = self.zone.apex();
        let soa = self.zone.soa_rrset();
        let entry = self.plan.add_stored(Section::Authority, apex, self.zone.apex_node(), soa);
        entry.ttl = self.zone.negative_ttl();
    }

    /// Adds the addresses of the hosts that `rrset` names. Those within `cut` are required, since
    /// there is no other way to learn them (RFC 9471 §3.1).
    fn add_addresses(&mut self, rrset: Rrset<'z>, cut: Option<Name<'_>>) {
        let offset = match rrset.rtype {
            Rtype::NS => 0,
            Rtype::MX | Rtype::KX | Rtype::AFSDB | Rtype::RT => 2,
            Rtype::SRV => 6,
            _ => return,
        };
        for (nth, host) in rrset.records().filter_map(|record| name_at(record, offset)).enumerate()
        {
            let required = cut.is_some_and(|cut| host.is_within(cut));
            if !required && nth >= MAX_HOSTS {
                continue;
            }
            // Glue may be sent only as the address of a name server.
            let node =
                if rrset.rtype == Rtype::NS { self.zone.node(host) } else { self.own_node(host) };
            if let Some(node) = node {
                self.add_addresses_of(host, node, required);
            }
        }
    }

    /// Adds what a client of the SVCB or HTTPS records at `owner` would ask for next
    /// (RFC 9460 §4.1): the addresses of their targets, and the records that an alias leads to.
    fn add_service_targets(&mut self, owner: Option<Name<'_>>, rrset: Rrset<'z>) {
        for record in rrset.records().take(MAX_HOSTS) {
            let is_alias = record.starts_with(&[0, 0]);
            // A target of "." is the owner, or in an alias no service at all (RFC 9460 §2.5).
            let target = match name_at(record, 2) {
                Some(target) if target.is_root() => owner.filter(|_| !is_alias),
                target => target,
            };
            let Some(target) = target else { continue };
            let Some(node) = self.own_node(target) else { continue };
            if let Some(next) = node.rrset(rrset.rtype)
                && is_alias
                && !self.plan.has(target, rrset.rtype)
                && self.plan.entries.len() < MAX_CHAIN_LEN
            {
                self.plan.add_stored(Section::Additional, target, node, next).optional = true;
                self.add_service_targets(Some(target), next);
            }
            if self.plan.entries.len() < MAX_CHAIN_LEN + 2 * MAX_HOSTS {
                self.add_addresses_of(target, node, false);
            }
        }
    }

    fn add_addresses_of(&mut self, host: Name<'_>, node: Node<'z>, required: bool) {
        for family in Family::ALL {
            let Some(addresses) = node.rrset(family.rtype()).filter(|set| !set.is_empty()) else {
                continue;
            };
            // Resolvers cache this section for all of their clients (RFC 7871 §7.3.1).
            if self.zone.pool_at(node).is_some_and(|pool| !pool.state.is_same_for_all(family)) {
                continue;
            }
            if required || !self.plan.has(host, addresses.rtype) {
                let entry =
                    self.add_rrset(Section::Additional, ExistingName::new(host, node), addresses);
                entry.optional = !required;
            }
        }
    }

    /// The node of a name that this zone is authoritative for. A name in a range has none, and so
    /// stays out of the additional section, where its signature would make the whole response wait.
    fn own_node(&self, name: Name<'_>) -> Option<Node<'z>> {
        self.zone.node(name).filter(|node| !node.is_occluded() && !node.is_cut())
    }
}

fn name_at(rdata: &[u8], offset: usize) -> Option<Name<'_>> {
    Some(Name::split_from(rdata.get(offset..)?).ok()?.0)
}
