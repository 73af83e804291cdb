//! Signs a zone's own records before anybody asks for them, so that their first answers need not wait
//! in the signing queue.

use std::net::Ipv4Addr;

use wetink_wire::message::{Case, Writer};
use wetink_wire::{Name, NameBuf, Rtype};

use super::lookup;
use super::plan::{CacheLocation, Plan};
use super::proof::{Prover, QueryContext};
use super::render::{RenderJob, Renderer};
use super::unsigned::{self, UnsignedMessage};
use crate::UnixTime;
use crate::computed::Client;
use crate::sign::CacheEntry;
use crate::zone_table::SignedZone;

/// How many names one step deals with.
const NAMES_PER_STEP: usize = 64;

/// What one step has done.
#[derive(Default)]
pub struct Step {
    /// Where the next one begins, unless the zone is done or the memory is used up.
    pub next: Option<NameBuf>,
    /// About how many octets the signatures of these names take, whoever has made them.
    pub memory: u64,
    /// How many signatures it has made.
    pub signatures: usize,
}

/// Fills the caches of the names from `first` on, for one step and within `max_memory`.
pub fn step(signed: &SignedZone, first: Name<'_>, max_memory: u64, now: UnixTime) -> Step {
    let mut step = Step::default();
    if !signed.signer.signs() {
        return step;
    }
    let zone = &signed.zone;
    let mut renderer = Renderer::default();
    let mut messages = Vec::new();
    let mut nodes = zone.nodes_from(first);
    let mut has_room = true;
    'names: for node in nodes.by_ref().take(NAMES_PER_STEP).filter(|node| !node.is_occluded()) {
        let name = zone.name_of(node);
        let added = signed.signer.key_rrsets().filter(|_| node.is_apex());
        // At a delegation, the referral has the DS or the proof that there is none.
        let stored = node.rrsets().filter(|set| !node.is_cut() || set.rtype == Rtype::NS);
        for rrset in added.chain(stored) {
            let plan = plan_for(signed, name.as_name(), rrset.rtype);
            let job = RenderJob { plan: &plan, signed, dnssec: true, now };
            let memory = step.memory + memory_of(job);
            has_room = memory <= max_memory;
            if !has_room {
                break 'names;
            }
            step.memory = memory;
            messages.extend(lay_out(&mut renderer, job));
        }
    }
    // After a failure the entries stay empty, and the first questions fill them.
    if unsigned::sign(&mut messages, |message| message, &mut renderer.span_caches).is_ok() {
        step.signatures = messages.iter().map(|message| message.keys().count()).sum();
    }
    step.next = nodes.next().filter(|_| has_room).map(|node| zone.name_of(node));
    step
}

/// The part of the answer that the name's own cache holds.
fn plan_for<'z>(signed: &'z SignedZone, name: Name<'_>, qtype: Rtype) -> Plan<'z> {
    let query = QueryContext {
        qtype,
        dnssec_ok: true,
        compact_ok: false,
        overloaded: false,
        may_sign: true,
    };
    let client = Client { address: Ipv4Addr::UNSPECIFIED.into(), needs_scope: false, draw: 0 };
    let mut plan = Plan::default();
    lookup::lookup(Prover { signed, query }, name, client, &mut plan);
    plan.entries.retain(|entry| {
        matches!(entry.cache, CacheLocation::Node(..)) && !entry.optional && !plan.unresolved
    });
    plan
}

fn memory_of(job: RenderJob<'_, '_>) -> u64 {
    let mut cache_key = Vec::new();
    let mut memory = 0;
    for entry in &job.plan.entries {
        job.write_cache_key(entry, &mut cache_key);
        let rrsigs: usize = job.signed.signer.rrsig_lens(job.plan.signing_input(entry)).sum();
        memory += CacheEntry::OVERHEAD + cache_key.len() + rrsigs;
    }
    memory as u64
}

/// There is no message if the cache has all of its signatures.
fn lay_out(renderer: &mut Renderer, job: RenderJob<'_, '_>) -> Option<UnsignedMessage> {
    let mut octets = Vec::new();
    renderer.lay_out(job, &mut Writer::new(&mut octets, None, Case::Any), usize::MAX).ok()?;
    renderer.lacks_signatures().then(|| {
        let mut message = UnsignedMessage::default();
        renderer.detach(job, &mut octets, &mut message);
        message
    })
}
