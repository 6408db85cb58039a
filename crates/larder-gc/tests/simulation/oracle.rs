//! What must hold, judged from outside by a reader that the scheduler cannot disturb.

use std::collections::{BTreeSet, HashSet};
use std::sync::{Arc, OnceLock};

use larder_repo::{Catalog, Context, ReadPlan, Repository, Result, testing};
use larder_snapshot::{Needs, Pieces, Record, Snapshot, Snapshots, find_entry};
use larder_store::testing::MemoryStore;
use larder_store::{FileName, Folder, Store};
use parking_lot::Mutex;

pub(crate) const FILE: &[u8] = b"file";

#[derive(Default)]
pub(crate) struct Oracle {
    repository: OnceLock<Repository>,
    /// A snapshot's user name is its place in this list.
    expected: Mutex<Vec<Vec<u8>>>,
}

/// Reads a snapshot's file as a restore does: planned by frame first, and fetched later.
pub(crate) fn read_file(catalog: &Catalog, record: &Record) -> Result<Vec<u8>> {
    let entry = find_entry(catalog, record.root, FILE)?.unwrap();
    let (mut plan, mut chunks) = (ReadPlan::new(catalog), Vec::new());
    for (index, piece) in Pieces::new(catalog, entry.content().unwrap()).enumerate() {
        plan.add(piece?.id().unwrap(), index)?;
    }
    for job in plan.into_jobs() {
        job.run(|index, chunk| chunks.push((index, chunk)));
    }
    chunks.sort_by_key(|(index, _)| *index);
    chunks.into_iter().try_fold(Vec::new(), |bytes, (_, chunk)| Ok([&bytes[..], &chunk?].concat()))
}

impl Oracle {
    /// It reads with a context of its own, so that watching draws nothing from the seed.
    pub(crate) fn watch(&self, store: &Arc<MemoryStore>) {
        self.repository.get_or_init(|| testing::open(store.clone(), Context::default()).unwrap());
    }

    /// Returns the user name for the snapshot that is to hold `bytes`.
    pub(crate) fn expect(&self, bytes: Vec<u8>) -> String {
        let mut expected = self.expected.lock();
        expected.push(bytes);
        (expected.len() - 1).to_string()
    }

    pub(crate) fn assert_is_expected(&self, snapshot: &Snapshot, bytes: &[u8]) {
        let number: usize = snapshot.record.username.parse().unwrap();
        assert!(
            self.expected.lock()[number] == bytes,
            "snapshot {:.6} has other bytes",
            snapshot.id
        );
    }

    fn look(&self) -> (Vec<Snapshot>, Catalog) {
        let repository = self.repository.get().unwrap();
        (Snapshots::load_all(repository).unwrap().readable, repository.catalog().unwrap())
    }

    /// Describes the first snapshot that cannot be read.
    pub(crate) fn first_loss(&self) -> Option<String> {
        let (snapshots, catalog) = self.look();
        snapshots.iter().find_map(|snapshot| {
            let read = read_file(&catalog, &snapshot.record);
            let error = read.map(|bytes| self.assert_is_expected(snapshot, &bytes)).err()?;
            Some(format!("snapshot {:.6} is lost: {error}", snapshot.id))
        })
    }

    pub(crate) fn assert_all_restore(&self) {
        assert_eq!(self.first_loss(), None);
    }

    /// Each stored chunk is there once, and a snapshot or one of its deltas needs it.
    pub(crate) fn assert_nothing_is_wasted(&self, store: &MemoryStore) {
        let ((snapshots, catalog), mut needed) = (self.look(), BTreeSet::new());
        for snapshot in snapshots {
            let mut needs = Needs::new(&catalog, snapshot.record.root);
            while let Some(need) = needs.next() {
                needs.descend(need).unwrap();
                needed.extend(
                    catalog.held(&need.id()).unwrap().unwrap().parts().map(|part| part.id()),
                );
            }
        }
        let (mut stored, mut names) = (Vec::new(), HashSet::new());
        for status in catalog.packs() {
            assert!(status.counts() && status.is_indexed, "{status:?}");
            stored
                .extend(catalog.pack(status.id()).unwrap().unwrap().chunks().map(|copy| copy.id()));
            names.insert(status.id().file());
        }
        stored.sort();
        assert!(
            stored.iter().eq(&needed),
            "{} chunks are stored, {} needed",
            stored.len(),
            needed.len()
        );
        let is_pack = |name: &&FileName| matches!(name, FileName::In(Folder::Data, _));
        assert!(store.files().keys().filter(is_pack).all(|name| names.contains(name)));
        assert!(catalog.retirements().is_empty() && store.list(Folder::Locks).unwrap().is_empty());
        assert!(store.list(Folder::Index).unwrap().len() <= 1);
    }
}
