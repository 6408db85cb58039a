use anyhow::{Context, Result};
use larder_repo::SnapshotId;
use larder_snapshot::{Copier, Snapshots};
use serde_json::json;

use crate::exit::{self, Exit};
use crate::from::FromArgs;
use crate::select::FilterArgs;
use crate::session::Session;
use crate::ui::Ui;
use crate::ui::format::{bytes, count};

/// Copy snapshots from another repository into this one, unless they are here already
#[derive(clap::Args)]
#[command(after_help = "Example:\n  larder -r s3://bucket/repo copy --from-repo /mnt/backup/repo")]
pub(crate) struct CopySnapshots {
    /// The snapshots to copy [default: all that match]
    #[arg(value_name = "SNAPSHOT")]
    snapshots: Vec<String>,

    #[command(flatten)]
    from: FromArgs,

    #[command(flatten)]
    filter: FilterArgs,
}

impl CopySnapshots {
    pub(super) fn run(self, session: &Session) -> Result<Exit> {
        let (source, ui) = (session.open_source(&self.from)?, &session.ui);
        source.require_full_key("copy file contents")?;
        let (repository, theirs) = (session.open()?, Snapshots::load(&source)?);
        let wanted = self.filter.many(&theirs, &self.snapshots)?;
        let mut exit = Exit::Success;
        for (_, error) in theirs.damaged.iter().filter(|_| self.snapshots.is_empty()) {
            exit = exit::report(
                &anyhow::Error::new(error.clone()).context("cannot copy a snapshot"),
                ui,
            );
        }
        let mut copier = Copier::new(&source, theirs, &repository)?;

        let (mut copies, mut present) = (0, 0);
        for old in wanted {
            if copier.has(&old) {
                present += 1;
                continue;
            }
            let context = || format!("cannot copy snapshot {:.8}", old.id);
            match copier.copy(&old) {
                Err(error) if error.is_damage() => {
                    exit = exit::report(&anyhow::Error::new(error).context(context()), ui)
                }
                new => {
                    print_copied(old.id, new.with_context(context)?, ui);
                    copies += 1;
                }
            }
        }
        print_summary(copies, present, copier.stored_bytes(), ui);
        Ok(exit)
    }
}

fn print_copied(old: SnapshotId, new: SnapshotId, ui: &Ui) {
    let (old, new) = (old.to_string(), new.to_string());
    ui.say(format_args!("snapshot {old:.8} copied as {new:.8}"));
    ui.report(json!({"message_type": "copied", "old_snapshot_id": old, "new_snapshot_id": new}));
}

fn print_summary(copies: u64, present: u64, stored_bytes: u64, ui: &Ui) {
    ui.say(format_args!(
        "copied {} ({} stored); {present} were here already",
        count(copies, "snapshot"),
        bytes(stored_bytes)
    ));
    ui.report(json!({
        "message_type": "summary",
        "snapshots_copied": copies,
        "snapshots_present": present,
        "bytes_stored": stored_bytes,
    }));
}
