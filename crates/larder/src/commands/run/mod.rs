mod hooks;
mod turn;

use std::time::Instant;

use anyhow::{Context, Result};
use larder_check::Subset;
use larder_gc::GroupBy;
use larder_repo::Repository;
use larder_snapshot::{Filter, Snapshots};

use self::turn::Turn;
use super::{backup, check, forget, prune};
use crate::config::{Checking, Job};
use crate::exit::{self, Exit};
use crate::session::Session;

/// Run a job of the config file: back up, forget, prune, and check a part of the data
#[derive(clap::Args)]
#[command(
    after_help = "Example, as a line of /etc/cron.d/larder:\n  17 3 * * * root /usr/bin/larder -q run system"
)]
pub(crate) struct Run {
    /// NAME in [jobs.NAME]
    job: String,

    /// Create the repository if there is none
    #[arg(long)]
    init: bool,
}

impl Run {
    pub(super) fn run(self, session: &Session) -> Result<Exit> {
        let job = session.config.job(&self.job)?;
        let (session, ui) = (&session.for_job(job), &session.ui);
        let Some(mut turn) = Turn::take(&job.name, session)? else {
            ui.warn(format_args!("job {:?} is running already, so this run steps aside", job.name));
            session.metrics.withdraw();
            return Ok(Exit::Success);
        };
        session.metrics.begin("run", Some(&job.name), job.metrics_file.as_deref());

        let mut failure = None;
        let mut note = |outcome: Result<Exit>| {
            outcome.unwrap_or_else(|error| {
                failure.get_or_insert(format!("{error:#}"));
                exit::report(&error, ui)
            })
        };
        let mut exit = note(
            hooks::run(&job.hooks.before, &job.name, None, ui)
                .context("a `before` hook failed, so nothing was saved")
                .and_then(|()| self.work(job, session, &mut turn)),
        );
        let after = hooks::run(&job.hooks.after, &job.name, Some((exit, None)), ui);
        if let Err(error) = after.context("an `after` hook failed") {
            let failed = note(Err(error));
            exit = if exit == Exit::Success { failed } else { exit };
        }
        if exit != Exit::Success
            && let Err(error) =
                hooks::run(&job.hooks.on_failure, &job.name, Some((exit, failure.as_deref())), ui)
        {
            exit::report(&error.context("an `on-failure` hook failed"), ui);
        }
        Ok(exit)
    }

    fn work(&self, job: &Job, session: &Session, turn: &mut Turn) -> Result<Exit> {
        let (began, ui) = (Instant::now(), &session.ui);
        let repository = if self.init { session.open_or_create() } else { session.open() }?;
        let summary = job.backup.save(session, || Ok(repository.clone()))?;
        let saved = backup::conclude(&summary, began.elapsed(), session);
        // Snapshots that lack files must not push out those that have them.
        if saved == Exit::Success {
            retain(job, &repository, session)?;
        } else if !job.policy.is_empty() {
            ui.warn("the backup is incomplete, so no snapshots are forgotten");
        }
        let subset = match job.check {
            Checking::Off => return Ok(saved),
            Checking::Fixed(subset) => subset,
            Checking::Rotating(of) => Subset::Group { number: turn.next_check() % of + 1, of },
        };
        Ok(check::check(&repository, subset, session)?.max(saved))
    }
}

/// Forgets and prunes, among the snapshots of this job on this host.
fn retain(job: &Job, repository: &Repository, session: &Session) -> Result<()> {
    if job.policy.is_empty() {
        return Ok(());
    }
    repository.require_full_key("forget snapshots")?;
    let (all, mut filter, ui) = (Snapshots::load(repository)?, Filter::default(), &session.ui);
    filter.hosts = vec![job.backup.record.record(&session.context).hostname];
    filter.names = vec![job.name.clone()];
    let own = all.matching(&filter).cloned().collect();
    let doomed = forget::judge(repository, &all, own, &job.policy, GroupBy::default(), ui)?;
    forget::remove(repository, &doomed, false, ui)?;
    match job.prune {
        Some(limits) => prune::carry_out(
            larder_gc::Plan::new(repository, limits.options(false))?,
            false,
            session,
        ),
        None => Ok(()),
    }
}
