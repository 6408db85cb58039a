//! The health of the files that are not packs.

use larder_store::{FileId, FileName, Folder};

use crate::catalog::IndexFile;
use crate::keyring::KeyFile;
use crate::open::open_config;
use crate::workers::fan_out;
use crate::{Condition, Inspection, Repository, Result};

impl Repository {
    /// Reads every file but the packs from the store, and returns those that are not whole.
    /// `Healed` means here that all that the file said can still be had.
    pub fn damaged_small_files(&self) -> Result<Vec<(FileName, Condition)>> {
        let mut names = vec![FileName::Config];
        for folder in [Folder::Keys, Folder::Index, Folder::Snapshots, Folder::Locks] {
            names.extend(self.list(folder)?.into_iter().map(|id| folder.file(id)));
        }
        let judge = |name: &FileName| {
            self.context().cancel.check()?;
            let found = self.inspect(*name)?;
            let is_meaningful = |found: &Inspection| self.understands(*name, &found.bytes);
            let true_id = found.as_ref().map(|found| FileId::of(&found.bytes));
            let condition = match (found, *name) {
                (Some(found), _) if found.condition != Condition::Lost && is_meaningful(&found) => {
                    found.condition
                }
                // Each key file has a copy of the settings.
                (_, FileName::Config) => Condition::Healed,
                (None, _) => Condition::Whole,
                (Some(_), _) if *name == self.key_id().file() => Condition::Healed,
                (Some(_), _) => Condition::Lost,
            };
            Ok((*name, condition, true_id))
        };
        let judged: Vec<_> =
            fan_out(self.request_width(), &names, judge).into_iter().collect::<Result<_>>()?;
        let damaged: Vec<_> =
            judged.into_iter().filter(|file| file.1 != Condition::Whole).collect();
        // Bytes that lie under another file's name are not lost.
        let is_misfiled = |name: FileName| {
            damaged.iter().any(|(other, _, true_id)| match (*other, true_id) {
                (FileName::In(folder, _), Some(id)) => *other != name && folder.file(*id) == name,
                _ => false,
            })
        };
        let verdict = |(name, condition, _): &(FileName, Condition, _)| {
            (*name, if is_misfiled(*name) { Condition::Healed } else { *condition })
        };
        Ok(damaged.iter().map(verdict).collect())
    }

    /// Whether `file` is authentic, and of a kind that belongs at `name`.
    pub(crate) fn understands(&self, name: FileName, file: &[u8]) -> bool {
        match name {
            FileName::Config => open_config(file, self.keys()).is_ok(),
            FileName::In(Folder::Keys, _) => {
                KeyFile::parse(file).and_then(|key| key.read_note(self.keys())).is_ok()
            }
            FileName::In(Folder::Index, _) => self
                .open_record(Folder::Index, file)
                .and_then(|(kind, record)| IndexFile::decode(kind, &record))
                .is_ok(),
            FileName::In(folder, _) => self.open_record(folder, file).is_ok(),
        }
    }
}
