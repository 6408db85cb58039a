use std::sync::Arc;

use larder_chunk::{ChunkId, Cut, Edge};
use serde::{Deserialize, Serialize};

/// One name in a folder.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub name: Vec<u8>,
    pub kind: EntryKind,
    pub attributes: Arc<Attributes>,
    pub modified: FileTime,
    pub stamp: Stamp,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum EntryKind {
    File(Content),
    /// The root of its listing.
    Folder(ChunkId),
    Symlink(#[serde(with = "serde_bytes")] Vec<u8>),
    Fifo,
    Socket,
    CharDevice {
        major: u32,
        minor: u32,
    },
    BlockDevice {
        major: u32,
        minor: u32,
    },
}

/// What neighbouring entries tend to have in common.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Attributes {
    /// The permission bits, with setuid, setgid and sticky.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    /// Empty if the number had no name.
    pub user: String,
    pub group: String,
    /// Sorted by name. On Linux, ACLs and capabilities are among them.
    pub xattrs: Vec<Xattr>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Xattr {
    #[serde(with = "serde_bytes")]
    pub name: Vec<u8>,
    #[serde(with = "serde_bytes")]
    pub value: Vec<u8>,
}

/// Any time that a file system can hold, which is more than a calendar can.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileTime {
    pub seconds: i64,
    pub nanos: u32,
}

impl FileTime {
    /// From nanoseconds since 1970. `None` if the seconds do not fit.
    pub fn from_nanos(nanos: i128) -> Option<Self> {
        Some(Self {
            seconds: nanos.div_euclid(1_000_000_000).try_into().ok()?,
            nanos: nanos.rem_euclid(1_000_000_000) as u32,
        })
    }

    pub fn as_nanos(self) -> i128 {
        i128::from(self.seconds) * 1_000_000_000 + i128::from(self.nanos)
    }
}

impl From<jiff::Timestamp> for FileTime {
    fn from(time: jiff::Timestamp) -> Self {
        Self::from_nanos(time.as_nanosecond()).expect("a timestamp's seconds fit in 64 bits")
    }
}

/// Which file on the source's disk an entry was. None of it is restored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    pub inode: u64,
    /// The inode's change time. `None` makes the next backup read the file again.
    pub changed: Option<FileTime>,
    /// Set only if the file has other names. Entries that agree in it and in `inode` are hard links.
    pub link_device: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Content {
    Inline(#[serde(deserialize_with = "larder_pack::wire::short_list")] Vec<Piece>),
    /// The root of a hash tree of pieces.
    List {
        root: ChunkId,
        bytes: u64,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Piece {
    Chunk {
        id: ChunkId,
        bytes: u32,
        edge: Edge,
    },
    /// Zeros that take no space on disk.
    Hole {
        bytes: u64,
    },
}

impl Piece {
    pub fn bytes(&self) -> u64 {
        match self {
            Self::Chunk { bytes, .. } => (*bytes).into(),
            Self::Hole { bytes } => *bytes,
        }
    }

    pub fn id(&self) -> Option<ChunkId> {
        match self {
            Self::Chunk { id, .. } => Some(*id),
            Self::Hole { .. } => None,
        }
    }

    pub(crate) fn total_bytes(pieces: &[Self]) -> u64 {
        pieces.iter().map(Self::bytes).fold(0, u64::saturating_add)
    }
}

impl From<&Cut> for Piece {
    fn from(cut: &Cut) -> Self {
        Self::Chunk { id: cut.id, bytes: cut.len as u32, edge: cut.edge }
    }
}

impl Content {
    pub fn bytes(&self) -> u64 {
        match self {
            Self::Inline(pieces) => Piece::total_bytes(pieces),
            Self::List { bytes, .. } => *bytes,
        }
    }
}

impl EntryKind {
    pub fn content(&self) -> Option<&Content> {
        match self {
            Self::File(content) => Some(content),
            _ => None,
        }
    }

    pub fn folder(&self) -> Option<ChunkId> {
        match self {
            Self::Folder(root) => Some(*root),
            _ => None,
        }
    }
}

impl Entry {
    pub fn content(&self) -> Option<&Content> {
        self.kind.content()
    }

    pub fn folder(&self) -> Option<ChunkId> {
        self.kind.folder()
    }

    /// A file's length, and zero for anything else.
    pub fn bytes(&self) -> u64 {
        self.content().map_or(0, Content::bytes)
    }
}
