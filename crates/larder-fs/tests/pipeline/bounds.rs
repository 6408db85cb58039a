//! What keeps memory bounded, counted in bytes of the repository. `cargo xtask scale` measures it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use larder_repo::testing::random_bytes;
use larder_repo::{Observer, PackKind, Settings, Workers};
use larder_store::testing::Call;
use larder_store::{FileName, Folder};
use parking_lot::Mutex;

use crate::support::Rig;

/// Takes its time over each write, and notes how far the reading has got ahead.
struct SlowDisk {
    calls: Arc<Mutex<Vec<Call>>>,
    written_bytes: AtomicU64,
    greatest_lead_bytes: AtomicU64,
}

impl Observer for SlowDisk {
    fn advance(&self, bytes: u64) {
        std::thread::sleep(Duration::from_millis(2));
        let fetched = |call: &Call| match call {
            Call::Read(FileName::In(Folder::Data, _), range) => range.end - range.start,
            _ => 0,
        };
        let fetched_bytes: u64 = self.calls.lock().iter().map(fetched).sum();
        let written_bytes = self.written_bytes.fetch_add(bytes, Ordering::SeqCst) + bytes;
        self.greatest_lead_bytes
            .fetch_max(fetched_bytes.saturating_sub(written_bytes), Ordering::SeqCst);
    }
}

#[test]
fn a_restore_to_a_slow_disk_does_not_fetch_ahead() {
    let mut rig = Rig::new(Settings::default());
    rig.write("large", &random_bytes(1, 100 << 20));
    rig.context.workers = Workers::new(2.try_into().unwrap());
    rig.backup();
    // A remote store has eight requests of 4 MiB under way, and a local one a frame for each thread.
    for (is_remote, most_bytes) in [(false, 4 << 20), (true, 36 << 20)] {
        rig.calls.lock().clear();
        let disk = Arc::new(SlowDisk {
            calls: Arc::clone(&rig.calls),
            written_bytes: AtomicU64::new(0),
            greatest_lead_bytes: AtomicU64::new(0),
        });
        (rig.is_remote, rig.context.observer) = (is_remote, disk.clone());
        rig.assert_restores();
        let lead_bytes = disk.greatest_lead_bytes.load(Ordering::SeqCst);
        assert!((1..most_bytes).contains(&lead_bytes), "{lead_bytes}");
    }
}

#[test]
fn a_huge_folder_is_never_one_node() {
    let rig = Rig::new(Settings::default());
    // More than a restore takes in one window.
    (0..30_000).for_each(|number| rig.write(&format!("{number}"), format!("{number}").as_bytes()));
    rig.backup();
    let (catalog, mut node_bytes) = (rig.open().catalog().unwrap(), Vec::new());
    for status in catalog.packs().iter().filter(|pack| pack.kind() == PackKind::Tree) {
        let pack = catalog.pack(status.id()).unwrap().unwrap();
        node_bytes.extend(pack.chunks().map(|node| node.entry().chunk_bytes()));
    }
    assert!(
        node_bytes.len() > 30 && node_bytes.iter().all(|bytes| *bytes < 100_000),
        "{node_bytes:?}"
    );
    rig.assert_restores();
}
