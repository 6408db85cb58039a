//! Running other programs, such that a failure names the command.

use std::ffi::OsStr;
use std::io::{self, BufWriter, Write};
use std::iter;
use std::process::{Command, ExitStatus, Stdio};

use anyhow::{Context, Result, ensure};

pub(crate) trait CommandExt {
    /// Runs to success, on this program's standard output and error.
    fn run(&mut self) -> Result<()>;

    /// Runs to success, and returns the standard output.
    fn read(&mut self) -> Result<String>;

    /// Runs to success, and shows what was printed only on failure.
    fn run_quietly(&mut self) -> Result<()>;

    /// Runs to success, with `write` providing the standard input.
    fn feed(&mut self, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()>;
}

impl CommandExt for Command {
    fn run(&mut self) -> Result<()> {
        let status = self.status().with_context(|| cannot_start(self))?;
        check(self, status, "")
    }

    fn read(&mut self) -> Result<String> {
        let output = self.stderr(Stdio::inherit()).output().with_context(|| cannot_start(self))?;
        check(self, output.status, "")?;
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    fn run_quietly(&mut self) -> Result<()> {
        let output = self.output().with_context(|| cannot_start(self))?;
        check(
            self,
            output.status,
            &String::from_utf8_lossy(&[output.stdout, output.stderr].concat()),
        )
    }

    fn feed(&mut self, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
        let mut child = self.stdin(Stdio::piped()).spawn().with_context(|| cannot_start(self))?;
        let mut input = BufWriter::new(child.stdin.take().expect("standard input is piped"));
        let written = write(&mut input).and_then(|()| input.flush());
        drop(input);
        // The child's failure comes first, since it explains a broken pipe.
        check(self, child.wait()?, "")?;
        Ok(written?)
    }
}

fn check(command: &Command, status: ExitStatus, printed: &str) -> Result<()> {
    ensure!(
        status.success(),
        "{}",
        format!("`{}` failed ({status})\n{printed}", describe(command)).trim_end()
    );
    Ok(())
}

fn cannot_start(command: &Command) -> String {
    format!("cannot start {}", command.get_program().display())
}

fn describe(command: &Command) -> String {
    let words = iter::once(command.get_program()).chain(command.get_args());
    words.map(OsStr::to_string_lossy).collect::<Vec<_>>().join(" ")
}
