//! The restore pipeline.
//!
//! One thread walks the snapshot, makes the folders and collects the chunks that a *window* of files
//! needs. Workers then take those frame by frame, and write each chunk wherever it belongs, while
//! the next window is planned. A file gets its name when it is whole.

mod file;
mod level;
mod metadata;
mod plan;
mod remove;
mod target;
mod window;

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use larder_repo::{Catalog, Change, Unit};
use larder_snapshot::{Snapshot, components, find_entry};
use parking_lot::Mutex;

use self::plan::Planner;
use crate::status::{Identity, identities};
use crate::{Error, Patterns, Result};

/// What happens to a name that the target already has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Overwrite {
    #[default]
    Always,
    /// A file with the right size and modification time is taken to have the right contents.
    IfChanged,
    Never,
}

#[derive(Clone, Default)]
#[non_exhaustive]
pub struct RestoreOptions {
    /// Patterns see paths from the folder that is restored. With none, everything is included.
    pub include: Patterns,
    pub exclude: Patterns,
    pub overwrite: Overwrite,
    /// Remove what the snapshot lacks, as far as the patterns select it.
    pub delete: bool,
    /// Folders that are never removed or written into, such as the repository itself.
    pub protect: Vec<PathBuf>,
    pub dry_run: bool,
    /// Read each file back and compare it with the snapshot.
    pub verify: bool,
    /// Use the recorded numbers of owners, and not their names.
    pub numeric_ids: bool,
}

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RestoreSummary {
    /// Everything that is not a folder.
    pub files: u64,
    pub folders: u64,
    pub bytes: u64,
    /// Left as the target had them.
    pub kept: u64,
    pub deleted: u64,
    pub failed: u64,
    /// What the user or the file system was not allowed or able to set, by entries affected.
    pub owners_unset: u64,
    pub xattrs_unset: u64,
    pub modes_or_times_unset: u64,
    pub devices_unmade: u64,
}

/// What the planner and the workers share.
struct Run {
    catalog: Catalog,
    options: RestoreOptions,
    protected: Vec<Identity>,
    /// The path in the snapshot of the folder that is restored, without a final slash.
    base: Vec<u8>,
    can_name_open_files: bool,
    summary: Mutex<RestoreSummary>,
    /// The first error that would only repeat itself for every file.
    fatal: Mutex<Option<Error>>,
}

/// Restores what is at `path` in the snapshot into `target`: a folder's contents, or a single file.
///
/// A file that cannot be restored is reported and counted, and the rest go on.
pub fn restore(
    catalog: &Catalog,
    snapshot: &Snapshot,
    path: &[u8],
    target: &Path,
    options: &RestoreOptions,
) -> Result<RestoreSummary> {
    let mut names: Vec<_> = components(path).collect();
    let top = find_entry(catalog, snapshot.record.root, path)?;
    if top.is_none() && !names.is_empty() {
        return Err(Error::NotInSnapshot(path.to_vec()));
    }
    let is_whole = names.is_empty() && options.include.is_empty() && options.exclude.is_empty();
    let is_one_file = top.as_ref().is_some_and(|top| top.folder().is_none());
    names.truncate(names.len() - usize::from(is_one_file));
    let run = Arc::new(Run {
        catalog: catalog.clone(),
        options: RestoreOptions { delete: options.delete && !is_one_file, ..options.clone() },
        protected: identities(&options.protect),
        base: names.iter().flat_map(|name| [b"/", *name].concat()).collect(),
        can_name_open_files: target::can_name_open_files(),
        summary: Mutex::default(),
        fatal: Mutex::default(),
    });
    catalog.repository().context().observer.stage(
        "restoring",
        Unit::Bytes,
        is_whole.then_some(snapshot.record.totals.bytes),
    );

    let is_protected = identities(&[target]).iter().any(|target| run.protected.contains(target));
    let folder =
        if is_protected { Err(protected()) } else { target::open_target(target, options.dry_run) };
    let folder = folder.map_err(Error::io("restore into", target.as_os_str().as_bytes()))?;
    Planner::new(&run, folder).restore(snapshot.record.root, top)?;
    let summary = run.summary.lock().clone();
    if !options.include.is_empty()
        && summary.files + summary.folders + summary.kept + summary.failed + summary.devices_unmade
            == 0
    {
        return Err(Error::NothingIncluded);
    }
    Ok(summary)
}

fn protected() -> std::io::Error {
    std::io::Error::other("it is the repository or the cache, which a restore leaves alone")
}

impl Run {
    fn is_excluded(&self, path: &[u8], is_folder: bool) -> bool {
        self.options.exclude.matches(path, is_folder)
    }

    fn is_included(&self, path: &[u8], is_folder: bool) -> bool {
        self.options.include.is_empty() || self.options.include.matches(path, is_folder)
    }

    fn full_path(&self, path: &[u8]) -> Vec<u8> {
        [&self.base[..], path].concat()
    }

    /// Reports and counts what became of a file.
    fn done(&self, path: &[u8], change: Change, bytes: u64) {
        let mut summary = self.summary.lock();
        *match change {
            Change::Unchanged => &mut summary.kept,
            Change::Deleted => &mut summary.deleted,
            _ => &mut summary.files,
        } += 1;
        summary.bytes = summary.bytes.saturating_add(bytes);
        drop(summary);
        self.catalog.repository().context().observer.handled(&self.full_path(path), change);
    }

    fn fail(&self, path: &[u8], failure: impl Into<Failure>) {
        use std::io::ErrorKind::{QuotaExceeded, ReadOnlyFilesystem, StorageFull};
        let path = self.full_path(path);
        let fatal = match failure.into() {
            Failure::Repository(error) if !error.is_damage() => error.into(),
            Failure::Target(error)
                if matches!(error.kind(), StorageFull | QuotaExceeded | ReadOnlyFilesystem) =>
            {
                Error::Io { action: "restore", path, error }
            }
            failure => {
                self.summary.lock().failed += 1;
                return self
                    .catalog
                    .repository()
                    .context()
                    .observer
                    .failed(&path, &failure.to_string());
            }
        };
        self.fatal.lock().get_or_insert(fatal);
    }

    fn check(&self) -> Result<()> {
        self.catalog.repository().context().cancel.check()?;
        self.fatal.lock().take().map_or(Ok(()), Err)
    }
}

/// Why one path was not restored.
#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error(transparent)]
    Repository(#[from] larder_repo::Error),
    #[error(transparent)]
    Target(#[from] std::io::Error),
}
