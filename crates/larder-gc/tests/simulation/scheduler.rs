//! Who runs next, and what each actor knows of the time and of the others.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use fastrand::Rng;
use jiff::{SignedDuration, Timestamp};
use larder_repo::{Context, Entropy, Platform, Process};
use larder_store::testing::MemoryStore;
use parking_lot::{Condvar, Mutex};

use crate::oracle::Oracle;

pub(crate) type Task = Box<dyn FnOnce(&Arc<Actor>) + Send>;

#[derive(Clone, Copy)]
pub(crate) struct Faults {
    /// The chance that a call fails, with or without its effect.
    pub(crate) failure: f64,
    /// The chance that the actor stops for good after a call.
    pub(crate) death: f64,
}

impl Faults {
    pub(crate) const NONE: Self = Self { failure: 0.0, death: 0.0 };

    pub(crate) fn random(rng: &mut Rng) -> Self {
        let mut chance = || rng.choice([0.0, 0.0, 0.0, 0.0, 0.01, 0.04]).unwrap();
        Self { failure: chance(), death: chance() }
    }
}

pub(crate) struct World {
    pub(crate) store: Arc<MemoryStore>,
    pub(crate) oracle: Oracle,
    state: Mutex<State>,
}

struct State {
    rng: Rng,
    actors: Vec<ActorState>,
    running: usize,
    /// The chance of a switch at a call that others can see, or that sees others.
    restlessness: f64,
    ticks: i64,
    trace: Vec<String>,
    has_failed: bool,
}

struct ActorState {
    is_waiting_or_running: bool,
    is_dead: bool,
    /// It sleeps until the trace is this long, unless nobody else can run.
    wakes_at: usize,
    /// Whether the others can tell, once it is over.
    is_on_their_host: bool,
    turn: Arc<Condvar>,
}

pub(crate) struct Actor {
    pub(crate) world: Arc<World>,
    pub(crate) number: usize,
    pub(crate) faults: Faults,
    skew: SignedDuration,
    turn: Arc<Condvar>,
}

impl World {
    pub(crate) fn new(mut rng: Rng) -> Self {
        let restlessness = rng.choice([0.08, 0.15, 0.3, 0.6]).unwrap();
        let state = State {
            rng,
            actors: Vec::new(),
            running: 0,
            restlessness,
            ticks: 0,
            trace: Vec::new(),
            has_failed: false,
        };
        Self { store: Arc::default(), oracle: Oracle::default(), state: Mutex::new(state) }
    }

    pub(crate) fn actor(self: &Arc<Self>, faults: Faults, skew_hours: i64) -> Arc<Actor> {
        let (mut state, turn) = (self.state.lock(), Arc::<Condvar>::default());
        let is_on_their_host = state.rng.bool();
        state.actors.push(ActorState {
            is_waiting_or_running: false,
            is_dead: false,
            wakes_at: 0,
            is_on_their_host,
            turn: Arc::clone(&turn),
        });
        let (number, skew) = (state.actors.len() - 1, SignedDuration::from_hours(skew_hours));
        Arc::new(Actor { world: Arc::clone(self), number, faults, skew, turn })
    }

    /// Interleaves the tasks, each with its faults and its clock's error in hours, until all end.
    pub(crate) fn run_together(self: &Arc<Self>, tasks: Vec<(Faults, i64, Task)>) {
        let enlist = |(faults, skew, task)| (self.actor(faults, skew), task);
        let actors: Vec<(_, Task)> = tasks.into_iter().map(enlist).collect();
        let mut state = self.state.lock();
        actors
            .iter()
            .for_each(|(actor, _)| state.actors[actor.number].is_waiting_or_running = true);
        state.hand_over();
        drop(state);
        std::thread::scope(|scope| {
            for (actor, task) in actors {
                scope.spawn(move || actor.live(task));
            }
        });
        let state = self.state.lock();
        assert!(!state.has_failed, "the calls were:\n{}", state.trace.join("\n"));
    }

    pub(crate) fn reveal_all_deaths(&self) {
        self.state.lock().actors.iter_mut().for_each(|actor| actor.is_on_their_host = true);
    }

    pub(crate) fn trace(&self) -> Vec<String> {
        self.state.lock().trace.clone()
    }
}

impl State {
    fn hand_over(&mut self) {
        let ready: Vec<_> =
            (0..self.actors.len()).filter(|n| self.actors[*n].is_waiting_or_running).collect();
        let awake: Vec<_> = ready
            .iter()
            .copied()
            .filter(|n| self.actors[*n].wakes_at <= self.trace.len())
            .collect();
        if let Some(next) = self.rng.choice(awake).or_else(|| self.rng.choice(ready)) {
            self.running = next;
            self.actors[next].turn.notify_one();
        }
    }
}

impl Actor {
    fn live(self: &Arc<Self>, task: Task) {
        self.turn.wait_while(&mut self.world.state.lock(), |state| state.running != self.number);
        let outcome = catch_unwind(AssertUnwindSafe(|| task(self)));
        let mut state = self.world.state.lock();
        state.has_failed |= outcome.is_err();
        state.actors[self.number].is_waiting_or_running = false;
        state.actors[self.number].is_dead = true;
        state.hand_over();
    }

    pub(crate) fn context(self: &Arc<Self>) -> Context {
        let mut context = Context::default();
        context.platform = Arc::clone(self) as _;
        context
    }

    /// Lets the others run, perhaps. `weight` scales the chance.
    pub(crate) fn pause(&self, weight: f64) {
        let mut state = self.world.state.lock();
        if state.rng.f64() < state.restlessness * weight {
            // The worst races need one actor to stand still while another does a whole job.
            let nap = state.rng.choice([0, 0, 0, 8, 30, 90]).unwrap();
            state.actors[self.number].wakes_at = state.trace.len() + nap;
            state.hand_over();
            self.turn.wait_while(&mut state, |state| state.running != self.number);
        }
    }

    pub(crate) fn rolls(&self, chance: f64) -> bool {
        self.world.state.lock().rng.f64() < chance
    }

    pub(crate) fn is_dead(&self) -> bool {
        let state = self.world.state.lock();
        state.has_failed || state.actors[self.number].is_dead
    }

    pub(crate) fn die(&self) {
        self.note("dies");
        self.world.state.lock().actors[self.number].is_dead = true;
    }

    pub(crate) fn note(&self, what: impl std::fmt::Display) {
        self.world.state.lock().trace.push(format!("{}: {what}", self.number));
    }
}

impl Entropy for Actor {
    fn fill(&self, bytes: &mut [u8]) {
        self.world.state.lock().rng.fill(bytes);
    }
}

impl Platform for Actor {
    fn now(&self) -> Timestamp {
        let mut state = self.world.state.lock();
        state.ticks += 1;
        Timestamp::from_millisecond(1_750_000_000_000 + state.ticks).unwrap() + self.skew
    }

    fn this_process(&self) -> Process {
        let mut process = Process::default();
        process.pid = self.number as u32;
        process
    }

    fn has_ended(&self, process: &Process, _: Timestamp) -> bool {
        let other = &self.world.state.lock().actors[process.pid as usize];
        other.is_dead && other.is_on_their_host
    }
}
