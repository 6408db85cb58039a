//! The first step of every look-up: from the start of a chunk's id to the packs that may hold it.

use larder_chunk::ChunkId;

/// With 150 million chunks, one miss in 7,000 gets past this step and costs a look at a footer.
pub(super) const PREFIX_BYTES: usize = 5;
const PACK_BITS: u32 = 64 - 8 * PREFIX_BYTES as u32;
pub(super) const MAX_PACKS: usize = 1 << PACK_BITS;

pub(super) type Prefix = [u8; PREFIX_BYTES];

/// A pack's place in the catalog's list.
pub(super) type PackNumber = u32;

pub(super) fn prefix(id: &ChunkId) -> Prefix {
    id.0.as_chunks().0[0]
}

/// Eight bytes a chunk: its prefix, then its pack.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Entry(u64);

impl Entry {
    pub(super) fn new([a, b, c, d, e]: Prefix, pack: PackNumber) -> Self {
        Self(u64::from_be_bytes([a, b, c, d, e, 0, 0, 0]) | u64::from(pack))
    }

    pub(super) fn prefix(self) -> Prefix {
        self.0.to_be_bytes().as_chunks().0[0]
    }

    pub(super) fn pack(self) -> PackNumber {
        (self.0 & (MAX_PACKS as u64 - 1)) as PackNumber
    }
}

/// Sorted runs, each far shorter than the one before, so that adding a pack moves little.
#[derive(Default)]
pub(super) struct Table {
    runs: Vec<Vec<Entry>>,
}

impl Table {
    pub(super) fn add(&mut self, mut entries: Vec<Entry>) {
        if entries.is_empty() {
            return;
        }
        while let Some(mut longer) = self.runs.pop_if(|run| run.len() < entries.len() * 8) {
            longer.append(&mut entries);
            entries = longer;
        }
        entries.sort_unstable();
        entries.dedup();
        self.runs.push(entries);
    }

    pub(super) fn candidates(&self, id: &ChunkId) -> impl Iterator<Item = PackNumber> {
        let first = Entry::new(prefix(id), 0);
        self.runs.iter().flat_map(move |run| {
            let from = &run[run.partition_point(|entry| *entry < first)..];
            from.iter()
                .take_while(move |entry| entry.0 >> PACK_BITS == first.0 >> PACK_BITS)
                .map(|entry| entry.pack())
        })
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = Entry> {
        self.runs.iter().flatten().copied()
    }
}
