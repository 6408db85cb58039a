//! Making a snapshot again without some of its entries.

use larder_repo::{Error, Result, Writer};

use crate::{Entry, Record, Step, TreeBuilder, Walk};

/// Decides what a rewritten snapshot keeps.
pub trait Sieve {
    fn keeps(&mut self, path: &[u8], entry: &Entry) -> Result<bool>;

    /// Some entries of the folder at `path` cannot be read. Unless this fails, they are left out.
    fn unreadable(&mut self, _path: &[u8], error: Error) -> Result<()> {
        Err(error)
    }
}

/// Returns `record` with the tree that is left, and how many times something was left out.
pub fn rewrite(
    writer: &mut Writer,
    record: &Record,
    sieve: &mut dyn Sieve,
) -> Result<(Record, u64)> {
    let mut walk = Walk::new(writer.catalog(), record.root, b"");
    let (mut tree, mut open, mut removed) = (TreeBuilder::new(Some(record.root)), Vec::new(), 0);
    while let Some(step) = walk.next() {
        match step {
            Step::Entry(entry) if !sieve.keeps(walk.path(), &entry)? => {
                walk.skip_folder();
                removed += 1;
            }
            Step::Entry(entry) if entry.folder().is_some() => {
                tree.enter(entry.folder());
                open.push(entry);
            }
            Step::Entry(entry) => tree.add(writer, entry)?,
            Step::Leave => open.pop().map_or(Ok(()), |entry| tree.close(writer, entry))?,
            Step::Unreadable(error) => {
                sieve.unreadable(walk.path(), error)?;
                removed += 1;
            }
        }
    }
    Ok((Record { totals: tree.totals(), root: tree.leave(writer)?, ..record.clone() }, removed))
}
