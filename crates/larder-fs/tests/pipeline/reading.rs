//! Files that change around the moment at which they are read.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use jiff::{SignedDuration, Timestamp};
use larder_repo::testing::random_bytes;
use larder_repo::{Change, Observer, Settings};
use parking_lot::Mutex;

use crate::platform::Rigged::StoppedClock;
use crate::support::Rig;

#[test]
fn a_file_that_was_read_in_the_tick_of_its_last_change_is_read_again() {
    let mut rig = Rig::new(Settings::default());
    rig.write("file", b"contents");
    let status = rig.path("file").metadata().unwrap();
    let changed = Timestamp::new(status.ctime(), status.ctime_nsec() as i32).unwrap();
    let mut read_bytes_at = |millis| {
        rig.context.platform =
            Arc::new(StoppedClock(changed + SignedDuration::from_millis(millis)));
        rig.backup().read_bytes
    };
    assert_eq!([1, 5000, 6000].map(&mut read_bytes_at), [8, 8, 0]);
}

/// Changes a file while it is being read, for as long as it has `turns` left.
struct Meddler {
    file: PathBuf,
    turns: AtomicUsize,
    failures: Mutex<Vec<String>>,
}

impl Observer for Meddler {
    fn advance(&self, bytes: u64) {
        let take_turn = |turns: usize| turns.checked_sub(1).filter(|_| bytes > 0);
        if self.turns.fetch_update(Ordering::SeqCst, Ordering::SeqCst, take_turn).is_ok() {
            let mut bytes = std::fs::read(&self.file).unwrap();
            bytes.insert(0, b'!');
            std::fs::write(&self.file, bytes).unwrap();
        }
    }

    fn failed(&self, _: &[u8], reason: &str) {
        self.failures.lock().push(reason.to_owned());
    }
}

#[test]
fn a_file_that_changes_while_it_is_read_is_read_again_and_then_flagged() {
    for (turns, is_flagged) in [(1, false), (100, true)] {
        let mut rig = Rig::new(Settings::default());
        rig.write("file", &random_bytes(1, 5 << 20));
        let meddler = Arc::new(Meddler {
            file: rig.path("file"),
            turns: turns.into(),
            failures: Mutex::default(),
        });
        rig.context.observer = meddler.clone();
        assert_eq!(rig.backup().skipped, u64::from(is_flagged));
        assert_eq!(meddler.failures.lock().concat().contains("kept changing"), is_flagged);
        if !is_flagged {
            rig.assert_restores();
        }
    }
}

/// Removes a file and a folder once the backup is under way.
struct Remover(PathBuf);

impl Observer for Remover {
    fn handled(&self, path: &[u8], _: Change) {
        if path.ends_with(b"/a") {
            std::fs::remove_file(self.0.join("y")).unwrap();
            std::fs::remove_dir_all(self.0.join("z")).unwrap();
        }
    }
}

#[test]
fn what_vanishes_during_a_backup_is_no_error() {
    let mut rig = Rig::new(Settings::default());
    for name in ["a", "y", "z/file"] {
        rig.write(name, &random_bytes(1, 2 << 20));
    }
    rig.context.observer = Arc::new(Remover(rig.path("")));
    let summary = rig.backup();
    assert_eq!((summary.files_new, summary.skipped), (1, 0));
}
