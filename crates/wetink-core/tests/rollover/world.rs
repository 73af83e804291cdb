//! A server, its operator and its parent, on a virtual clock.

use wetink_core::UnixTime;
use wetink_core::keys::{Cds, Key, KeyRoles, KeyState, Margins, Phase, Ttls};

use crate::caches::{Caches, Fault, LAG, each_algorithm};
use crate::random::Random;

const DAY: u32 = 86_400;
const MONTH: u64 = 31 * DAY as u64;
const TTLS: [u32; 6] = [0, 5, 300, 3600, DAY, 7 * DAY];
/// The longest time between two steps of the server, such as storing a state and serving it.
const STALL: u64 = 60;
const MARGINS: Margins = Margins { propagation: (LAG + STALL) as u32, parent_ds_ttl: 3600 };
/// Far more events than any rollover needs.
const MAX_EVENTS: usize = 2000;

/// A fault that the server has on purpose, to show that it would be found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    CutsShort(Phase),
    IgnoresClockJumps,
    IgnoresDsTtl,
}

pub struct World {
    pub random: Random,
    /// Every change is on disk before it is in memory, so a crash loses none of this.
    pub state: KeyState,
    flaw: Option<Flaw>,
    /// The true time, by which caches age.
    time: u64,
    /// How far the server's clock is ahead of that.
    skew: i64,
    step: Step,
    ttls: Ttls,
    cds_in_service: Cds,
    parent: Parent,
    caches: Caches,
}

/// What the server does next.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    Store,
    Serve,
    StartWait,
    Tick,
}

struct Parent {
    ds: Vec<Key>,
    ttl: u32,
    /// What it has been asked for, and when it will get round to that.
    request: Option<(Vec<Key>, u64)>,
}

impl World {
    pub fn new(mut random: Random, keys: Vec<Key>, flaw: Option<Flaw>) -> Self {
        let time = 2_000_000_000;
        let mut caches = Caches::default();
        let parent =
            Parent { ds: KeyRoles::of(&keys).key_signers, ttl: random.pick(&TTLS), request: None };
        caches.ds.serve(parent.ds.clone(), parent.ttl, time);
        Self {
            ttls: Ttls { data: random.pick(&TTLS), keys: random.pick(&TTLS) },
            random,
            state: KeyState::new(keys),
            flaw,
            time,
            skew: 0,
            step: Step::Store,
            cds_in_service: Cds::Absent,
            parent,
            caches,
        }
    }

    /// Rolls over to the keys `to`, whatever happens on the way.
    pub fn roll(&mut self, to: Vec<Key>) -> Result<(), Fault> {
        // With no pause, a rollover starts before the end of the last one has been served.
        for _ in 0..self.random.pick(&[0, 3, 12]) {
            self.event()?;
        }
        while self.is_locked() {
            self.event()?;
        }
        self.state.start(to.clone()).expect("the keys differ and nothing is under way");
        // A parent must not let the last rollover's CDS undo a newer change (RFC 7344 §6.2).
        self.cds_in_service = Cds::Absent;
        self.step = Step::Store;
        for _ in 0..MAX_EVENTS {
            self.event()?;
            if self.state.rollover.is_none() {
                assert_eq!(self.state.roles(), KeyRoles::of(&to));
                return Ok(());
            }
        }
        Err(Fault::Endless)
    }

    fn event(&mut self) -> Result<(), Fault> {
        match self.random.below(16) {
            0 => self.crash(),
            1 if self.step == Step::Tick => self.jump_clock(),
            2 | 3 if self.step == Step::Tick => {
                self.ttls = Ttls { data: self.random.pick(&TTLS), keys: self.random.pick(&TTLS) };
                self.step = Step::Store;
            }
            4..=6 => self.parent_acts()?,
            7 | 8 if !self.is_locked() => self.check_parent(),
            _ => self.server_acts()?,
        }
        Ok(())
    }

    fn server_acts(&mut self) -> Result<(), Fault> {
        self.time += self.random.pick(&[0, 0, 1, STALL]);
        let step = self.step;
        self.step = match step {
            Step::Store => {
                self.state.will_serve(self.ttls, self.clock());
                Step::Serve
            }
            Step::Serve => {
                let roles = self.state.roles();
                self.caches.serve_zone(&roles, self.ttls, self.time)?;
                self.cds_in_service = roles.cds;
                Step::StartWait
            }
            Step::StartWait => {
                self.state.start_wait(MARGINS, self.clock());
                Step::Tick
            }
            Step::Tick if self.tick() => Step::Store,
            Step::Tick => Step::Tick,
        };
        Ok(())
    }

    /// Lets time pass, often to the very second at which the wait ends. Says whether it ended.
    fn tick(&mut self) -> bool {
        let rollover = self.state.rollover.as_ref();
        let early = match rollover {
            Some(rollover) if self.flaw == Some(Flaw::CutsShort(rollover.phase)) => STALL + 1,
            _ => 0,
        };
        let left = rollover
            .and_then(|rollover| rollover.until)
            .map_or(u64::from(DAY), |until| until.saturating_sub(self.clock() + early));
        self.time += self.random.pick(&[0, left / 2, left]);
        self.state.advance(self.clock() + early)
    }

    fn crash(&mut self) {
        self.caches.stop_zone(self.time);
        self.cds_in_service = Cds::Absent;
        self.time += self.random.up_to(MONTH);
        // Nothing can tell a clock that was put forward meanwhile from a longer downtime.
        self.skew -= self.random.up_to(MONTH).cast_signed() * self.random.pick(&[0, 0, 1]);
        self.step = Step::Store;
    }

    fn jump_clock(&mut self) {
        let seconds = self.random.up_to(MONTH).cast_signed() * self.random.pick(&[-1, 1]);
        self.skew += seconds;
        if self.flaw != Some(Flaw::IgnoresClockJumps) {
            self.state.clock_jumped(seconds);
        }
    }

    fn parent_acts(&mut self) -> Result<(), Fault> {
        let parent = &mut self.parent;
        if let Some((wanted, _)) = parent.request.take_if(|(_, due)| *due <= self.time) {
            let leaves_old_ds = self.random.pick(&[false, true]);
            parent.ds.retain(|old| {
                leaves_old_ds && !wanted.contains(old) && each_algorithm(&[*old], &wanted)
            });
            parent.ds.extend(wanted);
            // A TTL above `parent_ds_ttl` is safe only once a DS check has shown it.
            if self.flaw != Some(Flaw::IgnoresDsTtl) {
                self.state.saw_ds_ttl(parent.ttl);
            }
            parent.ttl = self.random.pick(&TTLS);
            self.caches.ds.serve(parent.ds.clone(), parent.ttl, self.time);
            return self.caches.validate(self.time);
        }
        // The operator reads the stored state, which may be ahead of what is served.
        let by_operator = self.random.pick(&[false, true]);
        let cds = if by_operator { self.state.roles().cds } else { self.cds_in_service.clone() };
        if let Some(wanted) = wanted_by(cds).filter(|wanted| !parent.has(wanted)) {
            parent.request.get_or_insert((wanted, self.time + self.random.up_to(MONTH / 8)));
        }
        Ok(())
    }

    /// A resolver or the operator tells the server about the parent.
    fn check_parent(&mut self) {
        let ready = wanted_by(self.state.roles().cds).is_some_and(|keys| self.parent.has(&keys));
        if ready && self.state.parent_is_ready().is_ok() {
            self.step = Step::Store;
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

impl Parent {
    fn has(&self, wanted: &[Key]) -> bool {
        wanted.iter().all(|key| self.ds.contains(key)) && each_algorithm(&self.ds, wanted)
    }
}

fn wanted_by(cds: Cds) -> Option<Vec<Key>> {
    match cds {
        Cds::Absent => None,
        Cds::Keys(keys) => Some(keys),
        Cds::Delete => Some(Vec::new()),
    }
}
