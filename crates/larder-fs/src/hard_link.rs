use larder_snapshot::{Entry, EntryKind};

/// Equal for the entries of a snapshot that are names of one file.
#[derive(PartialEq, Eq, Hash)]
pub(crate) struct LinkKey {
    device: u64,
    inode: u64,
    /// A file may change between the readings of two of its names.
    kind: EntryKind,
}

impl LinkKey {
    /// `None` if the file had no other names.
    pub(crate) fn of(entry: &Entry) -> Option<Self> {
        let device = entry.stamp.link_device?;
        Some(Self { device, inode: entry.stamp.inode, kind: entry.kind.clone() })
    }
}
