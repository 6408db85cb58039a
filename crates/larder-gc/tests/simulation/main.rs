//! The production code on a faulty store, with every store call scheduled by a seed.
//!
//! Each actor is a thread, but only one runs at a time: at each store call it asks the scheduler
//! who goes on. `cargo xtask simulate` sets the two variables that choose the seeds.

mod actors;
mod oracle;
mod rot;
mod scheduler;
mod store;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::panic::catch_unwind;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use fastrand::Rng;
use larder_chunk::Chunking;
use larder_gc::{MaxUnused, Plan, PruneOptions};
use larder_repo::{Settings, testing};

use crate::actors::{Role, Script};
use crate::rot::Rot;
use crate::scheduler::{Faults, World};

/// Runs one schedule, and returns its trace. It panics if the repository ever misbehaves.
fn simulate(seed: u64) -> Vec<String> {
    let mut rng = Rng::with_seed(seed);
    let world = Arc::new(World::new(rng.fork()));
    let mut settings = Settings::default();
    settings.chunking = Chunking::fastcdc(1024).unwrap();
    let founder = world.actor(Faults::NONE, 0);
    testing::create(world.store.clone(), founder.context(), settings).unwrap();
    world.oracle.watch(&world.store);

    // A past, in which there is something to prune and something to deduplicate against.
    let mut script = Script::new(rng.fork());
    for _ in 0..rng.usize(1..5) {
        world.run_together(vec![(Faults::NONE, 0, script.task(Role::Backup))]);
    }
    if rng.u8(..4) > 0 {
        world.run_together(vec![(Faults::NONE, 0, script.task(Role::Forget))]);
    }
    // Prunes get in each other's way only in a crowd, and when they disbelieve each other's clocks.
    let is_contest = seed.is_multiple_of(5);
    for _ in 0..rng.usize(1..3) {
        let actor = |number: i64| match is_contest {
            true => {
                let role = [Role::Prune, Role::Prune, Role::Restore, Role::Backup, Role::Prune];
                (Faults::NONE, 72 * number, script.task(role[number as usize]))
            }
            false => {
                let skew_hours = rng.choice([0, 0, 0, 1, -1, 72, -72]).unwrap();
                (Faults::random(&mut rng), skew_hours, script.task(Role::random(&mut rng)))
            }
        };
        world.run_together((0..2 + (seed % 4) as i64).map(actor).collect());
    }

    if seed.is_multiple_of(3) {
        prune_spoiled_copies(&world, &mut script, &mut rng);
    }

    // All is quiet, and every host knows that its processes have ended.
    world.reveal_all_deaths();
    let janitor = world.actor(Faults::NONE, 0);
    let mut options = PruneOptions::default();
    options.max_unused = MaxUnused::Bytes(0);
    options.allow_empty = true;
    let repository = testing::open(world.store.clone(), janitor.context()).unwrap();
    Plan::new(&repository, options).and_then(Plan::execute).unwrap();
    world.oracle.assert_all_restore();
    world.oracle.assert_nothing_is_wasted(&world.store);
    world.trace()
}

/// Two backups store the same chunks, copies rot, and prunes must keep the sound ones. No backup runs
/// meanwhile, because one would rightly trust a spoiled copy.
fn prune_spoiled_copies(world: &Arc<World>, script: &mut Script, rng: &mut Rng) {
    let twins = [Role::Backup, Role::TwinBackup];
    world.run_together(twins.map(|role| (Faults::NONE, 0, script.task(role))).into());
    let rot = Rot::set_in(world, rng);
    let roles = [Role::Prune, Role::Prune, Role::Restore, Role::Prune];
    let crowd = rng.usize(1..=roles.len());
    let actor =
        |(number, role): (i64, &Role)| (Faults::random(rng), 72 * number, script.task(*role));
    world.run_together((0..).zip(&roles[..crowd]).map(actor).collect());
    rot.undo(world);
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

#[test]
fn no_schedule_loses_data_or_space() {
    let first = setting("LARDER_FIRST_SEED", 0);
    let end = first + setting("LARDER_SCHEDULES", 300);
    let (next, failed) = (AtomicU64::new(first), AtomicU64::new(u64::MAX));
    let work = || {
        while let Some(seed) = Some(next.fetch_add(1, Ordering::Relaxed))
            .filter(|seed| *seed < end && failed.load(Ordering::Relaxed) == u64::MAX)
        {
            if catch_unwind(|| simulate(seed)).is_err() {
                failed.fetch_min(seed, Ordering::Relaxed);
            } else if (seed + 1 - first).is_multiple_of(5000) {
                println!("{} schedules", seed + 1 - first);
            }
        }
    };
    std::thread::scope(|scope| {
        (0..std::thread::available_parallelism().unwrap().get())
            .for_each(|_| drop(scope.spawn(work)));
    });
    let seed = failed.into_inner();
    assert!(
        seed == u64::MAX,
        "seed {seed} fails; replay it with `cargo xtask simulate --seed {seed}`"
    );
}

#[test]
fn a_seed_replays_its_schedule() {
    let digest = |seed| {
        let mut hasher = DefaultHasher::new();
        simulate(seed).hash(&mut hasher);
        hasher.finish()
    };
    for seed in 0..10 {
        assert_eq!(digest(seed), digest(seed), "seed {seed}");
    }
    assert_ne!(digest(0), digest(1));
}
