//! `cargo xtask test`: everything a change must pass, cheapest first.

use anyhow::Result;

use crate::cargo;
use crate::process::CommandExt;

pub(crate) fn run() -> Result<()> {
    cargo::command().args(["fmt", "--all", "--check"]).run()?;
    cargo::command()
        .args(["clippy", "--workspace", "--all-targets", "--locked", "--", "-D", "warnings"])
        .run()?;
    cargo::command().args(["test", "--workspace", "--locked"]).run()
}
