//! How a command ends: its exit code and, for an error, the way out.

use std::process::ExitCode;

use larder_fs::Error as FsError;
use larder_gc::Error as GcError;
use larder_repo::Error;
use larder_snapshot::SelectError;
use larder_store::Cause;

use crate::metrics::Metrics;
use crate::ui::{ClosedPipe, Ui};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Exit {
    Success = 0,
    Failure = 1,
    Usage = 2,
    Skipped = 3,
    Damage = 4,
    NoRepository = 10,
    WrongPassword = 12,
    Interrupted = 130,
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        Self::from(exit as u8)
    }
}

/// An error of the command line's own, which knows its way out.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub(crate) struct Refusal {
    message: String,
    hint: Option<String>,
    exit: Exit,
}

pub(crate) fn refusal(message: impl ToString, hint: impl ToString) -> anyhow::Error {
    let hint = Some(hint.to_string());
    Refusal { message: message.to_string(), hint, exit: Exit::Failure }.into()
}

/// For arguments that are wrong in a way that the parser cannot see.
pub(crate) fn misuse(message: impl ToString) -> anyhow::Error {
    Refusal { message: message.to_string(), hint: None, exit: Exit::Usage }.into()
}

/// A failure to write the output or the metrics turns success into failure, and nothing else.
pub(crate) fn conclude(outcome: anyhow::Result<Exit>, ui: &Ui, metrics: &Metrics) -> Exit {
    let then = |exit, step: anyhow::Result<()>| {
        let failure = step.err().map_or(Exit::Success, |error| report(&error, ui));
        if exit == Exit::Success { failure } else { exit }
    };
    let exit = match outcome {
        Err(error) => {
            let _ = ui.flush();
            report(&error, ui)
        }
        Ok(exit) => then(exit, ui.flush()),
    };
    then(exit, metrics.write(exit))
}

/// Prints an error, and returns the code that goes with it.
pub(crate) fn report(error: &anyhow::Error, ui: &Ui) -> Exit {
    if error.is::<ClosedPipe>() {
        return Exit::Success;
    }
    let (exit, hint) = error.chain().find_map(advice).unwrap_or((Exit::Failure, None));
    ui.error(&format!("{error:#}"), hint, exit);
    exit
}

/// Prints an error that ends the command with a code of the caller's choice.
pub(crate) fn report_as(exit: Exit, error: &anyhow::Error, ui: &Ui) {
    ui.error(&format!("{error:#}"), None, exit);
}

fn advice<'a>(error: &'a (dyn std::error::Error + 'static)) -> Option<(Exit, Option<&'a str>)> {
    if let Some(Refusal { hint, exit, .. }) = error.downcast_ref() {
        return Some((*exit, hint.as_deref()));
    }
    let hint = match (error.downcast_ref(), error.downcast_ref(), error.downcast_ref()) {
        (Some(FsError::Repository(error)), ..)
        | (_, Some(SelectError::Unreadable(error)), _)
        | (.., Some(GcError::Repository(error))) => return Some(repository_advice(error)),
        (Some(FsError::EmptySource(_)), ..) => {
            "is its disk mounted? To save it as it is, add `--allow-empty`."
        }
        (Some(FsError::NothingIncluded), ..) => {
            "a pattern with a leading / starts at the folder that is restored."
        }
        (Some(FsError::NotInSnapshot(_)), ..) => {
            "paths in a snapshot are absolute; `larder ls` shows them."
        }
        (_, Some(SelectError::LatestUnknown(_)), _) => {
            "name a snapshot by its id, or run `larder check`."
        }
        (_, Some(_), _) => "`larder snapshots` lists them.",
        (.., Some(GcError::Incomplete { .. })) => {
            "run `larder repair` and back up again; `larder repair --drop-damaged` gives up the rest."
        }
        (.., Some(GcError::NoSnapshots)) => {
            "if there really are none, `larder prune --allow-empty` deletes all data."
        }
        (.., Some(GcError::Contended)) => "nothing is lost; run it again later.",
        _ => return error.downcast_ref().map(repository_advice),
    };
    Some((Exit::Failure, Some(hint)))
}

fn repository_advice(error: &Error) -> (Exit, Option<&'static str>) {
    let exit = match error {
        Error::NoRepository(_) => Exit::NoRepository,
        Error::WrongPassword => Exit::WrongPassword,
        Error::Interrupted => Exit::Interrupted,
        _ => Exit::Failure,
    };
    let hint = match error {
        Error::NoRepository(_) => "is the disk mounted? To create a repository, run `larder init`.",
        Error::NoKeys(_) => {
            "put `keys/` back from a copy. If `init` was cut short and nothing has been saved, \
             remove `config` and run it again."
        }
        Error::NewerVersion { .. } => "upgrade larder.",
        Error::WriteOnly(_) => "use the password of a full key.",
        Error::KeyInUse(_) => "to remove it, give the password of another key.",
        Error::AppendOnly(_) => {
            "run this from a trusted machine, with credentials that may delete."
        }
        Error::Unconfirmed => "run the command again.",
        _ if error.is_damage() => "`larder check` shows what is affected and what can be healed.",
        _ if error.store_cause() == Some(Cause::Full) => {
            "existing snapshots are unharmed. `larder forget --prune` frees space."
        }
        _ => return (exit, None),
    };
    (exit, Some(hint))
}
