use anyhow::Result;
use clap::CommandFactory;

use crate::cli::Cli;
use crate::exit::Exit;
use crate::session::Session;

/// Print a script that completes commands in a shell
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  larder completions bash > ~/.local/share/bash-completion/completions/larder"
)]
pub(crate) struct Completions {
    /// The shell
    shell: clap_complete::Shell,
}

impl Completions {
    pub(super) fn run(self, session: &Session) -> Result<Exit> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), "larder", &mut script);
        session
            .ui
            .row(String::from_utf8_lossy(&script).replace('\t', "    "))
            .map(|()| Exit::Success)
    }
}
