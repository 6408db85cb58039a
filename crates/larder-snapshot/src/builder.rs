//! Building the tree of a new snapshot, in walk order.

use larder_chunk::ChunkId;
use larder_repo::{Error, Result, Writer};

use crate::hash_tree::{HashTree, ends_node};
use crate::node::Node;
use crate::{Entry, EntryKind, Totals};

/// Only extended attributes and long link targets bring a leaf to this size.
const FULL_LEAF_BYTES: usize = 1 << 20;

/// Takes the entries of each folder in the order of their names' bytes.
pub struct TreeBuilder {
    current: OpenFolder,
    outer: Vec<OpenFolder>,
    totals: Totals,
}

struct OpenFolder {
    leaves: HashTree,
    entries: Vec<Entry>,
    bulk_bytes: usize,
    last_name: Vec<u8>,
}

impl OpenFolder {
    fn new(previous: Option<ChunkId>) -> Self {
        Self {
            leaves: HashTree::new(previous),
            entries: Vec::new(),
            bulk_bytes: 0,
            last_name: Vec::new(),
        }
    }

    fn end_leaf(&mut self, writer: &mut Writer) -> Result<()> {
        self.bulk_bytes = 0;
        self.leaves.add_leaf(writer, Node::Listing(std::mem::take(&mut self.entries)))
    }

    fn finish(mut self, writer: &mut Writer) -> Result<ChunkId> {
        if !self.entries.is_empty() || self.leaves.is_empty() {
            self.end_leaf(writer)?;
        }
        self.leaves.finish(writer)
    }
}

impl TreeBuilder {
    /// Begins in the root. `previous` is the listing that it probably resembles.
    pub fn new(previous: Option<ChunkId>) -> Self {
        Self { current: OpenFolder::new(previous), outer: Vec::new(), totals: Totals::default() }
    }

    pub fn enter(&mut self, previous: Option<ChunkId>) {
        self.outer.push(std::mem::replace(&mut self.current, OpenFolder::new(previous)));
    }

    pub fn add(&mut self, writer: &mut Writer, entry: Entry) -> Result<()> {
        let folder = &mut self.current;
        if entry.name <= folder.last_name {
            return Err(Error::Unstorable("entries are out of order"));
        }
        folder.last_name.clone_from(&entry.name);
        self.totals.count(&entry);
        folder.bulk_bytes += entry
            .attributes
            .xattrs
            .iter()
            .map(|xattr| xattr.name.len() + xattr.value.len())
            .sum::<usize>();
        if let EntryKind::Symlink(target) = &entry.kind {
            folder.bulk_bytes += target.len();
        }
        // By name alone, so that a change to an entry never moves a boundary.
        let hash = crc32fast::hash(&entry.name);
        folder.entries.push(entry);
        if ends_node(folder.entries.len(), hash.into()) || folder.bulk_bytes >= FULL_LEAF_BYTES {
            folder.end_leaf(writer)?;
        }
        Ok(())
    }

    /// Ends the current folder and returns its listing, for the entry that names it. Leaving the
    /// root returns the root of the snapshot.
    pub fn leave(&mut self, writer: &mut Writer) -> Result<ChunkId> {
        let outer = self.outer.pop().unwrap_or_else(|| OpenFolder::new(None));
        std::mem::replace(&mut self.current, outer).finish(writer)
    }

    /// Ends the current folder, and adds it to the one above with the name and metadata of `entry`.
    pub fn close(&mut self, writer: &mut Writer, entry: Entry) -> Result<()> {
        let kind = EntryKind::Folder(self.leave(writer)?);
        self.add(writer, Entry { kind, ..entry })
    }

    /// Of the entries added so far.
    pub fn totals(&self) -> Totals {
        self.totals
    }
}
