//! Shows how a question is answered, without signing anything.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use wetink_wire::message::{Case, Class, Edns, Question, Rcode, Section, Writer};
use wetink_wire::{Name, NameBuf, Rtype, ZoneName, rdata};

use super::lookup;
use super::proof::{Prover, QueryContext, Span, to_wire};
use crate::computed::{Client, PoolState, Range};
use crate::denial::{Denial, NameSpace};
use crate::query::plan::{CacheLocation, Entry, Plan};
use crate::query::render::{RenderJob, Renderer};
use crate::zone::{Location, Zone};
use crate::zone_table::SignedZone;

/// The reasoning behind a response to a client that wants DNSSEC records.
pub struct Explanation {
    /// What became of the name, and of each name that a CNAME leads to.
    pub steps: Vec<Step>,
    /// The arithmetic for each name that is denied by RFC 4471.
    pub derivations: Vec<Derivation>,
    /// The spans that are sent.
    pub spans: Vec<SentSpan>,
    /// The response's RRsets, without their signatures.
    pub rrsets: Vec<SentRrset>,
    /// The response's code.
    pub rcode: Rcode,
    /// The length of the prefix around the client that gets the same response.
    pub scope: u8,
    /// The response's size in octets.
    pub size: usize,
    /// The signatures that are made once and then cached.
    pub cached_signatures: usize,
    /// The signatures that each new name of this kind costs.
    pub fresh_signatures: usize,
}

/// One name on the way to the answer.
pub struct Step {
    /// The name.
    pub name: NameBuf,
    /// Where it falls.
    pub finding: Finding,
    /// The range that gives it its record.
    pub range: Option<Range>,
    /// The target of the ALIAS that gives it its addresses.
    pub alias_target: Option<ZoneName>,
    /// The pool that gives it its addresses, by itself or through that ALIAS.
    pub pool: Option<Arc<PoolState>>,
}

/// Where a name falls in the zone.
pub enum Finding {
    /// It exists, with these types.
    Exists(Vec<Rtype>),
    /// It is at or below this delegation.
    Delegated(Box<NameBuf>),
    /// It is below this DNAME.
    Redirected(Box<NameBuf>),
    /// It does not exist.
    Missing(Box<Missing>),
}

/// The terms of RFC 5155 §1.3 for a name that does not exist.
pub struct Missing {
    /// The deepest ancestor that exists.
    pub encloser: NameBuf,
    /// One label more than that.
    pub next_closer: NameBuf,
    /// The wildcard below the encloser.
    pub wildcard: NameBuf,
    /// Whether that exists.
    pub wildcard_exists: bool,
}

/// The neighbours of a denied name in the zone's name space, before any rule adjusts them.
pub struct Derivation {
    /// The name.
    pub denied: NameBuf,
    /// The greatest name before it.
    pub predecessor: NameBuf,
    /// The result of the test for the predecessor's existence (RFC 4471 §4.1).
    pub existence: Finding,
    /// The least name after it and its subtree.
    pub successor: NameBuf,
}

/// An NSEC's span, among the names that exist.
pub struct SentSpan {
    /// The owner if it exists, and otherwise the last written name before it.
    pub before: NameBuf,
    /// Where the span starts.
    pub owner: NameBuf,
    /// Where it ends.
    pub end: NameBuf,
    /// The first written name after the owner.
    pub after: Option<NameBuf>,
}

/// An RRset of the response.
pub struct SentRrset {
    /// Its section.
    pub section: Section,
    /// Its owner.
    pub owner: NameBuf,
    /// Its type.
    pub rtype: Rtype,
    /// The text of each record's data.
    pub records: Vec<String>,
    /// Whether its signature is made for this question alone, if it has one.
    pub fresh: Option<bool>,
}

/// Explains the response to a question about `name`, unless that is outside the zone.
pub fn explain(
    signed: &SignedZone,
    name: Name<'_>,
    qtype: Rtype,
    client: IpAddr,
) -> Option<Explanation> {
    let zone = &signed.zone;
    if !name.is_within(zone.apex()) {
        return None;
    }
    let mut plan = Plan::default();
    let query = QueryContext {
        qtype,
        dnssec_ok: signed.signer.signs(),
        compact_ok: false,
        overloaded: false,
        may_sign: true,
    };
    let client = Client { address: client, needs_scope: true, draw: 0 };
    lookup::lookup(Prover { signed, query }, name, client, &mut plan);

    let cnames =
        plan.entries.iter().filter(|entry| entry.rtype == Rtype::CNAME && qtype != entry.rtype);
    let targets =
        cnames.filter_map(|entry| Name::split_from(plan.signing_input(entry).rrset.first()).ok());
    let names = [name].into_iter().chain(targets.map(|(target, _)| target));
    let inside = names.filter(|name| name.is_within(zone.apex()));
    let steps: Vec<_> = inside.map(|name| describe_step(zone, name)).collect();
    let derivations = match signed.denial {
        Denial::Nsec(space) => {
            steps.iter().flat_map(|step| derive(zone, space, &step.finding)).collect()
        }
        Denial::Compact | Denial::Nsec3 => Vec::new(),
    };

    if plan.unresolved {
        plan.entries.clear();
        plan.spans.clear();
    }
    let mut message = Vec::new();
    let mut writer = Writer::new(
        &mut message,
        Some(Question { name, rtype: qtype, class: Class::IN }),
        Case::Any,
    );
    let job = RenderJob { plan: &plan, signed, dnssec: true, now: 0 };
    Renderer::default().lay_out(job, &mut writer, usize::MAX).ok()?;
    let count_signatures = |wanted: bool| {
        let entries = plan.entries.iter().filter(|entry| is_fresh(entry) == Some(wanted));
        entries.map(|entry| signed.signer.rrsig_lens(plan.signing_input(entry)).count()).sum()
    };
    let mut rrsets: Vec<_> =
        plan.entries.iter().map(|entry| describe_rrset(&plan, entry)).collect();
    rrsets.sort_by_key(|rrset| rrset.section as u8);
    Some(Explanation {
        steps,
        derivations,
        spans: plan.spans.iter().map(|span| describe_span(zone, span)).collect(),
        rrsets,
        rcode: plan.rcode,
        scope: plan.scope,
        size: writer.len() + Edns::EMPTY_LEN,
        cached_signatures: count_signatures(false),
        fresh_signatures: count_signatures(true),
    })
}

/// Explains the denial of an ordinary name below the apex, if there is room for one.
pub fn typical_denial(signed: &SignedZone) -> Option<Explanation> {
    // A type for private use, so that a wildcard gives a denial too.
    const UNUSED_TYPE: Rtype = Rtype(65280);
    let names = (b'a'..=b'z')
        .filter_map(|last| signed.zone.apex().child(&[b"no-such-nam", &[last][..]].concat()).ok());
    let name =
        names.rev().find(|name| !matches!(signed.zone.locate(name.as_name()), Location::At(_)))?;
    explain(signed, name.as_name(), UNUSED_TYPE, Ipv4Addr::UNSPECIFIED.into())
}

fn describe_step(zone: &Zone, name: Name<'_>) -> Step {
    let node = match zone.locate(name) {
        Location::At(at) => Some(at.node),
        Location::Missing { encloser, .. } => zone.wildcard_below(encloser.name),
        Location::Below(_) => None,
    };
    let range_record = node.and_then(|node| zone.range_record(name, node));
    Step {
        name: name.to_buf(),
        finding: find(zone, name),
        range: range_record.map(|record| record.range.clone()),
        alias_target: node.and_then(|node| zone.alias_at(node)).map(|(target, _)| target.clone()),
        pool: node.and_then(|node| zone.pool_at(node)).map(|pool| pool.state.clone()),
    }
}

fn find(zone: &Zone, name: Name<'_>) -> Finding {
    match zone.locate(name) {
        Location::At(at) | Location::Below(at) if at.node.is_cut() => {
            Finding::Delegated(at.name.to_buf().into())
        }
        Location::Below(at) => Finding::Redirected(at.name.to_buf().into()),
        Location::At(at) => Finding::Exists(at.node.rrsets().map(|rrset| rrset.rtype).collect()),
        Location::Missing { encloser, next_closer } => Finding::Missing(Box::new(Missing {
            encloser: encloser.name.to_buf(),
            next_closer: next_closer.to_buf(),
            wildcard: encloser.wildcard(),
            wildcard_exists: zone.wildcard_below(encloser.name).is_some(),
        })),
    }
}

fn derive(zone: &Zone, space: NameSpace, found: &Finding) -> Vec<Derivation> {
    let Finding::Missing(missing) = found else { return Vec::new() };
    let space = if missing.wildcard_exists { space.without_length_limit() } else { space };
    let space = space.arithmetic(zone.apex());
    let derivation = |denied: &NameBuf| {
        let predecessor = to_wire(&space.predecessor(denied.as_name().wire()).ok()?);
        let successor = to_wire(&space.after_subtree(denied.as_name().wire()).ok()?);
        let existence = find(zone, predecessor.as_name());
        Some(Derivation { denied: denied.clone(), predecessor, existence, successor })
    };
    let mut denied = vec![&missing.next_closer];
    if !missing.wildcard_exists && missing.wildcard != missing.next_closer {
        denied.push(&missing.wildcard);
    }
    denied.into_iter().filter_map(derivation).collect()
}

fn describe_span(zone: &Zone, span: &Span<'_>) -> SentSpan {
    SentSpan {
        before: match span.node {
            Some(_) => span.owner.clone(),
            None => zone.name_of(zone.indexed_up_to(span.owner.as_name())),
        },
        owner: span.owner.clone(),
        end: span.end.clone(),
        after: zone.indexed_after(span.owner.as_name()).map(|node| zone.name_of(node)),
    }
}

fn describe_rrset(plan: &Plan<'_>, entry: &Entry<'_>) -> SentRrset {
    let records = plan.signing_input(entry).rrset.records();
    SentRrset {
        section: entry.section,
        owner: entry.owner.clone(),
        rtype: entry.rtype,
        records: records.map(|record| rdata::display(entry.rtype, record).to_string()).collect(),
        fresh: is_fresh(entry),
    }
}

/// Whether the entry's signature is made for this question alone. None if it is unsigned.
fn is_fresh(entry: &Entry<'_>) -> Option<bool> {
    match entry.cache {
        CacheLocation::Unsigned => None,
        CacheLocation::PerThread => Some(true),
        CacheLocation::Node(..) | CacheLocation::Coarse => Some(false),
    }
}
