//! `cargo xtask simulate`: many schedules of the simulation, of which the tests run a few.

use anyhow::Result;

use crate::cargo;
use crate::process::CommandExt;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// How many schedules to run [default: 100000, or one with --seed]
    #[arg(long, value_name = "N")]
    schedules: Option<u64>,

    /// The first seed
    #[arg(long)]
    seed: Option<u64>,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let schedules = options.schedules.or(options.seed.map(|_| 1)).unwrap_or(100_000);
    cargo::command()
        .args(["test", "--locked", "--release", "--package", "larder-gc", "--test", "simulation"])
        .args(["--", "--nocapture", "no_schedule_loses"])
        .env("LARDER_FIRST_SEED", options.seed.unwrap_or(0).to_string())
        .env("LARDER_SCHEDULES", schedules.to_string())
        .run()
}
