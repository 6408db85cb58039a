//! What the actors do. Any of it may fail, but what succeeds must be right.

use std::error::Error;
use std::sync::Arc;

use fastrand::Rng;
use jiff::tz::Offset;
use larder_fs::BackupOptions;
use larder_gc::{MaxUnused, Plan, PruneOptions};
use larder_repo::{Repository, WriteOptions, Writer, testing};
use larder_snapshot::{Moment, Record, Snapshot, Snapshots, republish};

use crate::oracle::{FILE, read_file};
use crate::scheduler::{Actor, Task};
use crate::store::FaultyStore;

type Outcome = Result<(), Box<dyn Error>>;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Role {
    Backup,
    /// Of the same bytes as the backup before.
    TwinBackup,
    Forget,
    Prune,
    ForgetAndPrune,
    Tag,
    Restore,
}

impl Role {
    pub(crate) fn random(rng: &mut Rng) -> Self {
        use Role::*;
        let roles = [
            Backup,
            Backup,
            Backup,
            Forget,
            Prune,
            Prune,
            Prune,
            ForgetAndPrune,
            ForgetAndPrune,
            Tag,
            Restore,
        ];
        rng.choice(roles).unwrap()
    }
}

/// Hands out tasks. Each backup's file is an earlier one, edited, so that it shares chunks and
/// deltas with snapshots that may be forgotten by then.
pub(crate) struct Script {
    rng: Rng,
    versions: Vec<Vec<u8>>,
}

impl Script {
    pub(crate) fn new(mut rng: Rng) -> Self {
        Self { versions: vec![testing::random_bytes(rng.u64(..), 5000)], rng }
    }

    fn next_version(&mut self) -> Vec<u8> {
        let rng = &mut self.rng;
        let mut bytes = rng.choice(&self.versions).unwrap().clone();
        for _ in 0..rng.usize(..3) {
            let (at, len) = (rng.usize(..3000), rng.choice([5, 5, 150, 2000]).unwrap());
            rng.fill(&mut bytes[at..at + len]);
        }
        self.versions.push(bytes.clone());
        bytes
    }

    pub(crate) fn task(&mut self, role: Role) -> Task {
        let bytes = match role {
            Role::Backup => self.next_version(),
            Role::TwinBackup => self.versions.last().unwrap().clone(),
            _ => Vec::new(),
        };
        let mut rng = self.rng.fork();
        Box::new(move |actor| {
            actor.note(format_args!("{role:?}"));
            let store = Arc::new(FaultyStore(Arc::clone(actor)));
            let Ok(repository) = testing::open(store, actor.context()) else { return };
            let outcome = match role {
                Role::Backup | Role::TwinBackup => backup(actor, &repository, bytes, &mut rng),
                Role::Forget => forget(&repository, &mut rng),
                Role::Prune => prune(&repository, &mut rng),
                Role::ForgetAndPrune => {
                    forget(&repository, &mut rng).and_then(|()| prune(&repository, &mut rng))
                }
                Role::Tag => tag(&repository, &mut rng),
                Role::Restore => restore(actor, &repository, &mut rng),
            };
            actor.note(
                outcome.map_or_else(|error| format!("fails: {error}"), |()| "succeeds".into()),
            );
        })
    }
}

fn backup(actor: &Actor, repository: &Repository, bytes: Vec<u8>, rng: &mut Rng) -> Outcome {
    let time = Moment { instant: repository.context().platform.now(), offset: Offset::UTC };
    let mut record = Record::new(time, rng.choice(["a", "a", "b"]).unwrap().into());
    record.username = actor.world.oracle.expect(bytes.clone());
    let summary =
        larder_fs::backup_stream(repository, FILE, &bytes[..], record, &BackupOptions::default())?;
    actor.note(format_args!("saved {:.6}", summary.snapshot.unwrap()));
    Ok(())
}

fn forget(repository: &Repository, rng: &mut Rng) -> Outcome {
    let ids = Snapshots::load(repository)?.readable.into_iter().map(|snapshot| snapshot.id);
    Ok(repository.remove_snapshots(&ids.filter(|_| rng.f64() < 0.6).collect::<Vec<_>>())?)
}

fn prune(repository: &Repository, rng: &mut Rng) -> Outcome {
    let mut options = PruneOptions::default();
    options.max_unused = MaxUnused::Percent(rng.choice([0.0, 0.0, 20.0, 100.0]).unwrap());
    options.allow_empty = true;
    Ok(Plan::new(repository, options)?.execute().map(drop)?)
}

fn any_snapshot(repository: &Repository, rng: &mut Rng) -> Result<Snapshot, Box<dyn Error>> {
    Ok(rng.choice(Snapshots::load(repository)?.readable).ok_or("there is no snapshot")?)
}

fn tag(repository: &Repository, rng: &mut Rng) -> Outcome {
    let old = any_snapshot(repository, rng)?;
    let mut record = old.record.clone();
    record.tags.push("tag".into());
    republish(&mut Writer::new(&repository.catalog()?, WriteOptions::default())?, &old, record)?;
    Ok(repository.remove_snapshots(&[old.id])?)
}

/// A restore may fail by the store's fault, or if its snapshot is forgotten under it.
fn restore(actor: &Actor, repository: &Repository, rng: &mut Rng) -> Outcome {
    let (snapshot, world) = (any_snapshot(repository, rng)?, &actor.world);
    match read_file(&repository.catalog()?, &snapshot.record) {
        Ok(bytes) => world.oracle.assert_is_expected(&snapshot, &bytes),
        Err(error) => {
            let is_forgotten = !world.store.files().contains_key(&snapshot.id.file());
            assert!(is_forgotten || !error.is_damage(), "a restore failed: {error}");
        }
    }
    Ok(())
}
