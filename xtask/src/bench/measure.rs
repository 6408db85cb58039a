//! What one command costs.

use std::fs;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, bail};
use serde::Serialize;
use tempfile::NamedTempFile;

use crate::process::CommandExt;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(super) struct Usage {
    pub(super) wall_seconds: f64,
    /// User and system time, with that of child processes.
    pub(super) cpu_seconds: f64,
    /// The largest resident set of any one process.
    pub(super) peak_bytes: u64,
}

/// Runs `command` to success under GNU time.
pub(super) fn measure(command: &Command) -> Result<Usage> {
    let report = NamedTempFile::new()?;
    let mut timed = Command::new("/usr/bin/time");
    timed
        .args(["-f", "%U %S %M", "-o"])
        .arg(report.path())
        .arg(command.get_program())
        .args(command.get_args());
    for (name, value) in command.get_envs() {
        match value {
            Some(value) => timed.env(name, value),
            None => timed.env_remove(name),
        };
    }
    if let Some(folder) = command.get_current_dir() {
        timed.current_dir(folder);
    }

    let start = Instant::now();
    timed.run_quietly()?;
    let wall_seconds = start.elapsed().as_secs_f64();

    let report = fs::read_to_string(report.path())?;
    parse(&report, wall_seconds)
        .with_context(|| format!("cannot understand GNU time's report {report:?}"))
}

fn parse(report: &str, wall_seconds: f64) -> Result<Usage> {
    let [user, system, peak_kib] = report.split_whitespace().collect::<Vec<_>>()[..] else {
        bail!("expected three fields");
    };
    let cpu_seconds = user.parse::<f64>()? + system.parse::<f64>()?;
    Ok(Usage { wall_seconds, cpu_seconds, peak_bytes: peak_kib.parse::<u64>()? * 1024 })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cpu_time_is_user_plus_system_and_memory_is_in_kib() {
        let expected = Usage { wall_seconds: 1.0, cpu_seconds: 1.75, peak_bytes: 2048 };
        assert_eq!(parse("1.50 0.25 2\n", 1.0).unwrap(), expected);
        assert!(parse("Command terminated by signal 9\n1.50 0.25 2\n", 1.0).is_err());
    }
}
