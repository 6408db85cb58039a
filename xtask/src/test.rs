//! `cargo xtask test`: everything a change must pass, cheapest first.

use anyhow::Result;

use crate::process::CommandExt;
use crate::{cargo, test_tools};

pub(crate) fn run() -> Result<()> {
    cargo::command().args(["fmt", "--all", "--check"]).run()?;
    cargo::command()
        .args(["clippy", "--workspace", "--all-targets", "--locked", "--", "-D", "warnings"])
        .run()?;
    let path = test_tools::fetch()?;
    cargo::command().args(["test", "--workspace", "--locked"]).env("PATH", path).run()
}
