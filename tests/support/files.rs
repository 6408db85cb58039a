//! Making trees of files, and comparing them.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, File, FileTimes};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use fastrand::Rng;
pub(crate) use larder_repo::testing::{random_bytes, text_bytes};

/// The regular files, sorted.
pub(crate) fn below(folder: &Path) -> Vec<PathBuf> {
    let entries = walkdir::WalkDir::new(folder).into_iter().map(Result::unwrap);
    let mut files: Vec<_> = entries
        .filter(|entry| entry.file_type().is_file())
        .map(|entry| entry.into_path())
        .collect();
    files.sort();
    files
}

/// All that a restore has to get right about each path.
pub(crate) fn describe(root: &Path) -> BTreeMap<PathBuf, String> {
    let describe = |entry: walkdir::DirEntry| {
        let (path, found) = (entry.path(), entry.path().symlink_metadata().unwrap());
        let contents = found.is_file().then(|| larder_store::FileId::of(&fs::read(path).unwrap()));
        let facts = (found.mode(), found.uid(), found.gid(), found.mtime(), found.mtime_nsec());
        let text = format!("{facts:?} {contents:?} {:?}", fs::read_link(path).ok());
        (path.strip_prefix(root).unwrap().to_owned(), text)
    };
    walkdir::WalkDir::new(root).into_iter().map(Result::unwrap).map(describe).collect()
}

#[track_caller]
pub(crate) fn assert_same(expected: &Path, found: &Path) {
    let (expected, found) = (describe(expected), describe(found));
    for path in expected.keys().chain(found.keys()) {
        assert_eq!(expected.get(path), found.get(path), "at {path:?}");
    }
}

/// Fills `folder` with files, folders and links of odd names, sizes, modes and times.
pub(crate) fn generate(folder: &Path, rng: &mut Rng, depth: usize) {
    for _ in 0..rng.usize(1..9) {
        let mut name: Vec<u8> = (0..rng.usize(1..40)).map(|_| rng.u8(1..)).collect();
        name.retain(|byte| *byte != b'/');
        let path = folder.join(OsString::from_vec([&name[..], b"_"].concat()));
        let kind = rng.usize(..10);
        if path.symlink_metadata().is_ok() {
            continue;
        } else if kind == 0 {
            std::os::unix::fs::symlink(OsString::from_vec([b"../", &name[..]].concat()), path)
                .unwrap();
            continue;
        } else if kind < 4 && depth > 0 {
            fs::create_dir(&path).unwrap();
            generate(&path, rng, depth - 1);
        } else {
            let len = rng.choice([0, 1, 100, 5000, 65_536, 300_000]).unwrap();
            let fill = if rng.bool() { random_bytes } else { text_bytes };
            fs::write(&path, fill(rng.u64(..4), len)).unwrap();
        }
        let time = SystemTime::UNIX_EPOCH
            + Duration::new(rng.u64(..4_000_000_000), rng.u32(..1_000_000_000));
        File::open(&path).unwrap().set_times(FileTimes::new().set_modified(time)).unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(rng.u32(..0o10000) | 0o500)).unwrap();
    }
}
