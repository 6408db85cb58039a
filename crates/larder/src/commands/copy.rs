use std::collections::HashMap;

use anyhow::{Context, Result};
use larder_repo::{Catalog, SnapshotId, Unit, WriteOptions, Writer};
use larder_snapshot::{Counterparts, Snapshot, Snapshots, copy_tree, republish};
use serde_json::json;

use crate::exit::{self, Exit};
use crate::remote::FromArgs;
use crate::select::FilterArgs;
use crate::session::Session;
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

struct Copier {
    from: Catalog,
    /// Those of the source that have a copy here.
    copied: Snapshots,
    /// By their origin.
    here: HashMap<SnapshotId, Snapshot>,
    writer: Writer,
}

impl CopySnapshots {
    pub(super) fn run(self, session: &Session) -> Result<Exit> {
        let (source, ui) = (session.open_source(&self.from)?, &session.ui);
        source.require_full_key("copy file contents")?;
        let (repository, mut theirs) = (session.open()?, Snapshots::load(&source)?);
        let wanted = self.filter.many(&theirs, &self.snapshots)?;
        let mut exit = Exit::Success;
        for (_, error) in theirs.damaged.iter().filter(|_| self.snapshots.is_empty()) {
            exit = exit::report(
                &anyhow::Error::new(error.clone()).context("cannot copy a snapshot"),
                ui,
            );
        }
        let mut ours = Snapshots::load(&repository)?.readable;
        ours.sort_by_key(|snapshot| std::cmp::Reverse(snapshot.record.skipped));
        let here: HashMap<_, _> =
            ours.into_iter().map(|snapshot| (snapshot.origin(), snapshot)).collect();
        theirs.readable.retain(|snapshot| here.contains_key(&snapshot.origin()));
        let writer = Writer::new(&repository.catalog()?, WriteOptions::default())?;
        let mut copier = Copier { from: source.catalog()?, copied: theirs, here, writer };

        let (mut copies, mut present) = (0, 0);
        for old in wanted {
            // One that has lost files to damage here is worth having again.
            if copier
                .here
                .get(&old.origin())
                .is_some_and(|ours| ours.record.skipped <= old.record.skipped)
            {
                present += 1;
                continue;
            }
            let context = || format!("cannot copy snapshot {:.8}", old.id);
            match copier.copy(&old) {
                Err(error) if error.is_damage() => {
                    exit = exit::report(&anyhow::Error::new(error).context(context()), ui)
                }
                new => {
                    let (old, new) = (old.id.to_string(), new.with_context(context)?.to_string());
                    ui.say(format_args!("snapshot {old:.8} copied as {new:.8}"));
                    ui.report(json!({"message_type": "copied", "old_snapshot_id": old, "new_snapshot_id": new}));
                    copies += 1;
                }
            }
        }
        let stored_bytes = copier.writer.stats().stored_bytes;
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
        Ok(exit)
    }
}

impl Copier {
    fn copy(&mut self, old: &Snapshot) -> larder_repo::Result<SnapshotId> {
        let parent = self
            .copied
            .parent_for(&old.record)
            .map(|theirs| (theirs, &self.here[&theirs.origin()]));
        let roots = parent
            .map(|(theirs, ours)| Counterparts { from: theirs.record.root, to: ours.record.root });
        let mut record = old.record.clone();
        record.parent = parent.map(|(_, ours)| ours.id);
        self.from.repository().context().observer.stage(
            "copying",
            Unit::Bytes,
            Some(record.totals.bytes),
        );
        self.writer.announce(roots.map(|roots| roots.to));
        record.root = copy_tree(&self.from, record.root, &mut self.writer, roots)?;
        let new = republish(&mut self.writer, old, record)?;
        self.copied.readable.push(old.clone());
        Ok(self.here.entry(old.origin()).insert_entry(new).get().id)
    }
}
