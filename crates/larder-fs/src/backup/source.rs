//! What is to be saved, and where it goes in the snapshot.

use std::collections::BTreeMap;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use larder_repo::Context;
use larder_snapshot::{Text, components};

#[derive(Clone, Debug)]
pub struct Source {
    /// Absolute, with no `.` or `..` in it.
    pub(super) on_disk: PathBuf,
    recorded: PathBuf,
    /// Whether a symlink here stands for what it points to.
    pub(super) follows_link: bool,
}

/// Symlinks are resolved only where a `..` after them makes it matter.
fn normalise(path: &Path) -> io::Result<PathBuf> {
    let mut normal = PathBuf::new();
    for component in std::path::absolute(path)?.components() {
        if component != Component::ParentDir {
            normal.push(component);
        } else {
            if normal.is_symlink() {
                normal = normal.canonicalize()?;
            }
            normal.pop();
        }
    }
    Ok(normal)
}

impl Source {
    /// A symlink is saved as a link, unless `path` ends with a slash.
    pub fn new(path: &Path) -> io::Result<Self> {
        let bytes = path.as_os_str().as_bytes();
        let on_disk = normalise(path)?;
        Ok(Self {
            recorded: on_disk.clone(),
            on_disk,
            follows_link: bytes.ends_with(b"/") || bytes.ends_with(b"/."),
        })
    }

    /// Saves it under another path, as for the mounted snapshot of a file system.
    pub fn recorded_as(self, path: &Path) -> io::Result<Self> {
        Ok(Self { recorded: normalise(path)?, follows_link: true, ..self })
    }

    /// Its path in the snapshot.
    pub fn path(&self) -> &[u8] {
        self.recorded.as_os_str().as_bytes()
    }
}

/// The sources by the components of their paths. A node without one is only a folder above some.
#[derive(Default)]
pub(super) struct SourceTree {
    pub(super) source: Option<Source>,
    pub(super) below: BTreeMap<Vec<u8>, SourceTree>,
}

impl SourceTree {
    /// Leaves out, reports and counts those that are not there.
    pub(super) fn of(sources: &[Source], context: &Context) -> (Self, u64) {
        let (mut tree, mut missing) = (Self::default(), 0);
        for source in sources {
            let path = &source.on_disk;
            match if source.follows_link { path.metadata() } else { path.symlink_metadata() } {
                Ok(found) if found.is_symlink() && path.is_dir() => context.observer.warn(&format!(
                    "{} is a symlink, so only the link is saved; end it with a slash to save the folder",
                    Text(source.path())
                )),
                Ok(_) => {}
                Err(error) => {
                    context.observer.failed(path.as_os_str().as_bytes(), &error.to_string());
                    missing += 1;
                    continue;
                }
            }
            let node = components(source.path())
                .fold(&mut tree, |node, name| node.below.entry(name.to_vec()).or_default());
            node.source = Some(source.clone());
        }
        (tree, missing)
    }

    pub(super) fn paths(&self) -> Vec<Vec<u8>> {
        let own = self.source.iter().map(|source| source.path().to_vec());
        let mut paths: Vec<_> = own.chain(self.below.values().flat_map(Self::paths)).collect();
        paths.sort();
        paths
    }
}
