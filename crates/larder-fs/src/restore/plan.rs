//! Walks the snapshot beside the target, and decides what to do with each entry.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use larder_chunk::ChunkId;
use larder_repo::Change;
use larder_snapshot::{Content, Entry, Piece, Pieces, Step, Walk};
use rustix::fs::{FileType, OFlags};

use super::file::{PendingFile, Slot, has_content, make_special};
use super::level::{Level, stands_for};
use super::metadata::{Handle, Wanted};
use super::window::{Closing, Original, Windows};
use super::{Failure, Overwrite, Run, remove, target};
use crate::Result;
use crate::folder::{Folder, FolderStack, Names, open_folder, open_quietly};
use crate::hard_link::LinkKey;
use crate::owners::Owners;
use crate::status::Status;

pub(super) struct Planner<'a> {
    run: &'a Arc<Run>,
    windows: Windows,
    owners: Owners,
    /// From the target down. Only the first `opened` are on disk yet, and so in `folders`: a folder
    /// is made when something in it is selected.
    levels: Vec<Level>,
    opened: usize,
    folders: FolderStack,
    originals: HashMap<LinkKey, Original>,
}

impl<'a> Planner<'a> {
    pub(super) fn new(run: &'a Arc<Run>, target: Option<Folder>) -> Self {
        let mut folders = FolderStack::default();
        folders.push(target.clone());
        let (windows, levels) = (Windows::new(run, target), vec![Level::default()]);
        Self {
            run,
            windows,
            owners: Owners::default(),
            levels,
            opened: 1,
            folders,
            originals: HashMap::new(),
        }
    }

    /// `top` is the entry that was asked for, or `None` for the snapshot's root.
    pub(super) fn restore(mut self, root: ChunkId, top: Option<Entry>) -> Result<()> {
        let target = self.folders.top().cloned();
        let is_empty = target
            .as_ref()
            .is_none_or(|target| Names::read(target).is_ok_and(|names| names.peek().is_none()));
        if let Some(target) = &target {
            self.levels[0]
                .adopt(target, self.run)
                .map_err(crate::Error::io("read", b"the target"))?;
            self.levels[0].was_there = !is_empty;
        }
        match top {
            Some(file) if file.folder().is_none() => {
                self.visit_leaf([b"/", &file.name[..]].concat(), file)?
            }
            top => {
                let listing = top.as_ref().and_then(Entry::folder).unwrap_or(root);
                let takes_metadata = |top: &Entry| {
                    target
                        .as_ref()
                        .is_some_and(|target| stands_for(target, top, is_empty, self.run))
                };
                self.levels[0].wanted =
                    top.filter(takes_metadata).map(|top| self.wanted(Vec::new(), top, true));
                self.walk(Walk::new(&self.run.catalog, listing, b""))?;
            }
        }
        self.leave()?;
        self.windows.finish()
    }

    fn walk(&mut self, mut walk: Walk) -> Result<()> {
        while let Some(step) = walk.next() {
            self.run.check()?;
            let path = walk.path().to_vec();
            match step {
                Step::Entry(entry) => {
                    self.level().pass_to(&entry.name);
                    if entry.folder().is_none() {
                        self.visit_leaf(path, entry)?;
                    } else if !self.enter(path, entry) {
                        walk.skip_folder();
                    }
                }
                Step::Leave => self.leave()?,
                Step::Unreadable(error) => {
                    self.level().is_incomplete = true;
                    self.run.fail(&path, error);
                }
            }
        }
        Ok(())
    }

    fn level(&mut self) -> &mut Level {
        self.levels.last_mut().expect("the target is left last")
    }

    fn wanted(&mut self, path: Vec<u8>, entry: Entry, may_have_strays: bool) -> Wanted {
        let recorded = &entry.attributes;
        let owner = if self.run.options.numeric_ids {
            (recorded.uid, recorded.gid)
        } else {
            self.owners.numbers(recorded)
        };
        Wanted { entry, path, owner, may_have_strays }
    }

    /// False if nothing below it can be selected.
    fn enter(&mut self, path: Vec<u8>, entry: Entry) -> bool {
        let is_included = self.run.is_included(&path, true);
        if self.run.is_excluded(&path, true)
            || !(is_included || self.run.options.include.may_match_below(&path))
        {
            return false;
        }
        let is_there = |folder: &Folder| {
            Status::at(folder, &entry.name).is_ok_and(|status| status.is_folder())
        };
        let may_have_surplus = self.run.options.delete
            && self.opened == self.levels.len()
            && self.folders.top().is_some_and(is_there);
        let wanted = self.wanted(path.clone(), entry, false);
        self.levels.push(Level { path, wanted: Some(wanted), ..Level::default() });
        if is_included || may_have_surplus {
            self.open_levels();
        }
        true
    }

    /// Puts the folders down to the current one on disk. False if one of them cannot be.
    fn open_levels(&mut self) -> bool {
        for depth in self.opened..self.levels.len() {
            let (above, below) = self.levels.split_at_mut(depth);
            let (parent, level) = (&above[depth - 1], &mut below[0]);
            let opened = if parent.is_blocked {
                Ok(None)
            } else {
                level.open(parent, self.folders.top(), self.run)
            };
            level.is_blocked = parent.is_blocked || opened.is_err();
            self.run.summary.lock().folders += u64::from(!level.is_blocked);
            self.folders.push(
                opened.map_err(|error| self.run.fail(&level.path, error)).unwrap_or_default(),
            );
        }
        self.opened = self.levels.len();
        !self.level().is_blocked
    }

    fn leave(&mut self) -> Result<()> {
        let Some(mut level) = self.levels.pop() else { return Ok(()) };
        if self.opened <= self.levels.len() {
            return Ok(());
        }
        self.opened -= 1;
        let Some(folder) = self.folders.pop() else { return Ok(()) };
        level.surplus.extend(&mut level.unmatched);
        let surplus = if level.is_incomplete { Vec::new() } else { level.surplus };
        let wanted = level.wanted.filter(|_| !self.run.options.dry_run);
        self.windows.add_closing(Closing::Folder { folder, path: level.path, wanted, surplus })
    }

    fn visit_leaf(&mut self, path: Vec<u8>, entry: Entry) -> Result<()> {
        if self.run.is_excluded(&path, false)
            || !self.run.is_included(&path, false)
            || !self.open_levels()
        {
            return Ok(());
        }
        let inherits = self.level().passes_on_an_acl;
        let mut wanted = self.wanted(path, entry, inherits);
        let key = LinkKey::of(&wanted.entry);
        let original = key.as_ref().and_then(|key| self.originals.get(key)).cloned();
        let is_needed = match self.clear_way(&mut wanted, original.is_some()) {
            Ok(is_needed) => is_needed,
            Err(failure) => {
                self.run.fail(&wanted.path, failure);
                return Ok(());
            }
        };
        // What `never` keeps may hold anything, so no other name is linked to it.
        let is_original =
            original.is_none() && (is_needed || self.run.options.overwrite != Overwrite::Never);
        let is_whole = key.filter(|_| is_original).map(|key| {
            let first = Original {
                path: wanted.path[..].into(),
                is_whole: Arc::new(AtomicBool::new(!is_needed)),
            };
            Arc::clone(&self.originals.entry(key).or_insert(first).is_whole)
        });
        let bytes = wanted.entry.bytes();
        match (self.folders.require_top().cloned(), original) {
            _ if !is_needed => self.run.done(&wanted.path, Change::Unchanged, 0),
            _ if self.run.options.dry_run => self.run.done(&wanted.path, Change::Restored, bytes),
            (Err(error), _) => self.run.fail(&wanted.path, error),
            (Ok(folder), Some(original)) => {
                return self.windows.add_closing(Closing::Link { folder, wanted, original });
            }
            (Ok(folder), None) => return self.make(wanted, folder, is_whole),
        }
        self.run.catalog.repository().context().observer.advance(bytes);
        Ok(())
    }

    /// Deals with what has the entry's name already, and says whether the entry is to be written.
    fn clear_way(&mut self, wanted: &mut Wanted, is_link: bool) -> Result<bool, Failure> {
        let (level, name) = (&self.levels[self.levels.len() - 1], &wanted.entry.name);
        let Some(folder) = self.folders.top().filter(|_| level.was_there) else { return Ok(true) };
        let Some(there) = target::look(folder, name)? else { return Ok(true) };
        match self.run.options.overwrite {
            Overwrite::Never => Ok(false),
            _ if there.is_folder() => {
                let is_empty = || {
                    Names::read(&*open_folder(folder, name)?).map(|names| names.peek().is_none())
                };
                if (self.run.options.delete || is_empty()?)
                    && remove::remove(folder, &level.path, name, self.run)?
                {
                    return Ok(true);
                }
                Err(io::Error::other(
                    "a folder with contents is in its place; `--delete` would remove that",
                )
                .into())
            }
            Overwrite::IfChanged if !is_link => {
                Ok(!keep_if_same(folder, &there, wanted, self.run)?)
            }
            _ => Ok(true),
        }
    }

    fn make(
        &mut self,
        wanted: Wanted,
        folder: Folder,
        is_whole: Option<Arc<AtomicBool>>,
    ) -> Result<()> {
        if let Some(content) = wanted.entry.content().cloned() {
            let file = PendingFile::new(wanted, folder, !self.level().was_there, is_whole);
            return self.schedule(file, &content);
        }
        match make_special(&wanted, &folder, self.run) {
            Ok(true) => {
                is_whole.iter().for_each(|flag| flag.store(true, Ordering::Release));
                self.run.done(&wanted.path, Change::Restored, 0);
            }
            Ok(false) => self.run.summary.lock().devices_unmade += 1,
            Err(error) => self.run.fail(&wanted.path, error),
        }
        Ok(())
    }

    fn schedule(&mut self, file: Arc<PendingFile>, content: &Content) -> Result<()> {
        let (mut offset, mut chunks) = (0, 0);
        for piece in Pieces::new(&self.run.catalog, content) {
            match piece {
                Ok(Piece::Chunk { id, bytes, .. }) => {
                    // A file of one chunk is opened and closed in one step.
                    chunks += 1;
                    if chunks == 2 {
                        self.windows.count_descriptor();
                    }
                    self.windows.add_chunk(id, Slot { file: Arc::clone(&file), offset, bytes })?;
                    offset += u64::from(bytes);
                }
                Ok(Piece::Hole { bytes }) => {
                    file.has_holes.store(true, Ordering::Relaxed);
                    self.run.catalog.repository().context().observer.advance(bytes);
                    offset += bytes;
                }
                Err(error) => {
                    file.fail(error, self.run);
                    break;
                }
            }
        }
        file.release(self.run);
        Ok(())
    }
}

/// Keeps a file that seems to have the right contents, and puts its metadata right.
fn keep_if_same(
    folder: &Folder,
    there: &Status,
    wanted: &mut Wanted,
    run: &Run,
) -> Result<bool, Failure> {
    let Some(content) = wanted.entry.content() else { return Ok(false) };
    let is_as_wanted =
        (there.mode, (there.uid, there.gid)) == (wanted.entry.attributes.mode, wanted.owner);
    // Its other names may lie outside the target, where nothing may change.
    let is_shared_wrongly =
        there.has_other_names && (wanted.entry.stamp.link_device.is_none() || !is_as_wanted);
    if (there.kind, there.bytes, there.modified)
        != (FileType::RegularFile, content.bytes(), wanted.entry.modified)
        || is_shared_wrongly
    {
        return Ok(false);
    }
    let Ok(file) = open_quietly(folder, &wanted.entry.name, OFlags::NOFOLLOW | OFlags::NONBLOCK)
        .map(File::from)
    else {
        return Ok(false);
    };
    if run.options.verify && !has_content(&file, content, &run.catalog)? {
        return Ok(false);
    }
    if !run.options.dry_run && !there.has_other_names {
        wanted.may_have_strays = true;
        wanted.apply(Handle::Open(file.as_fd()), run);
    }
    Ok(true)
}
