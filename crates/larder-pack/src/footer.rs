//! What a pack says about itself.

use larder_chunk::{ChunkId, MAX_CHUNK_BYTES};
use larder_crypto::{FrameKey, Keys, Purpose};
use serde::{Deserialize, Serialize};

use crate::envelope::MAX_BODY_BYTES;
use crate::{Error, ensure, wire};

/// The most chunks that one delta may copy from.
pub const MAX_BASES: usize = 4;
/// A frame closes well before this; only a single huge chunk takes it past a few MiB.
const MAX_FRAME_BYTES: u64 = MAX_CHUNK_BYTES as u64 + (8 << 20);
const MAX_CHUNKS: usize = 1 << 16;

/// Trees and file contents never share a pack, so a write-only key can be given the trees alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum PackKind {
    Content = 0,
    Tree = 1,
}

/// Names one run of a command. Its packs and its heartbeat both carry it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RunId(pub [u8; 16]);

/// How far a place in a file has moved from its last plain chunk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Drift {
    /// Deltas stored since then, this one included.
    pub versions: u32,
    /// What they took together.
    pub spent_bytes: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DeltaInfo {
    /// The length of the chunk that the delta yields.
    pub chunk_bytes: u32,
    /// Plain chunks, which the delta reads end to end as one base.
    pub bases: Vec<ChunkId>,
    pub drift: Drift,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChunkEntry {
    /// What the chunk takes in the decoded frame.
    pub payload_bytes: u32,
    pub delta: Option<Box<DeltaInfo>>,
}

impl ChunkEntry {
    pub fn chunk_bytes(&self) -> u32 {
        self.delta.as_ref().map_or(self.payload_bytes, |delta| delta.chunk_bytes)
    }

    pub fn bases(&self) -> &[ChunkId] {
        self.delta.as_ref().map_or(&[], |delta| &delta.bases)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FrameEntry {
    pub stored_bytes: u32,
    pub(crate) is_compressed: bool,
    #[serde(deserialize_with = "wire::short_list")]
    pub chunks: Vec<ChunkEntry>,
}

impl FrameEntry {
    pub fn payload_bytes(&self) -> u64 {
        self.chunks.iter().map(|chunk| u64::from(chunk.payload_bytes)).sum()
    }
}

/// All that is needed to decode a pack's frames. It stands at both ends of the pack, so that losing
/// one end loses only the frames that were there.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    pub kind: PackKind,
    pub run: RunId,
    #[serde(deserialize_with = "wire::short_list")]
    pub frames: Vec<FrameEntry>,
    /// End to end for trees; sealed to the public key for contents.
    #[serde(with = "serde_bytes")]
    pub(crate) frame_keys: Vec<u8>,
}

impl Layout {
    pub fn open(sealed: &[u8], keys: &Keys) -> Result<Self, Error> {
        let layout: Self = wire::decode(&keys.open(Purpose::PackLayout, sealed)?)?;
        layout.validate()?;
        Ok(layout)
    }

    fn chunks(&self) -> impl Iterator<Item = &ChunkEntry> {
        self.frames.iter().flat_map(|frame| &frame.chunks)
    }

    /// What the frames take in the pack. They end where the footer starts.
    pub fn frames_bytes(&self) -> u64 {
        self.frames.iter().map(|frame| u64::from(frame.stored_bytes)).sum()
    }

    /// One key for each frame. A write-only key gets those of trees only.
    pub fn frame_keys(&self, keys: &Keys) -> Result<Vec<FrameKey>, Error> {
        let frame_keys = match self.kind {
            PackKind::Content => keys.unwrap_frame_keys(&self.frame_keys, &self.outline())?,
            PackKind::Tree => {
                self.frame_keys.as_chunks().0.iter().map(|key| FrameKey(*key)).collect()
            }
        };
        ensure(frame_keys.len() == self.frames.len(), "its frames and their keys do not match")?;
        Ok(frame_keys)
    }

    /// What a content pack's frame keys are bound to. A write-only key could otherwise describe
    /// another's frames as many tiny chunks, and learn them from the ids that a repair works out.
    pub(crate) fn outline(&self) -> Vec<u8> {
        wire::encode(&(self.kind, self.run, &self.frames))
    }

    fn validate(&self) -> Result<(), Error> {
        ensure(self.frames_bytes() <= MAX_BODY_BYTES as u64, "its frames are too long")?;
        ensure(self.chunks().count() <= MAX_CHUNKS, "it lists too many chunks")?;
        for frame in &self.frames {
            ensure(!frame.chunks.is_empty(), "a frame is empty")?;
            ensure(frame.payload_bytes() <= MAX_FRAME_BYTES, "a frame is too long")?;
        }
        self.chunks().try_for_each(|chunk| {
            ensure(chunk.chunk_bytes() as usize <= MAX_CHUNK_BYTES, "a chunk is too long")?;
            let bases_fit = chunk.delta.is_none() || (1..=MAX_BASES).contains(&chunk.bases().len());
            ensure(bases_fit, "a delta has too many bases, or none")
        })
    }
}

/// The layout, and the id of each chunk in it. Apart from trees, ids are stored only here.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Footer {
    pub layout: Layout,
    pub ids: Vec<ChunkId>,
}

impl Footer {
    pub fn open(sealed: &[u8], keys: &Keys) -> Result<Self, Error> {
        let footer: Self = wire::decode(&keys.open(Purpose::PackFooter, sealed)?)?;
        footer.layout.validate()?;
        ensure(
            footer.ids.len() == footer.layout.chunks().count(),
            "its ids and chunks do not match",
        )?;
        Ok(footer)
    }
}
