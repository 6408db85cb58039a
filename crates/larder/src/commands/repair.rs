use anyhow::Result;
use larder_check::Report;
use serde_json::json;

use super::check::{print_damage, to_json};
use crate::exit::Exit;
use crate::from::FromArgs;
use crate::session::Session;
use crate::ui::Ui;
use crate::ui::format::count;

/// Read the whole repository, and heal whatever can be healed
#[derive(clap::Args)]
#[command(after_help = "Example:\n  larder repair --dry-run")]
pub(crate) struct Repair {
    /// Show what is damaged, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,

    /// Give up what is lost: rewrite snapshots without it, and remove files that cannot be read
    #[arg(long)]
    drop_damaged: bool,

    #[command(flatten, next_help_heading = "Taking what is lost from a copy")]
    from: FromArgs,
}

impl Repair {
    pub(super) fn run(self, session: &Session) -> Result<Exit> {
        // The reports name all that the reads would warn of on the way.
        session.ui.without_warnings(|| self.mend(session))
    }

    fn mend(&self, session: &Session) -> Result<Exit> {
        let (repository, ui) = (session.open()?, &session.ui);
        let copy = self.from.is_given().then(|| session.open_source(&self.from)).transpose()?;
        let mut repair = larder_check::Repair::survey(&repository)?;
        let found = repair.report().clone();
        print_damage(&found, ui);
        if self.dry_run {
            ui.say(if found.is_clean() {
                "no damage found"
            } else {
                "this was a dry run, so nothing was changed"
            });
            ui.report(
                json!({"message_type": "summary", "dry_run": true, "found": to_json(&found)}),
            );
            let is_hopeful =
                found.problems.iter().all(|problem| problem.is_healable) && found.losses.is_empty();
            return Ok(if is_hopeful { Exit::Success } else { Exit::Damage });
        }
        repair.heal()?;
        if let Some(copy) = copy.filter(|_| !repair.report().losses.is_empty()) {
            let lost = repair.report().losses.len();
            repair.restock(&copy)?;
            let regained = lost.saturating_sub(repair.report().losses.len());
            ui.say(format_args!("took {} from the copy", count(regained, "lost path")));
        }
        if self.drop_damaged && !repair.report().is_clean() {
            for (old, new) in repair.drop_damaged()? {
                match new {
                    Some(new) => ui.replaced(old, new),
                    None => ui.warn(format_args!(
                        "nothing was left of snapshot {old:.8}, so it was removed"
                    )),
                }
            }
        }
        Ok(conclude(&found, repair.report(), ui))
    }
}

fn conclude(found: &Report, left: &Report, ui: &Ui) -> Exit {
    ui.report(json!({
        "message_type": "summary",
        "dry_run": false,
        "found": to_json(found),
        "left": to_json(left),
    }));
    if left.is_clean() {
        ui.say(if found.is_clean() { "no damage found" } else { "the repository is whole again" });
        return Exit::Success;
    }
    if !ui.is_json {
        ui.print("\nafter the repair:");
    }
    print_damage(left, ui);
    let message = format!(
        "{} and {} of the repository are beyond repair",
        count(left.losses.len(), "path"),
        count(left.problems.len(), "file"),
    );
    let hint = "back up again, which stores what the sources still have and heals old snapshots too. \
                Then `larder repair --drop-damaged` gives up the rest, so that prune can run.";
    ui.error(&message, Some(hint), Exit::Damage);
    Exit::Damage
}
