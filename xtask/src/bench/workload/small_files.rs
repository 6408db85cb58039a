//! Files so small that their number is the whole cost.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use fastrand::Rng;

use super::Dataset;
use super::text::Vocabulary;
use crate::bench::home::Home;

const FOLDERS: usize = 200;
const FILES_PER_FOLDER: usize = 1_000;

pub(super) struct SmallFiles {
    folder: PathBuf,
}

impl SmallFiles {
    pub(super) fn prepare(home: &Home) -> Result<Self> {
        Ok(Self {
            folder: home.data("small-files", |root| generate(root, FOLDERS, FILES_PER_FOLDER))?,
        })
    }
}

impl Dataset for SmallFiles {
    fn describe(&self) -> String {
        format!(
            "{FOLDERS} folders of {FILES_PER_FOLDER} distinct text files, each about 100 bytes long"
        )
    }

    fn original(&self) -> &Path {
        &self.folder
    }

    fn nights(&self) -> usize {
        0
    }

    fn apply_night(&self, _night: usize, _source: &Path) -> Result<()> {
        bail!("the small files never change")
    }
}

pub(crate) fn generate(root: &Path, folders: usize, files_per_folder: usize) -> Result<()> {
    let (vocabulary, mut rng) = (Vocabulary::new(), Rng::with_seed(0));
    for folder_number in 0..folders {
        let folder = root.join(format!("{folder_number:03}"));
        fs::create_dir(&folder)?;
        for number in folder_number * files_per_folder..(folder_number + 1) * files_per_folder {
            let length = rng.usize(20..=170);
            let contents = format!("{number} {}\n", vocabulary.text(&mut rng, length));
            fs::write(folder.join(format!("{number:06}.txt")), contents)?;
        }
    }
    Ok(())
}
