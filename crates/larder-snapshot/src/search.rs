//! Searching many snapshots. A folder that several have in common is read once.

use std::collections::HashMap;

use larder_chunk::ChunkId;
use larder_repo::{Catalog, Result};

use crate::{Entry, Step, Walk};

/// A path with its entry or, for a folder that cannot be read, with the error.
pub type Hit = (Vec<u8>, Result<Entry>);

pub struct Search<'a> {
    catalog: Catalog,
    is_wanted: &'a dyn Fn(&[u8], &Entry) -> bool,
    may_hold_any: &'a dyn Fn(&[u8]) -> bool,
    hits: Vec<Hit>,
    /// The hits below each folder that has been searched, by its listing and its path.
    known: HashMap<(ChunkId, Vec<u8>), Vec<usize>>,
}

impl<'a> Search<'a> {
    /// `may_hold_any` rules folders out by their paths.
    pub fn new(
        catalog: &Catalog,
        is_wanted: &'a dyn Fn(&[u8], &Entry) -> bool,
        may_hold_any: &'a dyn Fn(&[u8]) -> bool,
    ) -> Self {
        Self {
            catalog: catalog.clone(),
            is_wanted,
            may_hold_any,
            hits: Vec::new(),
            known: HashMap::new(),
        }
    }

    /// The hits in one tree, in the order of a walk.
    pub fn in_tree(&mut self, root: ChunkId) -> Result<Vec<&Hit>> {
        // Each open folder, with the number of hits before it.
        let (mut found, mut open) = (Vec::new(), Vec::new());
        let mut walk = Walk::new(&self.catalog, root, b"");
        while let Some(step) = walk.next() {
            match step {
                Step::Entry(entry) => {
                    let folder = entry.folder().map(|listing| (listing, walk.path().to_vec()));
                    if (self.is_wanted)(walk.path(), &entry) {
                        found.push(self.hits.len());
                        self.hits.push((walk.path().to_vec(), Ok(entry)));
                    }
                    match folder.map(|folder| (self.known.get(&folder), folder)) {
                        Some((None, folder)) if (self.may_hold_any)(&folder.1) => {
                            open.push((folder, found.len()))
                        }
                        Some((hits, _)) => {
                            found.extend(hits.into_iter().flatten());
                            walk.skip_folder();
                        }
                        None => {}
                    }
                }
                Step::Leave => self
                    .known
                    .extend(open.pop().map(|(folder, before)| (folder, found[before..].to_vec()))),
                Step::Unreadable(error) if error.is_damage() => {
                    found.push(self.hits.len());
                    self.hits.push((walk.path().to_vec(), Err(error)));
                }
                Step::Unreadable(error) => return Err(error),
            }
        }
        Ok(found.into_iter().map(|index| &self.hits[index]).collect())
    }
}
