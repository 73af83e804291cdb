//! An offline KSK, and an operator who carries requests to it and responses back, late and in any
//! order. The operator rolls KSKs and algorithms there, and moves the zone to and from an online KSK.

use std::sync::Arc;

use wetink_core::UnixTime;
use wetink_core::keys::offline::{ImportContext, PlanError, PlanSettings};
use wetink_core::keys::{DsEvidence, DsStage, Key, KeyState, KeyType, RolloverKind, Ttls};
use wetink_core::sign::{Bundle, Dnskey, KeyRrset, SignatureError, UnsignedBundle};

use crate::operator::{Operator, types_of};
use crate::parent::APEX;
use crate::random::Random;
use crate::world::MARGINS;

const DAY: u64 = 86_400;
/// No run lasts this long. What happens when signatures run out is in `bundles`.
const VALIDITY: u64 = 20 * 365 * DAY;

#[derive(Default)]
pub struct Signer {
    /// Oldest first.
    ksks: Vec<Dnskey>,
    /// Signed, and not yet imported.
    responses: Vec<Vec<Arc<Bundle>>>,
}

/// What the operator works with.
pub struct Situation<'a> {
    pub state: &'a mut KeyState,
    pub operator: &'a mut Operator,
    pub random: &'a mut Random,
    pub evidence: &'a DsEvidence,
    pub ttls: Ttls,
    /// Whether the guard makes up for an old KSK that is dropped too early.
    pub may_be_careless: bool,
    pub now: UnixTime,
}

impl Signer {
    /// Does something, and returns its name unless it was refused.
    pub fn act(&mut self, at: &mut Situation<'_>) -> Option<&'static str> {
        let is_offline = at.state.has_offline_ksk();
        // A handover must get the time to take place.
        if !at.state.standby.is_empty() && at.random.below(4) > 0 {
            return None;
        }
        match at.random.below(12) {
            0..3 => {
                let lifetime = at.random.pick(&[None, Some(600), Some(20 * DAY as u32)]);
                self.sign_request(at, lifetime).map(|()| "request")
            }
            3..6 => self.import(at),
            6 => {
                let algorithm = self.ksks.first()?.algorithm;
                self.add_ksk(at, algorithm);
                Some("successor")
            }
            7 if is_offline => {
                let algorithm = at.random.pick(&[13, 15]);
                self.add_ksk(at, algorithm);
                Some("algorithm")
            }
            8 => self.drop_ksk(at),
            9 if is_offline => {
                at.state.cancel_standby();
                at.state.start_offline_emergency();
                Some("emergency")
            }
            10 if is_offline => {
                let mut types = types_of(&at.state.all_keys());
                types.retain(|key_type| key_type.sep);
                let ksks = at.operator.make_keys(&types);
                at.state.start_handover(&ksks).ok().map(|()| "way back")
            }
            11 if !at.state.standby.is_empty() => {
                at.state.cancel_standby();
                Some("cancel")
            }
            _ => None,
        }
    }

    /// Does what is needed for every rollover to end.
    pub fn tidy_up(&mut self, at: &mut Situation<'_>) {
        self.responses.clear();
        if !at.state.has_offline_ksk() {
            return at.state.cancel_standby();
        }
        if !at.state.standby.is_empty() {
            return;
        }
        let mut wanted = at.state.requested_ds.clone();
        if at.state.ds_change.is_some() {
            wanted = at.state.roles().key_signers;
        }
        self.ksks = at.operator.dnskeys_of(&wanted);
        self.sign_request(at, None);
        self.import(at);
    }

    fn add_ksk(&mut self, at: &mut Situation<'_>, algorithm: u8) {
        if self.ksks.len() < 4 {
            let ksk = at.operator.make_keys(&[KeyType { algorithm, sep: true }]);
            self.ksks.extend(at.operator.dnskeys_of(&ksk));
        }
    }

    fn drop_ksk(&mut self, at: &mut Situation<'_>) -> Option<&'static str> {
        if self.ksks.len() < 2 {
            return None;
        }
        let index = at.random.below(self.ksks.len() as u64) as usize;
        self.ksks.remove(index);
        Some("drop")
    }

    fn sign_request(&mut self, at: &mut Situation<'_>, zsk_lifetime: Option<u32>) -> Option<()> {
        if !at.state.has_offline_ksk() {
            if at.state.keys.is_empty() {
                return None;
            }
            self.prepare_handover(at)?;
        }
        self.ksks.first()?;
        let mut algorithms: Vec<u8> = self.ksks.iter().map(|ksk| ksk.algorithm).collect();
        algorithms.sort_unstable();
        algorithms.dedup();
        let length = u64::from(zsk_lifetime.unwrap_or(60 * DAY as u32)) * (1 + at.random.below(3));
        let period = at.now..at.now + length;
        let settings =
            PlanSettings { period, algorithms, zsk_lifetime, ttls: at.ttls, margins: MARGINS };
        at.state.add_planned_zsks(&[]);
        let requested = loop {
            match at.state.plan_request(&settings) {
                Err(PlanError::NeedsZsks { algorithm, count }) => {
                    let zsks =
                        at.operator.make_keys(&vec![KeyType { algorithm, sep: false }; count]);
                    at.state.add_planned_zsks(&zsks);
                }
                planned => break planned.unwrap(),
            }
        };

        // The oldest KSK may have a time at which it goes.
        let has_successor =
            self.ksks[1..].iter().any(|ksk| ksk.algorithm == self.ksks[0].algorithm);
        let drops_oldest = has_successor && at.may_be_careless && at.random.below(2) == 0;
        let has_cds = at.random.below(2) == 0;
        let mut response = Vec::new();
        for (index, keys) in requested.iter().enumerate() {
            let ksks = &self.ksks[usize::from(drops_oldest && index > 0)..];
            let cds = has_cds.then(|| &ksks[ksks.len() - 1..]);
            response.push(sign(
                keys.start,
                &at.operator.dnskeys_of(&keys.zsks),
                ksks,
                cds,
                VALIDITY,
            ));
        }
        self.responses.push(response);
        Some(())
    }

    /// Gives the zone ZSKs, and the signer the zone's KSKs, new ones, or both.
    fn prepare_handover(&mut self, at: &mut Situation<'_>) -> Option<()> {
        let goal = at.state.goal();
        let present = types_of(&goal.published);
        let with_sep = |sep| {
            types_of(&goal.published.iter().map(|&key| Key { sep, ..key }).collect::<Vec<_>>())
        };
        let mut missing = with_sep(false);
        missing.retain(|key_type| !present.contains(key_type));
        if !missing.is_empty() {
            at.state.check_may_start(RolloverKind::Algorithm).ok()?;
            let zsks = at.operator.make_keys(&missing);
            at.state.start(&zsks, Vec::new(), at.now).ok()?;
        }
        let mut ksks = goal.key_signers.clone();
        ksks.retain(|key| key.sep);
        let choice = at.random.below(3);
        if choice > 0 || types_of(&ksks) != with_sep(true) {
            ksks.retain(|_| choice == 1);
            ksks.extend(at.operator.make_keys(&with_sep(true)));
        }
        self.ksks = at.operator.dnskeys_of(&ksks);
        Some(())
    }

    fn import(&mut self, at: &mut Situation<'_>) -> Option<&'static str> {
        if self.responses.is_empty() {
            return None;
        }
        let index = at.random.below(self.responses.len() as u64) as usize;
        let response = self.responses.remove(index);
        let state = &mut *at.state;
        // Without a resolver, it is up to the operator to keep each KSK until its DS has gone.
        let is_settled = |ksk: &Key| {
            let drains = matches!(state.ds_stage(), Some(DsStage::Confirmed { .. }));
            let signs =
                |bundle: &Arc<Bundle>| bundle.signers().iter().any(|key| Key::of(key) == *ksk);
            !state.may_have_ds(*ksk)
                || (drains && !state.requested_ds.contains(ksk))
                || response.iter().all(signs)
        };
        if !at.may_be_careless
            && state.has_offline_ksk()
            && !state.all_keys().iter().all(is_settled)
        {
            return None;
        }
        let own_keys = at.operator.dnskeys_of(&state.keys_in_folder());
        let context = ImportContext {
            apex: APEX,
            own_keys: &own_keys,
            extra_dnskeys: &[],
            evidence: at.evidence,
            force: false,
            now: at.now,
        };
        state.import(&response, &context).ok().map(|()| "import")
    }
}

/// A bundle with signatures that nobody verifies.
pub fn sign(
    start: UnixTime,
    zsks: &[Dnskey],
    ksks: &[Dnskey],
    cds: Option<&[Dnskey]>,
    validity: u64,
) -> Arc<Bundle> {
    let rrsets = KeyRrset::all(APEX, &[zsks, ksks].concat(), cds, 100);
    let unsigned = UnsignedBundle { rrsets, signers: ksks.to_vec() };
    let times = start - validity..start + validity;
    let signed = unsigned.sign::<SignatureError>(APEX, start, times, |_, _| Ok(Vec::new()));
    Arc::new(signed.unwrap())
}
