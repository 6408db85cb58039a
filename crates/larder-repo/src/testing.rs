//! Repositories for tests, whose passwords are cheap to check.

use std::sync::Arc;

use larder_store::Store;

use crate::{Context, KdfCost, LockedRepository, NewKey, Password, Repository, Result, Settings};

pub fn key(password: &str) -> NewKey {
    let cost = KdfCost { memory_kib: 8, passes: 1, lanes: 1 };
    NewKey { cost, ..NewKey::new(Password::new(password)) }
}

pub fn create(store: Arc<dyn Store>, context: Context, settings: Settings) -> Result<Repository> {
    Repository::create(store, context, settings, &key("test"), None)
}

pub fn open(store: Arc<dyn Store>, context: Context) -> Result<Repository> {
    LockedRepository::find(store, context)?.unlock(&Password::new("test"))
}

pub fn random_bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
