//! Removing what the snapshot lacks.

use std::io;
use std::sync::Arc;

use larder_repo::Change;
use rustix::fs::{AtFlags, unlinkat};

use super::{Run, target};
use crate::folder::{Folder, FolderStack, Names, open_folder};
use crate::status::Status;

struct Level {
    name: Vec<u8>,
    names: Names,
    keeps_something: bool,
}

/// Removes `name` from `folder`, whose path is `above`, with all below it that the patterns select.
/// It stays on one file system, and out of protected folders. Says whether all of it went.
pub(super) fn remove(folder: &Folder, above: &[u8], name: &[u8], run: &Run) -> io::Result<bool> {
    let device = Status::of(folder)?.identity.0;
    let unlink = |folders: &FolderStack, name: &[u8], path: &[u8], flags| {
        if !run.options.dry_run {
            unlinkat(folders.require_top()?, name, flags)?;
        }
        run.done(path, Change::Deleted, 0);
        Ok::<_, io::Error>(())
    };
    let (mut folders, mut path, mut outer) = (FolderStack::default(), above.to_vec(), Vec::new());
    let mut level = Level { name: Vec::new(), names: Names::default(), keeps_something: false };
    level.names.merge([name].into_iter());
    folders.push(Some(Arc::clone(folder)));
    loop {
        let Some(name) = level.names.next() else {
            let Some(parent) = outer.pop() else { return Ok(!level.keeps_something) };
            let left = std::mem::replace(&mut level, parent);
            folders.pop();
            if left.keeps_something || !run.is_included(&path, true) {
                level.keeps_something = true;
            } else {
                unlink(&folders, &left.name, &path, AtFlags::REMOVEDIR)?;
            }
            path.truncate(path.len() - left.name.len() - 1);
            continue;
        };
        let (top, its_path) = (folders.require_top()?, [&path[..], b"/", &name].concat());
        let Some(status) = target::look(top, &name)? else { continue };
        let is_off_limits = run.protected.contains(&status.identity)
            || status.is_folder() && status.identity.0 != device;
        let is_selected = run.is_included(&its_path, status.is_folder());
        if is_off_limits || run.is_excluded(&its_path, status.is_folder()) {
            level.keeps_something = true;
        } else if status.is_folder()
            && (is_selected || run.options.include.may_match_below(&its_path))
        {
            let may_change = is_selected && !run.options.dry_run;
            let opened = if may_change {
                target::reopen_folder(top, &name, &status)
            } else {
                open_folder(top, &name)
            }?;
            let inner = Level { name, names: Names::read(&opened)?, keeps_something: false };
            outer.push(std::mem::replace(&mut level, inner));
            folders.push(Some(opened));
            path = its_path;
        } else if is_selected {
            unlink(&folders, &name, &its_path, AtFlags::empty())?;
        } else {
            level.keeps_something = true;
        }
    }
}
