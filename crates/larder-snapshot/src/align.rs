//! Lines a new version of a file up with the previous one, chunk by chunk.
//!
//! A cursor runs through the old version. Without other evidence it moves as far as the new version
//! does. A chunk that both have sets it exactly; so does a shared *edge*, which keeps the versions
//! in step through insertions and deletions even when every single chunk has changed.

use std::collections::{HashMap, VecDeque};
use std::hash::Hash;
use std::ops::Range;

use larder_chunk::{ChunkId, Cut, Edge};
use larder_repo::{Catalog, Result};

use crate::hash_tree::unless_damaged;
use crate::{Content, Piece, Pieces};

/// How many old chunks are kept on each side of the cursor: a gigabyte, at the default size.
const REACH: usize = 16_384;
/// One edge is too weak a sign beyond this many chunks. There it takes two in a row.
const NEAR: usize = 64;

struct Old {
    bytes: Range<u64>,
    id: ChunkId,
    edge: Edge,
}

/// Where in the old version a key's chunk ends, unless the key occurs more than once.
struct Ends<K>(HashMap<K, (u64, bool)>);

impl<K: Hash + Eq> Ends<K> {
    fn insert(&mut self, key: K, end: u64) {
        self.0.entry(key).and_modify(|known| *known = (end, false)).or_insert((end, true));
    }

    fn get(&self, key: &K) -> Option<u64> {
        self.0.get(key).filter(|(_, is_unique)| *is_unique).map(|(end, _)| *end)
    }

    fn forget_before(&mut self, offset: u64) {
        self.0.retain(|_, (end, _)| *end > offset);
    }
}

pub(crate) struct Aligner {
    unread: Option<Pieces>,
    read_bytes: u64,
    window: VecDeque<Old>,
    by_id: Ends<u64>,
    by_edges: Ends<(Edge, Edge)>,
    /// The offset in the old version that the next new byte corresponds to.
    cursor: u64,
    is_exact: bool,
    last_edge: Edge,
}

impl Aligner {
    pub(crate) fn new(catalog: &Catalog, previous: &Content) -> Self {
        Self {
            unread: Some(Pieces::new(catalog, previous)),
            read_bytes: 0,
            window: VecDeque::new(),
            by_id: Ends(HashMap::new()),
            by_edges: Ends(HashMap::new()),
            cursor: 0,
            is_exact: true,
            last_edge: Edge::default(),
        }
    }

    /// Moves past a hole.
    pub(crate) fn pass(&mut self, bytes: u64) {
        self.cursor = self.cursor.saturating_add(bytes);
    }

    /// Moves past a chunk, and returns the old chunks that stood in its place.
    pub(crate) fn place(&mut self, cut: &Cut) -> Result<Vec<ChunkId>> {
        self.slide()?;
        let (start, len) = (self.cursor, cut.len as u64);
        let expected_end = start.saturating_add(len);
        let end = self.by_id.get(&cut.id.prefix()).or_else(|| self.by_edge(cut.edge, expected_end));
        let was_exact = std::mem::replace(&mut self.is_exact, end.is_some());
        self.cursor = end.unwrap_or(expected_end);
        self.last_edge = cut.edge;

        let slack = len / 4;
        let from_start = start.saturating_sub(if was_exact { 0 } else { slack })
            ..expected_end.saturating_add(slack);
        let mut places: Vec<usize> = match end {
            Some(end) if was_exact && start < end && end - start <= 2 * len => {
                self.overlapping(start..end).collect()
            }
            Some(end) => self
                .overlapping(end.saturating_sub(len + slack)..end)
                .chain(self.overlapping(from_start))
                .collect(),
            None => self.overlapping(from_start).collect(),
        };
        places.sort_unstable();
        places.dedup();
        Ok(places.into_iter().map(|index| self.window[index].id).collect())
    }

    /// The first chunk that ends after `offset`.
    fn index_at(&self, offset: u64) -> usize {
        self.window.partition_point(|old| old.bytes.end <= offset)
    }

    fn overlapping(&self, bytes: Range<u64>) -> impl Iterator<Item = usize> {
        const MOST: usize = 6;
        (self.index_at(bytes.start)..self.window.partition_point(|old| old.bytes.start < bytes.end))
            .take(MOST)
    }

    fn by_edge(&self, edge: Edge, expected_end: u64) -> Option<u64> {
        if edge == Edge::default() {
            return None;
        }
        let middle = self.index_at(expected_end - 1);
        let near =
            self.window.range(middle.saturating_sub(NEAR)..self.window.len().min(middle + NEAR));
        let ends: Vec<u64> = near.filter(|old| old.edge == edge).map(|old| old.bytes.end).collect();
        match ends[..] {
            [end] => Some(end),
            _ if ends.contains(&expected_end) => Some(expected_end),
            _ => self.by_edges.get(&(self.last_edge, edge)),
        }
    }

    fn slide(&mut self) -> Result<()> {
        let mut here = self.index_at(self.cursor);
        if here >= 2 * REACH {
            self.window.drain(..REACH);
            here -= REACH;
            let start = self.window.front().map_or(0, |old| old.bytes.start);
            self.by_id.forget_before(start);
            self.by_edges.forget_before(start);
        }
        while self.window.len() < here + REACH
            && let Some(pieces) = &mut self.unread
        {
            let Some(piece) = unless_damaged(pieces.next().transpose())? else {
                self.unread = None;
                break;
            };
            let bytes = self.read_bytes..self.read_bytes.saturating_add(piece.bytes());
            self.read_bytes = bytes.end;
            if let Piece::Chunk { id, edge, .. } = piece {
                self.by_id.insert(id.prefix(), bytes.end);
                self.by_edges.insert(
                    (self.window.back().map(|old| old.edge).unwrap_or_default(), edge),
                    bytes.end,
                );
                self.window.push_back(Old { bytes, id, edge });
            }
        }
        Ok(())
    }
}
