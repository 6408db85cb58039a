//! The bytes of repository files: frames, packs, and the envelope and parity around every file.
//!
//! Many chunks are compressed together in one frame, and many frames make a pack. Parity follows
//! the body instead of being woven through it, so a healthy read is a plain ranged read. Separate
//! parity files were rejected: they get lost, copied and pruned apart from what they protect.
//!
//! Nothing here does I/O, and every decoder treats its input as untrusted.

pub mod envelope;
mod footer;
mod frame;
mod pack;
pub mod parity;
pub mod wire;

pub use footer::{
    ChunkEntry, DeltaInfo, Drift, Footer, FrameEntry, Layout, MAX_BASES, PackKind, RunId,
};
pub use frame::{Compression, FrameBuilder, SealedFrame};
pub use pack::{FinishedPack, FooterSpan, PACK_PREAMBLE_BYTES, PackBuilder, Preamble};

/// Why bytes from a repository could not be understood.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("{0}")]
    Malformed(&'static str),
    #[error("it has format version {0}, and this larder knows versions up to {known}", known = envelope::VERSION)]
    NewerVersion(u8),
    #[error(transparent)]
    Crypto(#[from] larder_crypto::Error),
}

fn ensure(holds: bool, otherwise: &'static str) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error::Malformed(otherwise)) }
}
