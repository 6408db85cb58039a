use anyhow::Result;
use serde_json::json;

use crate::exit::Exit;
use crate::session::Session;
use crate::ui::format::count;

/// Remove what dead backups left under locks/; nothing ever waits for it, but a pin holds space
#[derive(clap::Args)]
#[command(after_help = "Example:\n  larder unlock --remove-all")]
pub(crate) struct Unlock {
    /// Also remove the pins of other hosts; be sure that no backup is running anywhere
    #[arg(long)]
    remove_all: bool,
}

impl Unlock {
    pub(super) fn run(self, session: &Session) -> Result<Exit> {
        let repository = session.open()?;
        let removed = if self.remove_all {
            repository.remove_all_locks()?
        } else {
            larder_gc::remove_spent_locks(&repository)?
        };
        session.ui.say(format_args!("removed {}", count(removed, "lock file")));
        session.ui.report(json!({"message_type": "summary", "locks_removed": removed}));
        Ok(Exit::Success)
    }
}
