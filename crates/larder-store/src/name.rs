use std::fmt;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// The SHA-256 of a file's bytes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct FileId(pub [u8; 32]);

impl FileId {
    pub fn of(bytes: &[u8]) -> Self {
        Self(Sha256::digest(bytes).into())
    }

    /// Accepts exactly what `Display` writes: 64 lower-case hex digits.
    pub fn parse(name: &str) -> Option<Self> {
        let mut id = [0; 32];
        hex::decode_to_slice(name, &mut id).ok()?;
        (!name.bytes().any(|digit| digit.is_ascii_uppercase())).then_some(Self(id))
    }
}

impl fmt::Display for FileId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.0))
    }
}

impl fmt::Debug for FileId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self:.8}")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Folder {
    Keys,
    Data,
    Index,
    Snapshots,
    Locks,
}

impl Folder {
    pub const ALL: [Self; 5] = [Self::Keys, Self::Data, Self::Index, Self::Snapshots, Self::Locks];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Keys => "keys",
            Self::Data => "data",
            Self::Index => "index",
            Self::Snapshots => "snapshots",
            Self::Locks => "locks",
        }
    }

    pub fn file(self, id: FileId) -> FileName {
        FileName::In(self, id)
    }
}

/// A file of a repository. It displays as its path there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum FileName {
    Config,
    In(Folder, FileId),
}

impl fmt::Display for FileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Config => f.write_str("config"),
            Self::In(Folder::Data, id) => write!(f, "data/{id:.2}/{id}"),
            Self::In(folder, id) => write!(f, "{}/{id}", folder.as_str()),
        }
    }
}
