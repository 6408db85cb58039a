//! The benchmark's directory.
//!
//! `tools/`, `debs/` and `data/` are kept between runs; delete an entry to have it fetched or made again. `work/` is
//! emptied as each run starts, so that after a failure it still holds the evidence.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags};

use super::files;

pub(crate) struct Home {
    root: PathBuf,
    _lock: File,
}

impl Home {
    pub(super) fn open(dir: &Path) -> Result<Self> {
        fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
        let root = dir.canonicalize()?;
        let lock_path = root.join("larder-bench.lock");
        anyhow::ensure!(
            lock_path.exists() || fs::read_dir(&root)?.next().is_none(),
            "{} holds files that are not the benchmark's\nhint: give --dir a new or empty directory",
            root.display()
        );
        let lock = File::create(lock_path)?;
        lock.try_lock()
            .with_context(|| format!("another benchmark is using {}", root.display()))?;
        for folder in ["tools", "debs", "data"] {
            fs::create_dir_all(root.join(folder))?;
        }
        Ok(Self { root, _lock: lock })
    }

    pub(super) fn tools(&self) -> PathBuf {
        self.root.join("tools")
    }

    pub(super) fn debs(&self) -> PathBuf {
        self.root.join("debs")
    }

    /// The folder `data/NAME`, which `fill` writes the first time. An interrupted attempt is never mistaken for it.
    pub(super) fn data(
        &self,
        name: &str,
        fill: impl FnOnce(&Path) -> Result<()>,
    ) -> Result<PathBuf> {
        let folder = self.root.join("data").join(name);
        if !folder.exists() {
            eprintln!("preparing {name}");
            let partial = folder.with_file_name(format!("{name}.partial"));
            files::empty_folder(&partial)?;
            fill(&partial).with_context(|| format!("cannot prepare {name}"))?;
            files::evict(&partial)?;
            fs::rename(&partial, &folder)?;
        }
        Ok(folder)
    }

    pub(super) fn empty_work(&self) -> Result<PathBuf> {
        let work = self.root.join("work");
        files::empty_folder(&work)?;
        spread_subfolders(&File::open(&work)?);
        Ok(work)
    }
}

/// Has ext4 put each new subfolder in a block group of its own (`chattr +T`); other file systems decline.
///
/// Without a journal, ext4 steps over every recently deleted inode of a group whenever it creates a file there. A restore
/// into the place of the previous one would mostly measure that.
fn spread_subfolders(folder: &File) {
    let _ = ioctl_getflags(folder).and_then(|flags| ioctl_setflags(folder, flags | IFlags::TOPDIR));
}
