//! This process's signals and limits, and the programs that it starts.

use std::ffi::OsString;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use larder_repo::Cancel;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::exit::Exit;
use crate::ui::Ui;

/// Work that is stuck in a read cannot notice a request to stop. Ending it anywhere is safe.
const GRACE: Duration = Duration::from_secs(5);

/// The first signal asks the work to stop. A second one, or the end of the grace, ends the process.
pub(crate) fn cancel_on_signals(cancel: Cancel, ui: &Arc<Ui>) -> std::io::Result<()> {
    let (mut signals, ui) = (Signals::new([SIGINT, SIGTERM])?, Arc::clone(ui));
    std::thread::Builder::new().spawn(move || {
        signals.forever().next();
        cancel.request();
        let began = std::time::Instant::now();
        while began.elapsed() < GRACE && signals.pending().next().is_none() {
            std::thread::sleep(Duration::from_millis(20));
        }
        ui.error("interrupted", None, Exit::Interrupted);
        std::process::exit(Exit::Interrupted as i32);
    })?;
    Ok(())
}

/// A restore that may hold more files open reads fewer frames twice.
pub(crate) fn raise_file_limit() {
    const WANTED: u64 = 16_384;
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    if current.is_some_and(|current| current < WANTED) {
        let current = Some(maximum.unwrap_or(WANTED).min(WANTED));
        let _ = setrlimit(Resource::Nofile, Rlimit { current, maximum });
    }
}

fn variables_with(prefixes: &[&str]) -> Vec<OsString> {
    let names = std::env::vars_os().map(|(name, _)| name);
    names
        .filter(|name| {
            prefixes.iter().any(|prefix| name.as_encoded_bytes().starts_with(prefix.as_bytes()))
        })
        .collect()
}

fn hide(command: &mut Command, names: Vec<OsString>) {
    names.into_iter().for_each(|name| _ = command.env_remove(name));
}

pub(crate) fn own_variables() -> Vec<OsString> {
    variables_with(&["LARDER_"])
}

/// Keeps the repository's password and address from a program that has no business with them.
pub(crate) fn hide_own_variables(command: &mut Command) {
    hide(command, own_variables());
}

/// Also hides the credentials of stores.
pub(crate) fn hide_credentials(command: &mut Command) {
    hide(command, variables_with(&["LARDER_", "AWS_", "RCLONE_"]));
}
