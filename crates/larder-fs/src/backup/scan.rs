//! Walks the sources in order, beside the parent snapshot, and decides what has to be read.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use larder_chunk::ChunkId;
use larder_repo::{Catalog, Writer};
use larder_snapshot::{Entry, EntryKind, Kin, Listing, MAX_DEPTH, Needs, Newcomer, Snapshot};
use rustix::fs::{CWD, FileType, Mode, OFlags};

use super::BackupOptions;
use super::exclude::IgnoreFiles;
use super::item::{Item, Task, Unread};
use super::source::{Source, SourceTree};
use crate::folder::{Folder, FolderStack, Names, open_folder};
use crate::status::{Identity, Status, identities};
use crate::xattr::Holder;
use crate::{Error, Result};

pub(super) struct Scanner<'a> {
    catalog: Catalog,
    options: &'a BackupOptions,
    left_out: Vec<Identity>,
    previous_root: Option<ChunkId>,
    kin: Option<Kin>,
    levels: Vec<Level<'a>>,
    folders: FolderStack,
    ignore_files: IgnoreFiles,
    ready: VecDeque<Task>,
}

/// A folder that is being walked.
struct Level<'a> {
    /// Without a final slash, so empty for the root.
    path: Vec<u8>,
    /// `None` for the root, which has no entry.
    item: Option<Item>,
    names: Names,
    previous: Previous,
    listing: Option<Listing>,
    sources: Option<&'a SourceTree>,
    /// `None` for a folder that only leads to sources.
    scope: Option<Scope>,
}

#[derive(Clone, Copy)]
struct Previous {
    root: Option<ChunkId>,
    /// False for a relative's listing, which is good for deltas and proves nothing unchanged.
    is_same_path: bool,
}

/// The source that a walk is within.
#[derive(Clone, Copy)]
struct Scope {
    depth: usize,
    device: u64,
}

/// A name on disk, and what is there.
struct Found {
    folder: Folder,
    name: Vec<u8>,
    status: Status,
}

impl<'a> Scanner<'a> {
    pub(super) fn new(
        catalog: &Catalog,
        sources: &'a SourceTree,
        parent: Option<&Snapshot>,
        options: &'a BackupOptions,
    ) -> Result<Self> {
        let previous_root = parent.map(|parent| parent.record.root);
        let mut scanner = Self {
            catalog: catalog.clone(),
            options,
            left_out: identities(&options.leave_out),
            previous_root,
            kin: previous_root.map(|root| Kin::new(catalog, root)),
            levels: Vec::new(),
            folders: FolderStack::default(),
            ignore_files: IgnoreFiles::default(),
            ready: VecDeque::new(),
        };
        let found = sources
            .source
            .as_ref()
            .map(|source| locate(source, true))
            .transpose()
            .map_err(Error::io("read", b"/"))?;
        let previous = Previous { root: previous_root, is_same_path: true };
        scanner.enter(Vec::new(), None, found, previous, Some(sources))?;
        Ok(scanner)
    }

    pub(super) fn previous_root(&self) -> Option<ChunkId> {
        self.previous_root
    }

    pub(super) fn next(&mut self, writer: &mut Writer) -> Result<Option<Task>> {
        while self.ready.is_empty() {
            let Some(level) = self.levels.last_mut() else { break };
            match level.names.next() {
                Some(name) => self.visit(writer, name)?,
                None => self.leave(),
            }
        }
        Ok(self.ready.pop_front())
    }

    fn level(&mut self) -> &mut Level<'a> {
        self.levels.last_mut().expect("names come from a level")
    }

    fn visit(&mut self, writer: &mut Writer, name: Vec<u8>) -> Result<()> {
        let level = self.level();
        let (path, scope) = ([&level.path[..], b"/", &name].concat(), level.scope);
        let sources = level.sources.and_then(|sources| sources.below.get(&name));
        let leads_on = sources.is_some_and(|sources| !sources.below.is_empty());
        let source = sources.and_then(|sources| sources.source.as_ref());
        let found = match (source, scope) {
            (Some(source), _) => locate(source, leads_on || self.options.read_special).map(Some),
            (None, Some(scope)) => self.find(&path, &name, scope),
            (None, None) => Ok(None),
        };
        let found = found.unwrap_or_else(|error| {
            self.ready.extend(Task::unless_vanished(path.clone(), source.is_some(), error));
            None
        });
        // The way to a source is saved even if it is excluded, or is a symlink.
        let found = found.filter(|found| !leads_on || found.status.is_folder());
        let Some(status) =
            found.as_ref().map(|found| found.status).or_else(|| leads_on.then(|| waypoint(&path)))
        else {
            return Ok(());
        };
        let (old, is_same_path) = (self.old_entry(&name)?, self.level().previous.is_same_path);
        let relative = old.as_ref().map(|old| old.kind.clone());
        let item = Item {
            path,
            status,
            xattrs: Vec::new(),
            previous: old.filter(|_| is_same_path),
            is_source: source.is_some(),
        };
        match found {
            Some(found) if !status.is_folder() => self.visit_leaf(writer, item, found, relative),
            found => {
                let relative =
                    if found.is_some() { self.relative(&item, relative)? } else { relative };
                let root = relative.and_then(|kind| kind.folder());
                let previous = Previous { root, is_same_path: item.previous.is_some() };
                self.ready.push_back(Task::Enter(root));
                self.enter(item.path.clone(), Some(item), found, previous, sources)
            }
        }
    }

    /// `None` if it is excluded.
    fn find(&self, path: &[u8], name: &[u8], scope: Scope) -> io::Result<Option<Found>> {
        let excludes = &self.options.excludes;
        let is_excluded = |is_folder| {
            excludes.patterns.matches_from(scope.depth + 1, path, is_folder)
                || self.ignore_files.ignores(path, is_folder)
        };
        let folder = self.folders.require_top()?;
        let status = match Status::at(folder, name) {
            Err(_) if is_excluded(true) => return Ok(None),
            status => status?,
        };
        let is_too_large = status.kind == FileType::RegularFile
            && excludes.larger_than_bytes.is_some_and(|limit| status.bytes > limit);
        let is_wanted = !(is_too_large
            || self.left_out.contains(&status.identity)
            || is_excluded(status.is_folder()));
        Ok(is_wanted.then(|| Found { folder: Arc::clone(folder), name: name.to_vec(), status }))
    }

    fn old_entry(&mut self, name: &[u8]) -> Result<Option<Entry>> {
        while let Some(listing) = &mut self.level().listing {
            match listing.seek(name) {
                Err(error) if error.is_damage() => self.catalog.repository().warn(format_args!(
                    "a part of the previous snapshot cannot be read, so its files are read again: {error}"
                )),
                entry => return Ok(entry?),
            }
        }
        Ok(None)
    }

    fn relative(&mut self, item: &Item, in_place: Option<EntryKind>) -> Result<Option<EntryKind>> {
        let new = Newcomer {
            name: item.path.rsplit(|byte| *byte == b'/').next().unwrap_or_default(),
            is_folder: item.status.is_folder(),
            inode: item.status.identity.1,
            bytes: (item.status.kind == FileType::RegularFile).then_some(item.status.bytes),
            folder: self.level().previous.root,
        };
        let wants_deltas = self.options.write.delta != larder_repo::DeltaMode::Never;
        match &mut self.kin {
            Some(kin) if in_place.is_none() && wants_deltas => Ok(kin.find(&new)?),
            _ => Ok(in_place),
        }
    }

    fn visit_leaf(
        &mut self,
        writer: &mut Writer,
        mut item: Item,
        found: Found,
        relative: Option<EntryKind>,
    ) -> Result<()> {
        let Found { folder, name, status } = found;
        let is_read = match status.kind {
            FileType::RegularFile => true,
            FileType::BlockDevice => self.options.read_special,
            FileType::Fifo | FileType::CharacterDevice => {
                self.options.read_special && item.is_source
            }
            _ => false,
        };
        let task = if !is_read {
            let described = describe(&folder, &name, &status).and_then(|kind| {
                item.xattrs = Holder::named(folder.as_fd(), &name).read()?;
                Ok(kind)
            });
            match described {
                Ok(kind) => Some(Task::Other(item, kind)),
                Err(error) => Task::unless_vanished(item.path, item.is_source, error),
            }
        } else if !self.options.force && is_unchanged(writer, &item)? {
            Some(Task::Unchanged(item))
        } else {
            let relative = self.relative(&item, relative)?;
            let relative = relative.and_then(|kind| kind.content().cloned());
            Some(Task::Unread(Unread { item, folder, name_on_disk: name, relative }))
        };
        self.ready.extend(task);
        Ok(())
    }

    /// Without `found`, only the sources below are visited.
    fn enter(
        &mut self,
        path: Vec<u8>,
        item: Option<Item>,
        found: Option<Found>,
        previous: Previous,
        sources: Option<&'a SourceTree>,
    ) -> Result<()> {
        let is_source = sources.is_some_and(|sources| sources.source.is_some());
        let scope = found.as_ref().and_then(|found| match is_source {
            true => Some(Scope { depth: self.levels.len(), device: found.status.identity.0 }),
            false => self.level().scope,
        });
        let listing = previous.root.map(|root| Listing::new(&self.catalog, root));
        let mut level =
            Level { path, item, names: Names::default(), previous, listing, sources, scope };
        let is_within = |found: &Found| {
            !self.options.excludes.one_file_system
                || scope.is_some_and(|scope| scope.device == found.status.identity.0)
        };
        let folder =
            match found.filter(is_within).map(|found| self.open(&found, &mut level)).transpose() {
                Ok(folder) => folder,
                Err(error) => {
                    level.item.iter_mut().for_each(|item| item.is_source = false);
                    self.ready.extend(Task::unless_vanished(level.path.clone(), is_source, error));
                    None
                }
            };
        if folder.is_none() {
            level.scope = None;
        } else if is_source
            && level.names.peek().is_none()
            && previous.is_same_path
            && !self.options.allow_empty
        {
            let had_entries =
                |listing: &mut Listing| listing.peek().is_ok_and(|first| first.is_some());
            if level.listing.as_mut().is_some_and(had_entries) {
                return Err(Error::EmptySource(level.path));
            }
        }
        level
            .names
            .merge(sources.into_iter().flat_map(|sources| sources.below.keys().map(Vec::as_slice)));
        self.folders.push(folder);
        self.levels.push(level);
        Ok(())
    }

    fn open(&mut self, found: &Found, level: &mut Level) -> io::Result<Folder> {
        if self.levels.len() >= MAX_DEPTH {
            return Err(io::Error::other(format!("folders nest more than {MAX_DEPTH} deep")));
        }
        let folder = open_folder(&found.folder, &found.name)?;
        if let Some(item) = &mut level.item {
            item.xattrs = Holder::Open(folder.as_fd()).read()?;
        }
        let names = Names::read(&folder)?;
        if let Some(marker) =
            self.options.excludes.markers.iter().find(|marker| marker.is_in(&folder, &names))
        {
            level.names.merge([&marker.name[..]].into_iter());
            return Ok(folder);
        }
        if let Err(error) = self.ignore_files.enter(&folder, &names, &level.path) {
            let error = io::Error::other(format!("its rules are not applied: {error}"));
            self.ready
                .push_back(Task::Failed([&level.path[..], b"/.larderignore"].concat(), error));
        }
        level.names = names;
        Ok(folder)
    }

    fn leave(&mut self) {
        self.folders.pop();
        if let Some(level) = self.levels.pop() {
            self.ignore_files.leave(&level.path);
            self.ready.extend(level.item.map(Task::Leave));
        }
    }
}

fn locate(source: &Source, follow: bool) -> io::Result<Found> {
    let path = if follow || source.follows_link {
        source.on_disk.canonicalize()?
    } else {
        source.on_disk.clone()
    };
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let folder =
        Arc::new(rustix::fs::openat(CWD, path.parent().unwrap_or(&path), flags, Mode::empty())?);
    let name = path.file_name().map_or(&b"."[..], OsStr::as_bytes).to_vec();
    Ok(Found { status: Status::at(&folder, &name)?, folder, name })
}

/// A folder above a source. With `--as-path`, there may be none on disk.
fn waypoint(path: &[u8]) -> Status {
    let on_disk = rustix::fs::stat(Path::new(OsStr::from_bytes(path))).map(Status::from);
    on_disk
        .ok()
        .filter(Status::is_folder)
        .unwrap_or_else(|| Status::invented(FileType::Directory, 0o755))
}

fn describe(folder: &Folder, name: &[u8], status: &Status) -> io::Result<EntryKind> {
    let (major, minor) =
        (rustix::fs::major(status.device_number), rustix::fs::minor(status.device_number));
    Ok(match status.kind {
        FileType::Symlink => {
            EntryKind::Symlink(rustix::fs::readlinkat(folder, name, Vec::new())?.into_bytes())
        }
        FileType::Fifo => EntryKind::Fifo,
        FileType::Socket => EntryKind::Socket,
        FileType::CharacterDevice => EntryKind::CharDevice { major, minor },
        FileType::BlockDevice => EntryKind::BlockDevice { major, minor },
        _ => return Err(io::Error::other("it is of an unknown type")),
    })
}

fn is_unchanged(writer: &mut Writer, Item { status, previous, .. }: &Item) -> Result<bool> {
    let Some((old, content)) = previous.as_ref().and_then(|old| Some((old, old.content()?))) else {
        return Ok(false);
    };
    let looks_the_same = status.kind == FileType::RegularFile
        && (content.bytes(), old.modified, old.stamp.changed, old.stamp.inode)
            == (status.bytes, status.modified, Some(status.changed), status.identity.1);
    Ok(looks_the_same
        && Needs::of_content(writer.catalog(), content).are_all(|id| writer.holds(&id))?)
}
