//! The key hierarchy, key files and sealing. It composes primitives and implements none.
//!
//! Frames are encrypted convergently *after* deduplication, under a key derived from the exact
//! bytes being encrypted. Deriving that key from chunk ids was rejected: the same chunks at another
//! compression level, or against another base, would reuse a key and nonce on different bytes.
//!
//! Every key here encrypts one message only, so every nonce is zero.

mod aead;
mod entropy;
mod frame;
mod key_file;
mod keys;
mod metadata;
mod recipient;

pub use aead::TAG_BYTES;
pub use entropy::{Entropy, OsEntropy};
pub use frame::FrameKey;
pub use key_file::{KdfCost, LockedKeys, Password};
pub use keys::{Access, Keys};
pub use metadata::Purpose;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("it does not authenticate")]
    Inauthentic,
    #[error("this key is write-only, so it cannot decrypt file contents")]
    WriteOnly,
    #[error(
        "its key derivation cost ({memory_kib} KiB, {passes} passes, {lanes} lanes) is out of bounds"
    )]
    CostOutOfBounds { memory_kib: u32, passes: u32, lanes: u32 },
    #[error("it uses key epoch {0}, which this version does not know")]
    UnknownEpoch(u32),
}
