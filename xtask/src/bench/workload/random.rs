//! One large file that neither compresses nor repeats.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use fastrand::Rng;

use super::Dataset;
use crate::bench::home::Home;

const FILE_NAME: &str = "random.bin";
const FILE_BYTES: u64 = 1 << 30;
const RANGES_PER_NIGHT: usize = 16;
const RANGE_BYTES: usize = 64 << 10;

pub(super) struct Random {
    folder: PathBuf,
    nights: usize,
}

impl Random {
    pub(super) fn prepare(home: &Home, nights: usize) -> Result<Self> {
        let folder = home.data("random", |folder| {
            io::copy(&mut noise(0).take(FILE_BYTES), &mut File::create(folder.join(FILE_NAME))?)?;
            Ok(())
        })?;
        Ok(Self { folder, nights })
    }
}

impl Dataset for Random {
    fn describe(&self) -> String {
        let (file_gib, range_kib) = (FILE_BYTES >> 30, RANGE_BYTES >> 10);
        format!(
            "{file_gib} GiB of random bytes; a night overwrites {RANGES_PER_NIGHT} ranges of {range_kib} KiB"
        )
    }

    fn original(&self) -> &Path {
        &self.folder
    }

    fn nights(&self) -> usize {
        self.nights
    }

    fn apply_night(&self, night: usize, source: &Path) -> Result<()> {
        let file = File::options().write(true).open(source.join(FILE_NAME))?;
        let (mut offsets, mut noise) = (Rng::with_seed(night as u64), noise(night as u64));
        let mut range = vec![0; RANGE_BYTES];
        for _ in 0..RANGES_PER_NIGHT {
            noise.read_exact(&mut range)?;
            file.write_all_at(&range, offsets.u64(..FILE_BYTES - RANGE_BYTES as u64))?;
        }
        Ok(())
    }
}

pub(crate) fn noise(seed: u64) -> impl Read {
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof()
}
