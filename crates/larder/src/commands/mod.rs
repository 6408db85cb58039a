//! One module for each command.

mod backup;
mod check;
mod init;
mod key;
mod ls;
mod restore;
mod snapshots;

use anyhow::Result;
use clap::Subcommand;

use crate::exit::Exit;
use crate::session::Session;

#[derive(Subcommand)]
pub(crate) enum Command {
    Init(init::Init),
    Backup(Box<backup::Backup>),
    Snapshots(snapshots::List),
    Ls(ls::Ls),
    Restore(restore::Restore),
    Check(check::Check),
    #[command(subcommand)]
    Key(key::Key),
}

impl Command {
    pub(crate) fn run(self, session: &Session) -> Result<Exit> {
        match self {
            Self::Init(command) => command.run(session),
            Self::Backup(command) => command.run(session),
            Self::Snapshots(command) => command.run(session),
            Self::Ls(command) => command.run(session),
            Self::Restore(command) => command.run(session),
            Self::Check(command) => command.run(session),
            Self::Key(command) => command.run(session),
        }
    }
}
