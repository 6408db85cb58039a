use std::io::{Read, Seek};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::exit::Exit;
use crate::process;
use crate::ui::Ui;

/// Runs the commands in turn, until one fails. `ending` says how the job went, if it is over.
///
/// What a hook prints is shown if it fails, and otherwise only where success is shown.
pub(super) fn run(
    commands: &[String],
    job: &str,
    ending: Option<(Exit, Option<&str>)>,
    ui: &Ui,
) -> Result<()> {
    const MAX_SHOWN_BYTES: u64 = 64 << 10;
    for (number, text) in (1..).zip(commands) {
        // A pipe would keep us waiting for whatever the hook leaves running.
        let mut output = tempfile::tempfile().context("cannot make a file for its output")?;
        let mut command = Command::new("/bin/sh");
        command
            .args(["-c", text])
            .stdin(Stdio::null())
            .stdout(output.try_clone()?)
            .stderr(output.try_clone()?);
        process::hide_credentials(&mut command);
        command.env("LARDER_JOB", job);
        if let Some((exit, error)) = ending {
            command.env("LARDER_EXIT_CODE", (exit as u8).to_string());
            command.envs(error.map(|error| ("LARDER_ERROR", error.replace('\0', ""))));
        }
        let (status, mut printed) = (command.status()?, Vec::new());
        output.rewind()?;
        output.take(MAX_SHOWN_BYTES).read_to_end(&mut printed)?;
        let printed = String::from_utf8_lossy(printed.trim_ascii_end()).replace('\t', "    ");
        // The command itself is not shown, because it may hold a token.
        ensure!(
            status.success(),
            "{}",
            format!("command {number} ended with {status}\n{printed}").trim_end()
        );
        if !printed.is_empty() {
            ui.say(printed);
        }
    }
    Ok(())
}
