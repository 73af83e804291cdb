//! A server, its operator and its parent, on a virtual clock.

use std::collections::BTreeSet;

use wetink_core::UnixTime;
use wetink_core::keys::{
    Cds, ChainOfTrust, Confirmation, DsCheck, DsEvidence, DsStage, Key, KeyRoles, KeyState,
    Margins, ParentView, Phase, Signers, Ttls,
};
use wetink_core::sign::Dnskey;

use crate::caches::{Caches, Fault, LAG};
use crate::offline::{Signer, Situation};
use crate::operator::{self, Operator};
use crate::parent::{APEX, Parent};
use crate::random::Random;

const DAY: u32 = 86_400;
const MONTH: u64 = 31 * DAY as u64;
const TTLS: [u32; 6] = [0, 5, 300, 3600, DAY, 7 * DAY];
/// The longest time between two steps of the server, such as storing a state and serving it.
const STALL: u64 = 60;
pub const MARGINS: Margins = Margins { propagation: (LAG + STALL) as u32, parent_ds_ttl: 3600 };
const EVENTS_WITH_COMMANDS: usize = 1000;
/// Far more events than any rollover needs.
const MAX_EVENTS_TO_FINISH: usize = 4000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Setup {
    /// The operator confirms a change of the DS only once the parent has made it.
    WithoutResolver,
    /// The operator confirms at any time.
    WithResolver,
}

/// Where the KSK is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Store {
    File,
    /// The token goes away now and then.
    Token,
    /// The zone moves to an offline KSK, and back.
    Offline,
}

/// A fault that the server has on purpose, to show that it would be found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    CutsShort(Phase),
    IgnoresClockJumps,
    IgnoresDsTtl,
    HasNoGuard,
    NeverWaitsTwice,
    StepsWithoutToken,
    /// It takes each bundle on time, as if no cache had anything.
    NeverHoldsABundle,
}

pub struct World {
    /// Every change is on disk before it is in memory, so a crash loses none of these two.
    pub state: KeyState,
    evidence: DsEvidence,
    /// Each command that has been carried out, with each rollover and phase that it has met.
    pub accepted: BTreeSet<String>,
    random: Random,
    setup: Setup,
    store: Store,
    token_is_there: bool,
    /// The roles for which the token has last signed the key RRsets.
    signed: Option<KeyRoles>,
    signer: Signer,
    flaw: Option<Flaw>,
    /// The true time, by which caches age.
    time: u64,
    /// How far the server's clock is ahead of that.
    skew: i64,
    step: Step,
    ttls: Ttls,
    /// When the resolver was last asked, by the server's clock.
    last_check: UnixTime,
    operator: Operator,
    parent: Parent,
    caches: Caches,
}

/// What the server does next.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    Store,
    Serve,
    BeginWaits,
    Tick,
}

impl World {
    pub fn new(seed: u64, setup: Setup, store: Store, flaw: Option<Flaw>) -> Self {
        let mut random = Random::new(seed);
        let time = 2_000_000_000;
        let mut operator = Operator::default();
        let state = KeyState::new(&operator.make_keys(&operator::any_types(&mut random)), time);
        let parent = Parent::new(operator.dnskeys_of(&state.requested_ds), random.pick(&TTLS));
        let mut caches = Caches::default();
        caches.ds.serve(parent.keys(), parent.ttl, time);
        let mut world = Self {
            ttls: Ttls { data: random.pick(&TTLS), keys: random.pick(&TTLS) },
            store,
            token_is_there: true,
            signed: None,
            signer: Signer::default(),
            state,
            evidence: DsEvidence::default(),
            accepted: BTreeSet::new(),
            random,
            setup,
            flaw,
            time,
            skew: 0,
            step: Step::Store,
            last_check: 0,
            operator,
            parent,
            caches,
        };
        world.check_ds();
        world
    }

    /// Once the operator leaves the keys alone and the parent does its part, every rollover ends.
    pub fn run(&mut self) -> Result<(), Fault> {
        // In some runs the commands come on each other's heels, and in some the parent is asleep.
        let command_odds = self.random.pick(&[3, 10, 30]);
        let parent_is_awake = self.random.below(4) > 0;
        for _ in 0..EVENTS_WITH_COMMANDS {
            if self.random.below(command_odds) == 0 && !self.is_locked() {
                self.command();
            }
            self.event(parent_is_awake)?;
        }
        for event in 0..MAX_EVENTS_TO_FINISH {
            self.token_is_there = true;
            if self.store == Store::Offline && event % 400 == 0 && !self.is_locked() {
                self.with_signer(Signer::tidy_up);
                self.advance(0);
            }
            self.event(true)?;
            let is_at_rest = self.state.roles() == KeyRoles::of(&self.state.all_keys());
            if is_at_rest && self.state.rollovers().is_empty() {
                return Ok(());
            }
        }
        Err(Fault::Endless)
    }

    fn event(&mut self, parent_is_awake: bool) -> Result<(), Fault> {
        match self.random.below(20) {
            0 => self.crash(),
            1 if self.step == Step::Tick => self.jump_clock(),
            2 if self.step == Step::Tick => {
                self.ttls = Ttls { data: self.random.pick(&TTLS), keys: self.random.pick(&TTLS) };
                self.step = Step::Store;
            }
            3..=6 if parent_is_awake => self.parent_acts()?,
            7 | 8 if !self.is_locked() => self.check_ds(),
            10 if self.store == Store::Token && self.step == Step::Tick => {
                self.token_is_there = self.random.below(3) > 0;
            }
            9 if !self.is_locked() => self.confirm(),
            _ => self.server_acts()?,
        }
        Ok(())
    }

    fn command(&mut self) {
        let rollovers = self.state.rollovers();
        if let Some(command) = self.give_command() {
            if self.store == Store::Offline {
                self.accepted.insert(command.clone());
            }
            for rollover in rollovers {
                self.accepted.insert(format!(
                    "{command} in {} {}",
                    rollover.kind,
                    rollover.phase.name()
                ));
            }
            self.advance(0);
        }
    }

    fn give_command(&mut self) -> Option<String> {
        if self.store == Store::Offline
            && (self.state.has_offline_ksk() || self.random.below(4) > 0)
        {
            return self.with_signer(Signer::act).map(str::to_owned);
        }
        if self.store != Store::Offline {
            let keys = self.state.all_keys();
            self.operator.dnskeys.retain(|dnskey| keys.contains(&Key::of(dnskey)));
        }
        let now = self.clock();
        let mut state = self.state.clone();
        let command = self.operator.act(&mut state, &mut self.random, now)?;
        state.check_external_ksks().ok()?;
        self.state = state;
        Some(command)
    }

    fn with_signer<T>(&mut self, work: impl FnOnce(&mut Signer, &mut Situation<'_>) -> T) -> T {
        let mut situation = Situation {
            now: self.clock(),
            state: &mut self.state,
            operator: &mut self.operator,
            random: &mut self.random,
            evidence: &self.evidence,
            ttls: self.ttls,
            may_be_careless: self.setup == Setup::WithResolver,
        };
        work(&mut self.signer, &mut situation)
    }

    fn confirm(&mut self) {
        let how = match self.setup {
            Setup::WithoutResolver if self.parent.has(&self.state.requested_ds) => {
                Confirmation::Trusted
            }
            Setup::WithResolver if self.chain().old_keys_the_ds_needs(&self.state).is_empty() => {
                Confirmation::ToBeChecked
            }
            _ => return,
        };
        let _ = self.state.confirm_ds(how);
        self.advance(0);
    }

    fn check_ds(&mut self) {
        if self.setup == Setup::WithoutResolver {
            return;
        }
        let answers = vec![self.parent.ask_resolver(self.time)];
        if self.flaw != Some(Flaw::HasNoGuard) {
            self.evidence.record(&answers, self.clock());
        }
        self.last_check = self.clock();
        self.note_signers();
        let mut state = self.state.clone();
        self.chain().apply_check(&mut state, &DsCheck { answers, is_complete: true });
        self.state = state;
        self.advance(0);
    }

    /// Takes the steps that are due, or would be if the clock were `early` seconds ahead.
    fn advance(&mut self, early: u64) {
        if self.flaw == Some(Flaw::NeverWaitsTwice)
            && let Some(change) = &mut self.state.ds_change
            && let DsStage::Confirmed { needs_second_wait, .. } = &mut change.stage
        {
            *needs_second_wait = false;
        }
        let now = self.clock() + early;
        self.evidence.expire(now);
        let last_ds_check = if self.setup == Setup::WithResolver { self.last_check } else { now };
        let before = self.state.roles();
        self.state.end_waits(last_ds_check, now);
        if self.store == Store::Offline {
            self.advance_bundles(now);
        }
        let needed = self.chain().needed(&self.state);
        let parent = ParentView { needed: &needed, last_ds_check };
        if self.store == Store::Token {
            self.advance_if_signed(parent, now);
        } else {
            self.state.advance(parent, now);
        }
        self.note_signers();
        if self.state.roles() != before {
            self.step = Step::Store;
        } else if self.step == Step::Tick {
            self.step = Step::BeginWaits;
        }
    }

    /// A step that changes the key RRsets waits for the token.
    fn advance_if_signed(&mut self, parent: ParentView<'_>, now: UnixTime) {
        let mut stepped = self.state.clone();
        stepped.advance(parent, now);
        let key_rrsets = KeyRoles { data_signers: Vec::new(), ..stepped.roles() };
        let is_signed = self.signed.as_ref() == Some(&key_rrsets);
        if !is_signed && self.token_is_there {
            self.signed = Some(key_rrsets);
            self.step = Step::Store;
        }
        if is_signed || self.token_is_there || self.flaw == Some(Flaw::StepsWithoutToken) {
            self.state = stepped;
        }
    }

    fn advance_bundles(&mut self, now: UnixTime) {
        let was_offline = self.state.has_offline_ksk();
        if self.flaw == Some(Flaw::NeverHoldsABundle) && was_offline {
            self.state.external.bundle = None;
            self.state.external.imported =
                self.state.due_bundle(now).into_iter().cloned().collect();
        }
        let ds_allows = |signers: &[Dnskey]| self.evidence.allows(APEX, signers);
        self.state.advance_bundles(APEX, &ds_allows, now);
        if self.state.held_bundle(&ds_allows, now).is_some() {
            self.accepted.insert("hold".to_owned());
        }
        let standby = self.operator.dnskeys_of(&self.state.standby);
        self.state.finish_handover(&standby, &ds_allows, now);
        match (was_offline, self.state.has_offline_ksk()) {
            (false, true) => self.accepted.insert("goes offline".to_owned()),
            (true, false) => self.accepted.insert("comes back".to_owned()),
            _ => false,
        };
    }

    fn server_acts(&mut self) -> Result<(), Fault> {
        self.time += self.random.pick(&[0, 0, 1, STALL]);
        match self.step {
            Step::Store => {
                self.state.will_serve(self.ttls, self.clock());
                self.step = Step::Serve;
            }
            Step::Serve => {
                let mut roles = self.state.roles();
                if let Some(signed) = &self.signed {
                    roles = KeyRoles { data_signers: roles.data_signers, ..signed.clone() };
                }
                self.caches.serve_zone(&roles, self.ttls, self.time)?;
                self.step = Step::BeginWaits;
            }
            Step::BeginWaits => {
                self.state.begin_waits(MARGINS, self.clock());
                self.step = Step::Tick;
            }
            Step::Tick => self.tick(),
        }
        Ok(())
    }

    /// Lets time pass, often to the very second at which a wait ends.
    fn tick(&mut self) {
        let rollovers = self.state.rollovers();
        let is_cut_short =
            rollovers.iter().any(|rollover| self.flaw == Some(Flaw::CutsShort(rollover.phase)));
        let early = if is_cut_short { STALL + 1 } else { 0 };
        let deadline =
            self.state.record_deadline().into_iter().chain(self.state.ds_deadline()).min();
        let left =
            deadline.map_or(u64::from(DAY), |until| until.saturating_sub(self.clock() + early));
        self.time += self.random.pick(&[0, left / 2, left]);
        self.advance(early);
    }

    fn crash(&mut self) {
        self.caches.stop_zone(self.time);
        self.time += self.random.up_to(MONTH);
        // Nothing can tell a clock that was put forward meanwhile from a longer downtime.
        self.skew -= self.random.up_to(MONTH).cast_signed() * self.random.pick(&[0, 0, 1]);
        self.state.limit_waits(MARGINS, self.clock());
        self.evidence.limit_deadlines(self.clock());
        self.last_check = 0;
        self.step = Step::Store;
    }

    fn jump_clock(&mut self) {
        let seconds = self.random.up_to(MONTH).cast_signed() * self.random.pick(&[-1, 1]);
        self.skew += seconds;
        self.last_check = 0;
        if self.flaw != Some(Flaw::IgnoresClockJumps) {
            self.state.clock_jumped(seconds);
            self.evidence.clock_jumped(seconds);
        }
    }

    fn parent_acts(&mut self) -> Result<(), Fault> {
        // Nothing can be safe from a parent that carries out an order which has been taken back.
        self.parent.request.take_if(|(wanted, _)| *wanted != self.state.requested_ds);
        if let Some((wanted, _)) = self.parent.request.take_if(|(_, due)| *due <= self.time) {
            self.parent.change(self.operator.dnskeys_of(&wanted), self.random.pick(&[false, true]));
            if self.setup == Setup::WithoutResolver {
                // A TTL above `parent_ds_ttl` is safe only if the server is told of it.
                if self.flaw != Some(Flaw::IgnoresDsTtl) {
                    self.state.saw_ds_ttl(self.parent.ttl);
                }
                self.parent.ttl = self.random.pick(&TTLS);
            }
            self.caches.ds.serve(self.parent.keys(), self.parent.ttl, self.time);
            return self.caches.validate(self.time);
        }
        // The operator reads the stored state, which may be ahead of what is served.
        let in_bundle =
            self.state.external.bundle.as_ref().filter(|_| self.state.has_offline_ksk());
        let in_bundle: Vec<Key> = in_bundle
            .iter()
            .flat_map(|bundle| bundle.signers_in_cds(APEX))
            .map(|key| Key::of(&key))
            .collect();
        let wanted: Vec<Key> = match self.state.roles().cds {
            _ if !in_bundle.is_empty() => in_bundle,
            Cds::Keys(keys) => keys,
            Cds::Delete => Vec::new(),
            Cds::Absent => self.state.requested_ds.clone(),
        };
        if !self.parent.has(&wanted) {
            let due = self.time + self.random.up_to(MONTH / 8);
            self.parent.request.get_or_insert((wanted, due));
        }
        Ok(())
    }

    fn note_signers(&mut self) {
        let of_keys = self.operator.dnskeys_of(&self.state.roles().key_signers);
        self.evidence.set_signers(Signers { of_keys, of_data: Vec::new() }, &[]);
    }

    fn chain(&self) -> ChainOfTrust<'_> {
        ChainOfTrust {
            apex: APEX,
            dnskeys: self.operator.dnskeys.iter().collect(),
            evidence: &self.evidence,
        }
    }

    /// Between storing and serving, the server can crash but accepts no commands.
    fn is_locked(&self) -> bool {
        self.step == Step::Serve
    }

    fn clock(&self) -> UnixTime {
        self.time.saturating_add_signed(self.skew)
    }
}
