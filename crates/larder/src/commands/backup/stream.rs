//! The streams that a backup can save.

use std::ffi::OsString;
use std::io::{self, Read};
use std::process::{Child, Command, Stdio};

/// Standard input, or what a command prints. The command starts at the first read, and its failure
/// is an error in place of the end.
pub(super) struct Source<'a> {
    command: &'a [OsString],
    child: Option<Child>,
}

impl<'a> Source<'a> {
    /// With no command, it is standard input.
    pub(super) fn new(command: &'a [OsString]) -> Self {
        Self { command, child: None }
    }
}

impl Read for Source<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some((program, arguments)) = self.command.split_first() else {
            return io::stdin().read(buffer);
        };
        let failure = |what| io::Error::other(format!("`{}` {what}", program.display()));
        let child = match &mut self.child {
            Some(child) => child,
            empty => {
                let mut command = Command::new(program);
                command.args(arguments).stdout(Stdio::piped());
                crate::process::hide_own_variables(&mut command);
                empty.insert(
                    command.spawn().map_err(|error| failure(format!("cannot start: {error}")))?,
                )
            }
        };
        let len = child.stdout.as_mut().expect("its output is piped").read(buffer)?;
        if len == 0 && !buffer.is_empty() {
            let status = child.wait()?;
            if !status.success() {
                return Err(failure(format!("failed ({status}), so nothing was saved")));
            }
        }
        Ok(len)
    }
}

impl Drop for Source<'_> {
    fn drop(&mut self) {
        if let Some(child) = &mut self.child {
            let _ = child.kill().and_then(|()| child.wait());
        }
    }
}
