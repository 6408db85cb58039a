//! Comparing a restored tree with its source, without any of larder's code.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

const BLOCK_BYTES: usize = 1 << 18;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Times {
    Compare,
    Ignore,
}

/// Fails at the first difference below the two folders in names, types, modes, contents, link targets or, to the
/// nanosecond, modification times.
pub(super) fn ensure_same(source: &Path, restored: &Path, times: Times) -> Result<()> {
    let mut comparison = Comparison { times, blocks: [vec![0; BLOCK_BYTES], vec![0; BLOCK_BYTES]] };
    comparison.folders(source, restored)
}

struct Comparison {
    times: Times,
    blocks: [Vec<u8>; 2],
}

impl Comparison {
    fn folders(&mut self, source: &Path, restored: &Path) -> Result<()> {
        let (expected, found) = (sorted_names(source)?, sorted_names(restored)?);
        if let Some(extra) = found.iter().find(|name| expected.binary_search(name).is_err()) {
            bail!("{} is not in the source", restored.join(extra).display());
        }
        expected.iter().try_for_each(|name| self.entries(&source.join(name), &restored.join(name)))
    }

    fn entries(&mut self, source: &Path, restored: &Path) -> Result<()> {
        let path = restored.display();
        let expected = fs::symlink_metadata(source)?;
        let found = fs::symlink_metadata(restored).with_context(|| format!("{path} is missing"))?;
        ensure!(
            found.mode() == expected.mode(),
            "{path} has mode {:o}, not {:o}",
            found.mode(),
            expected.mode()
        );

        if expected.is_dir() {
            self.folders(source, restored)?;
        } else if expected.is_symlink() {
            ensure!(
                fs::read_link(restored)? == fs::read_link(source)?,
                "{path} has another target"
            );
        } else {
            ensure!(
                found.len() == expected.len(),
                "{path} has {} bytes, not {}",
                found.len(),
                expected.len()
            );
            ensure!(self.same_contents(source, restored)?, "{path} has other contents");
        }
        let same_time = found.modified()? == expected.modified()?;
        ensure!(same_time || self.times == Times::Ignore, "{path} has another modification time");
        Ok(())
    }

    /// The files must be equally long.
    fn same_contents(&mut self, source: &Path, restored: &Path) -> Result<bool> {
        let (mut source, mut restored) = (File::open(source)?, File::open(restored)?);
        let [expected, found] = &mut self.blocks;
        loop {
            let length = source.read(expected)?;
            restored.read_exact(&mut found[..length])?;
            if length == 0 || expected[..length] != found[..length] {
                return Ok(length == 0);
            }
        }
    }
}

fn sorted_names(folder: &Path) -> Result<Vec<OsString>> {
    let entries =
        fs::read_dir(folder).with_context(|| format!("cannot list {}", folder.display()))?;
    let mut names = entries.map(|entry| Ok(entry?.file_name())).collect::<Result<Vec<_>>>()?;
    names.sort_unstable();
    Ok(names)
}

#[cfg(test)]
mod tests {
    use std::fs::Permissions;
    use std::io;
    use std::os::unix::fs::{FileExt, PermissionsExt, symlink};
    use std::time::{Duration, UNIX_EPOCH};

    use tempfile::TempDir;

    use super::*;

    fn tree() -> TempDir {
        let root = TempDir::new().unwrap();
        fs::create_dir(root.path().join("sub")).unwrap();
        fs::write(root.path().join("sub/file"), vec![7; BLOCK_BYTES + 2]).unwrap();
        symlink("nowhere", root.path().join("sub/link")).unwrap();
        root
    }

    /// What the comparison says once `damage` has been done to the folder `sub` of a copy.
    fn verdict(damage: impl FnOnce(&Path) -> io::Result<()>) -> String {
        let (source, restored) = (tree(), tree());
        damage(&restored.path().join("sub")).unwrap();
        ensure_same(source.path(), restored.path(), Times::Ignore)
            .map_or_else(|e| e.to_string(), |()| "same".into())
    }

    fn open(sub: &Path) -> File {
        File::options().write(true).open(sub.join("file")).unwrap()
    }

    #[test]
    fn equal_trees_are_the_same() {
        assert_eq!(verdict(|_| Ok(())), "same");
    }

    #[test]
    fn missing_and_extra_entries_are_named() {
        assert!(verdict(|sub| fs::remove_file(sub.join("file"))).ends_with("sub/file is missing"));
        assert!(
            verdict(|sub| fs::write(sub.join("new"), "")).ends_with("sub/new is not in the source")
        );
    }

    #[test]
    fn contents_are_compared_to_the_last_byte() {
        let last = BLOCK_BYTES as u64 + 1;
        assert!(verdict(|sub| open(sub).write_all_at(&[8], last)).ends_with("other contents"));
        assert!(verdict(|sub| open(sub).write_all_at(&[7], last + 1)).contains("bytes, not"));
    }

    #[test]
    fn modes_and_link_targets_are_compared() {
        assert!(
            verdict(|sub| open(sub).set_permissions(Permissions::from_mode(0o700)))
                .contains("has mode 100700")
        );
        let relink = |sub: &Path| {
            fs::remove_file(sub.join("link")).and_then(|()| symlink("file", sub.join("link")))
        };
        assert!(verdict(relink).ends_with("another target"));
    }

    #[test]
    fn times_are_compared_on_request() {
        let (source, restored) = (TempDir::new().unwrap(), TempDir::new().unwrap());
        let stamp = |root: &TempDir, millis| {
            let file = File::create(root.path().join("file")).unwrap();
            file.set_modified(UNIX_EPOCH + Duration::from_millis(millis)).unwrap();
        };
        stamp(&source, 1);
        stamp(&restored, 1);
        assert!(ensure_same(source.path(), restored.path(), Times::Compare).is_ok());
        stamp(&restored, 2);
        assert!(ensure_same(source.path(), restored.path(), Times::Compare).is_err());
    }
}
