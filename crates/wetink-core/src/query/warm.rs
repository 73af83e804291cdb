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
use crate::sign::MemoryAccount;
use crate::zone_table::SignedZone;

/// How many names one step deals with.
const NAMES_PER_STEP: usize = 64;

/// What one step has done.
#[derive(Default)]
pub struct Step {
    /// Where the next one begins, unless the zone is done.
    pub next: Option<NameBuf>,
    /// Whether it has left records out for lack of memory.
    pub is_incomplete: bool,
    /// How many signatures it has made.
    pub signatures: usize,
}

/// Fills the caches of some names from `first` on, while `account` is below `max_memory`. It frees
/// their outdated signatures in any case.
pub fn step(
    signed: &SignedZone,
    first: Name<'_>,
    account: &MemoryAccount,
    max_memory: u64,
    now: UnixTime,
) -> Step {
    let mut step = Step::default();
    let zone = &signed.zone;
    let mut renderer = Renderer::default();
    let mut messages = Vec::new();
    let mut nodes = zone.nodes_from(first);
    for node in nodes.by_ref().take(NAMES_PER_STEP) {
        node.signatures.remove_outdated(signed.signer.id(), now);
        if node.is_occluded() || !signed.signer.signs() {
            continue;
        }
        let added = signed.signer.key_rrsets().filter(|_| node.is_apex());
        // At a delegation, the referral has the DS or the proof that there is none.
        let stored = node.rrsets().filter(|set| !node.is_cut() || set.rtype == Rtype::NS);
        for rrset in added.chain(stored) {
            if account.octets() >= max_memory {
                step.is_incomplete = true;
                break;
            }
            let plan = plan_for(signed, zone.name_of(node).as_name(), rrset.rtype);
            let job = RenderJob { plan: &plan, signed, dnssec: true, now };
            messages.extend(lay_out(&mut renderer, job).inspect(|message| message.charge(account)));
        }
    }
    // After a failure the entries stay empty, and the first questions fill them.
    if unsigned::sign(&mut messages, |message| message, &mut renderer.span_caches).is_ok() {
        step.signatures = messages.iter().map(|message| message.keys().count()).sum();
    }
    step.next = nodes.next().map(|node| zone.name_of(node));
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
