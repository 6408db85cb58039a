//! The backup tools: how to get each, and what to tell it.

mod install;
mod repository;

use std::fmt;

use clap::ValueEnum;
use serde::Serialize;

pub(super) use self::install::Program;
pub(super) use self::repository::{PASSWORD, Repository};
use super::compare::Times;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Tool {
    Larder,
    Restic,
    Borg,
    Rustic,
    Bupstash,
}

impl Tool {
    /// `bupstash restore` does not set modification times.
    pub(super) fn restored_times(self) -> Times {
        if self == Self::Bupstash { Times::Ignore } else { Times::Compare }
    }
}

impl fmt::Display for Tool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().expect("no tool is hidden").get_name())
    }
}
