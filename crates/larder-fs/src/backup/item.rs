//! What passes from the scanner, through the workers, to the saver.

use std::io;

use larder_chunk::{ChunkId, Cut};
use larder_snapshot::{Content, Entry, EntryKind, FileTime, Xattr};

use crate::folder::Folder;
use crate::status::Status;

/// Something that was found on disk.
pub(super) struct Item {
    /// In the snapshot.
    pub(super) path: Vec<u8>,
    pub(super) status: Status,
    pub(super) xattrs: Vec<Xattr>,
    /// What the parent snapshot has at this path.
    pub(super) previous: Option<Entry>,
    pub(super) is_source: bool,
}

/// A file whose contents have to be read.
pub(super) struct Unread {
    pub(super) item: Item,
    pub(super) folder: Folder,
    pub(super) name_on_disk: Vec<u8>,
    /// The version to make deltas against, which may be from another path.
    pub(super) relative: Option<Content>,
}

pub(super) enum Part {
    Hole(u64),
    /// With its offset in the batch's buffer.
    Chunk(Cut, usize),
}

/// How far a reading can be trusted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reading {
    Settled,
    /// Another change in the same tick of the clock would leave no trace, so it is read again next time.
    Recent,
    KeptChanging,
}

impl Reading {
    /// For a file that did not change during a reading that began at `began`.
    pub(super) fn steady(status: &Status, began: FileTime) -> Self {
        // The kernel's clock for files ticks every 10 ms at worst, exFAT's too, and FAT's every 2 s.
        let is_coarse = status.changed.nanos == 0
            || status.modified.nanos == 0 && status.changed.nanos.is_multiple_of(10_000_000);
        let tick = if is_coarse { 2_100_000_000 } else { 25_000_000 };
        let age = |time: FileTime| began.as_nanos() - time.as_nanos();
        let is_recent = age(status.changed) < tick || age(status.modified).abs() < tick;
        if is_recent { Self::Recent } else { Self::Settled }
    }
}

pub(super) enum Task {
    /// With the listing that the folder probably resembles.
    Enter(Option<ChunkId>),
    Leave(Item),
    /// Neither a file nor a folder.
    Other(Item, EntryKind),
    /// A file that is as its previous entry says.
    Unchanged(Item),
    Unread(Unread),
    Read(Unread, Vec<Part>, Reading),
    Failed(Vec<u8>, io::Error),
}

impl Task {
    /// A file that has vanished is no error, unless it was asked for by name.
    pub(super) fn unless_vanished(
        path: Vec<u8>,
        is_source: bool,
        error: io::Error,
    ) -> Option<Self> {
        (is_source || error.kind() != io::ErrorKind::NotFound).then_some(Self::Failed(path, error))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_in_the_tick_of_the_reading_is_not_trusted() {
        let at = |seconds, nanos| FileTime { seconds, nanos };
        let file = |modified, changed| Status {
            modified,
            changed,
            ..Status::of(std::io::stderr()).unwrap()
        };
        let is_settled = |status, began| Reading::steady(&status, began) == Reading::Settled;
        assert!(!is_settled(file(at(1, 5), at(100, 5)), at(100, 9_000_000)));
        assert!(is_settled(file(at(1, 5), at(100, 5)), at(100, 90_000_000)));
        assert!(!is_settled(file(at(100, 0), at(100, 0)), at(101, 900_000_000)), "whole seconds");
        assert!(is_settled(file(at(9999, 5), at(100, 5)), at(101, 0)), "dated in the future");
    }
}
