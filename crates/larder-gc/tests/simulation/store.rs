//! The store as one actor sees it: as bad as the contract of `Store` allows.

use std::collections::BTreeSet;
use std::fmt::Arguments;
use std::ops::Range;
use std::sync::Arc;

use larder_store::{Cause, Error, FileName, Folder, Listed, Result, Store};

use crate::scheduler::Actor;

pub(crate) struct FaultyStore(pub(crate) Arc<Actor>);

impl FaultyStore {
    fn call<T>(
        &self,
        what: Arguments,
        weight: f64,
        effect: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let (actor, failure) = (&self.0, || Err(Error::new(Cause::Other, what, "injected")));
        if !actor.is_dead() {
            actor.pause(weight);
        }
        if actor.is_dead() {
            return failure();
        }
        let fails = actor.rolls(actor.faults.failure);
        if fails && actor.rolls(0.5) {
            actor.note(format_args!("{what} fails"));
            return failure();
        }
        actor.note(format_args!("{what}{}", if fails { " is reported as failed" } else { "" }));
        let outcome = effect();
        if actor.rolls(actor.faults.death) {
            actor.die();
        }
        if fails || actor.is_dead() { failure() } else { outcome }
    }

    /// Only these calls change what a reader sees, so checking after each checks every step.
    fn change(
        &self,
        verb: &str,
        name: FileName,
        effect: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        self.call(format_args!("{verb} {:.16}", name.to_string()), 1.0, || {
            let (world, outcome) = (&self.0.world, effect());
            if !matches!(name, FileName::In(Folder::Locks, _)) {
                world.oracle.assert_all_restore();
            }
            outcome
        })
    }
}

impl Store for FaultyStore {
    fn location(&self) -> String {
        "simulation".into()
    }

    fn is_remote(&self) -> bool {
        false
    }

    fn prepare(&self) -> Result<()> {
        Ok(())
    }

    fn create(&self, name: FileName, bytes: &[u8]) -> Result<()> {
        self.change("create", name, || self.0.world.store.create(name, bytes))
    }

    fn read(&self, name: FileName, range: Range<u64>) -> Result<Vec<u8>> {
        let weight = if matches!(name, FileName::In(Folder::Data, _)) { 0.1 } else { 0.3 };
        let what = format_args!("read {:.16}", name.to_string());
        self.call(what, weight, || self.0.world.store.read(name, range))
    }

    /// Others may run in the middle. What they add or remove meanwhile is listed or not, by chance.
    fn list(&self, folder: Folder) -> Result<Vec<Listed>> {
        let (actor, store) = (&self.0, &self.0.world.store);
        self.call(format_args!("list {}", folder.as_str()), 1.0, || {
            let before = BTreeSet::from_iter(store.list(folder)?);
            actor.pause(0.7);
            let after = BTreeSet::from_iter(store.list(folder)?);
            let is_seen =
                |file: &&Listed| before.contains(file) && after.contains(file) || actor.rolls(0.35);
            Ok(before.union(&after).filter(is_seen).copied().collect())
        })
    }

    fn delete(&self, name: FileName) -> Result<()> {
        self.change("delete", name, || self.0.world.store.delete(name))
    }
}
