//! What is backed up, and how it changes overnight. Generated data is seeded, so every run sees the same bytes.

mod linux;
mod random;
pub(super) mod small_files;
mod sqlite;
mod text;

use std::fmt;
use std::path::Path;

use anyhow::Result;
use clap::ValueEnum;

use self::linux::{Form, Linux};
use self::random::Random;
pub(super) use self::random::noise;
use self::small_files::SmallFiles;
use self::sqlite::Database;
use super::home::Home;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(super) enum Workload {
    /// One release of Debian's linux-source-6.1
    Tree,
    /// 1 GiB of random bytes, with a few ranges overwritten each night
    Random,
    /// Four successive Linux releases, applied in place, then a prune
    TreeNights,
    /// The same releases, each as one tar file at the same path
    TarNights,
    /// A 250 MB SQLite database, with 5,000 rows updated each night
    Sqlite,
    /// A 5 MB SQLite database, with 100 rows updated each night for a year
    SqliteYear,
    /// 200,000 tiny distinct files
    SmallFiles,
}

impl Workload {
    pub(super) fn nights(self, requested: Option<usize>) -> usize {
        match self {
            Self::Tree | Self::SmallFiles => 0,
            Self::TreeNights | Self::TarNights => {
                requested.unwrap_or(usize::MAX).min(linux::RELEASES - 1)
            }
            Self::Random | Self::Sqlite => requested.unwrap_or(3),
            Self::SqliteYear => requested.unwrap_or(365),
        }
    }

    pub(super) fn runs(self, requested: usize) -> usize {
        if self.is_timed_closely() { requested } else { 1 }
    }

    /// A year of nights is there for its growth, which needs neither repetition nor prepared memory.
    pub(super) fn is_timed_closely(self) -> bool {
        self != Self::SqliteYear
    }

    /// Fetches or generates whatever is not in `home` yet.
    pub(super) fn prepare(self, home: &Home, nights: usize) -> Result<Box<dyn Dataset>> {
        Ok(match self {
            Self::Tree | Self::TreeNights => Box::new(Linux::prepare(home, Form::Tree, nights)?),
            Self::TarNights => Box::new(Linux::prepare(home, Form::Tar, nights)?),
            Self::Random => Box::new(Random::prepare(home, nights)?),
            Self::Sqlite => Box::new(Database::prepare(home, sqlite::LARGE, nights)?),
            Self::SqliteYear => Box::new(Database::prepare(home, sqlite::SMALL, nights)?),
            Self::SmallFiles => Box::new(SmallFiles::prepare(home)?),
        })
    }
}

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().expect("no workload is hidden").get_name())
    }
}

/// A workload's data, ready on disk.
pub(super) trait Dataset {
    /// A phrase for the report.
    fn describe(&self) -> String;

    /// The folder as the first backup sees it. Nothing may change it.
    fn original(&self) -> &Path;

    fn nights(&self) -> usize;

    /// Takes `source`, a copy of the original, from the previous night's state to that of `night`, counted from 1.
    fn apply_night(&self, night: usize, source: &Path) -> Result<()>;
}
