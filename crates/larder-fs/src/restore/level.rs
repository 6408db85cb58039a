use std::io;
use std::os::fd::AsFd;

use larder_snapshot::Entry;
use rustix::fs::AtFlags;

use super::metadata::Wanted;
use super::{Overwrite, Run, protected, target};
use crate::folder::{Folder, Names, open_folder};
use crate::status::Status;
use crate::xattr::Holder;

/// A folder of the snapshot that the walk is in.
#[derive(Default)]
pub(super) struct Level {
    pub(super) path: Vec<u8>,
    /// `None` if the folder is to keep its own metadata.
    pub(super) wanted: Option<Wanted>,
    /// Whether it may hold anything already.
    pub(super) was_there: bool,
    pub(super) passes_on_an_acl: bool,
    pub(super) is_blocked: bool,
    /// For `--delete`: the names on disk that the walk has not reached, and those it has passed over.
    pub(super) unmatched: Names,
    pub(super) surplus: Vec<Vec<u8>>,
    /// If a part of the listing is lost, no name is known to be surplus.
    pub(super) is_incomplete: bool,
}

impl Level {
    /// Puts the folder on disk. `None` if a dry run finds that it is not there.
    pub(super) fn open(
        &mut self,
        parent: &Level,
        above: Option<&Folder>,
        run: &Run,
    ) -> io::Result<Option<Folder>> {
        let name = self.path[parent.path.len() + 1..].to_vec();
        let there = above
            .filter(|_| parent.was_there)
            .map(|above| target::look(above, &name))
            .transpose()?
            .flatten();
        let folder = match (above, there) {
            (_, Some(there)) if run.protected.contains(&there.identity) => return Err(protected()),
            (Some(above), Some(there)) if there.is_folder() => {
                let folder = if run.options.dry_run {
                    open_folder(above, &name)
                } else {
                    target::reopen_folder(above, &name, &there)
                }?;
                self.adopt(&folder, run)?;
                Some(folder)
            }
            (_, Some(_)) if run.options.overwrite == Overwrite::Never => {
                return Err(io::Error::other(
                    "something else is in the place of this folder, and is not overwritten",
                ));
            }
            _ if run.options.dry_run => None,
            (None, _) => return Err(io::Error::other("its folder was moved meanwhile")),
            (Some(above), there) => {
                there
                    .map_or(Ok(()), |_| rustix::fs::unlinkat(above, &name[..], AtFlags::empty()))?;
                self.passes_on_an_acl = parent.passes_on_an_acl;
                Some(target::make_folder(above, &name)?)
            }
        };
        self.wanted
            .iter_mut()
            .for_each(|wanted| wanted.may_have_strays = self.was_there || self.passes_on_an_acl);
        Ok(folder)
    }

    /// Takes on a folder that was there before.
    pub(super) fn adopt(&mut self, folder: &Folder, run: &Run) -> io::Result<()> {
        self.was_there = true;
        self.passes_on_an_acl = Holder::Open(folder.as_fd())
            .names()?
            .iter()
            .any(|name| name == b"system.posix_acl_default");
        if run.options.delete {
            self.unmatched = Names::read(folder)?;
        }
        Ok(())
    }

    pub(super) fn pass_to(&mut self, name: &[u8]) {
        while self.unmatched.peek().is_some_and(|next| next <= name) {
            self.surplus.extend(self.unmatched.next().filter(|passed| passed != name));
        }
    }
}

/// Whether the target is to become `top`, mode and all. One that has a life of its own, such as a
/// home folder, is not made over; one that an earlier restore made is, and is opened up for this one.
pub(super) fn stands_for(target: &Folder, top: &Entry, is_empty: bool, run: &Run) -> bool {
    let Ok(status) = Status::of(target) else { return false };
    let is_alike = status.mode == top.attributes.mode
        && (status.uid == top.attributes.uid || status.modified == top.modified);
    let stands_for = is_empty || run.options.delete || is_alike;
    if stands_for && status.mode & 0o700 != 0o700 && !run.options.dry_run {
        let _ = rustix::fs::fchmod(target, (status.mode | 0o700).into());
    }
    stands_for
}
