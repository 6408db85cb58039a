//! The ways of leaving files out.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use ignore::gitignore::{Gitignore, GitignoreBuilder};
use rustix::fs::OFlags;

use crate::folder::{Folder, Names, open_quietly};
use crate::{Patterns, typed};

const IGNORE_FILE: &[u8] = b".larderignore";
const MAX_IGNORE_FILE_BYTES: u64 = 4 << 20;

/// None of these apply to a source itself, only to what is found in one.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Excludes {
    pub patterns: Patterns,
    pub markers: Vec<Marker>,
    pub larger_than_bytes: Option<u64>,
    /// Mount points are saved as empty folders.
    pub one_file_system: bool,
}

/// A file that leaves out everything else in its folder.
#[derive(Clone, Debug)]
pub struct Marker {
    pub name: Vec<u8>,
    /// What it has to begin with.
    pub header: Vec<u8>,
}

impl Marker {
    /// From the Cache Directory Tagging Specification.
    pub fn cache_tag() -> Self {
        Self {
            name: b"CACHEDIR.TAG".to_vec(),
            header: b"Signature: 8a477f597d28d172789f06886806bc55".to_vec(),
        }
    }

    pub(super) fn is_in(&self, folder: &Folder, names: &Names) -> bool {
        let begins_right = || {
            read_start(folder, &self.name, self.header.len() as u64)
                .is_ok_and(|start| start == self.header)
        };
        names.contains(&self.name) && (self.header.is_empty() || begins_right())
    }
}

fn read_start(folder: &Folder, name: &[u8], limit_bytes: u64) -> io::Result<Vec<u8>> {
    let file = File::from(open_quietly(folder, name, OFlags::NONBLOCK | OFlags::NOFOLLOW)?);
    let mut bytes = Vec::new();
    if file.metadata()?.is_file() {
        file.take(limit_bytes).read_to_end(&mut bytes)?;
    }
    Ok(bytes)
}

/// The rules of the `.larderignore` files from a source down to the current folder.
#[derive(Default)]
pub(super) struct IgnoreFiles {
    /// Each with the length of its folder's path.
    rules: Vec<(Gitignore, usize)>,
}

impl IgnoreFiles {
    /// `path` is the folder's, without a final slash.
    pub(super) fn enter(&mut self, folder: &Folder, names: &Names, path: &[u8]) -> io::Result<()> {
        if names.contains(IGNORE_FILE) {
            let mut builder = GitignoreBuilder::new(".");
            for line in typed::lines(&read_start(folder, IGNORE_FILE, MAX_IGNORE_FILE_BYTES)?)
                .map_err(io::Error::other)?
            {
                builder
                    .add_line(None, &String::from_utf8_lossy(&line))
                    .map_err(io::Error::other)?;
            }
            self.rules.push((builder.build().map_err(io::Error::other)?, path.len()));
        }
        Ok(())
    }

    pub(super) fn leave(&mut self, path: &[u8]) {
        self.rules.pop_if(|(_, len)| *len == path.len());
    }

    /// As in git, the nearest file that says anything decides.
    pub(super) fn ignores(&self, path: &[u8], is_folder: bool) -> bool {
        let verdicts = self.rules.iter().rev().map(|(rules, len)| {
            rules.matched(Path::new(OsStr::from_bytes(&path[len + 1..])), is_folder)
        });
        verdicts
            .into_iter()
            .find(|verdict| !verdict.is_none())
            .is_some_and(|verdict| verdict.is_ignore())
    }
}
