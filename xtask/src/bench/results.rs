//! What was measured, in the shape that `--json` writes.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::{fmt, thread};

use serde::{Serialize, Serializer};

use super::Options;
use super::measure::Usage;
use super::tool::{Program, Tool};

#[derive(Serialize)]
pub(super) struct Results {
    pub(super) versions: BTreeMap<Tool, String>,
    pub(super) cores: usize,
    pub(super) larder_threads: Option<NonZeroUsize>,
    pub(super) cold: bool,
    pub(super) workloads: Vec<WorkloadResults>,
}

impl Results {
    pub(super) fn new(programs: &[Program], options: &Options) -> Self {
        Self {
            versions: programs
                .iter()
                .map(|program| (program.tool, program.version.clone()))
                .collect(),
            cores: thread::available_parallelism().map_or(1, NonZeroUsize::get),
            larder_threads: options.threads,
            cold: options.cold,
            workloads: Vec::new(),
        }
    }
}

#[derive(Serialize)]
pub(super) struct WorkloadResults {
    pub(super) name: String,
    pub(super) description: String,
    pub(super) runs: usize,
    /// In the order taken.
    pub(super) samples: Vec<Sample>,
}

/// One tool taking one step once.
#[derive(Serialize)]
pub(super) struct Sample {
    pub(super) step: Step,
    pub(super) tool: Tool,
    #[serde(flatten)]
    pub(super) usage: Usage,
    /// The repository's growth after an unchanged backup or a night, and its whole size after other steps that write.
    pub(super) repository_bytes: Option<i64>,
}

/// In the order of the tables' rows.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Step {
    FirstBackup,
    UnchangedBackup,
    /// Counted from 1; the first backup is night 0.
    Night(usize),
    RestoreFirst,
    RestoreLast,
    Check,
    Find,
    Diff,
    Dump,
    Prune,
    /// The last night's data into an empty repository: the size that a prune can hope for.
    FreshBackup,
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::FirstBackup => "first backup",
            Self::UnchangedBackup => "unchanged backup",
            Self::Night(night) => return f.pad(&format!("night {night}")),
            Self::RestoreFirst => "restore, first",
            Self::RestoreLast => "restore, last",
            Self::Check => "full check",
            Self::Find => "find",
            Self::Diff => "diff",
            Self::Dump => "dump one file",
            Self::Prune => "forget and prune",
            Self::FreshBackup => "fresh backup, last",
        })
    }
}

impl Serialize for Step {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
