//! Any of rclone's remotes, through `rclone serve restic --stdio`.
//!
//! The HTTP client connects to a socket in a private folder, and each connection becomes the
//! standard input and output of a new rclone. So a new connection after a failure is a new process.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::net::{UnixListener, UnixStream};
use tokio::process::Command;

use super::child::{self, Complaints};
use super::failure;
use super::http::Http;
use super::rest::Rest;
use crate::location::unusable;
use crate::{Cause, Error, Options, Result};

pub(crate) struct Rclone {
    _socket_folder: TempDir,
    newest: Arc<Mutex<Option<Result<Complaints>>>>,
}

pub(crate) fn serve(remote: &str, options: &Options) -> Result<Rest> {
    if !remote.contains(':') {
        return Err(unusable("expected rclone:REMOTE:PATH"));
    }
    let no_socket = |error| Error::from_io("make a socket for rclone", &error);
    let private = std::os::unix::fs::PermissionsExt::from_mode(0o700);
    let folder = tempfile::Builder::new()
        .prefix("larder-")
        .permissions(private)
        .tempdir()
        .map_err(no_socket)?;
    let socket = folder.path().join("rclone");
    let listener = UnixListener::bind(&socket).map_err(no_socket)?;
    let rclone = Rclone { _socket_folder: folder, newest: Arc::default() };

    let (newest, its_remote, its_options) =
        (Arc::clone(&rclone.newest), remote.to_owned(), options.clone());
    tokio::spawn(async move {
        while let Ok((connection, _)) = listener.accept().await {
            // Held from before the connection can close, so that `explain` finds the reason.
            let mut newest = newest.lock();
            *newest = Some(start(connection, &its_remote, &its_options));
        }
    });
    let http = Http::new(options, false, move |builder| {
        builder.unix_socket(&*socket).http2_prior_knowledge()
    })?;
    // A remote that is spelled out in place may have credentials among its settings.
    let shown = match remote.split_once(',') {
        Some((kind, _)) if !kind.trim_start_matches(':').contains(':') => format!("{kind},..."),
        _ => remote.to_owned(),
    };
    let (base, location) = ("http://rclone/".to_owned(), format!("rclone:{shown}"));
    Ok(Rest { http, base, location, authorization: None, rclone: Some(rclone) })
}

/// It ends by itself when the connection closes.
fn start(connection: UnixStream, remote: &str, options: &Options) -> Result<Complaints> {
    let ends = || {
        let connection = connection.into_std()?;
        connection.set_nonblocking(false)?;
        Ok((OwnedFd::from(connection.try_clone()?), OwnedFd::from(connection)))
    };
    let (input, output) = ends().map_err(|error| Error::from_io("connect to rclone", &error))?;
    let mut command = Command::new("rclone");
    // Its cache would show files that another host has deleted, and B2 would keep and bill them.
    command.args([
        "serve",
        "restic",
        "--stdio",
        "--cache-objects=false",
        "--b2-hard-delete",
        "--",
        remote,
    ]);
    command.stdin(input).stdout(output);
    Ok(child::spawn(command, options)?.1)
}

impl Rclone {
    /// Adds what rclone had to say to a broken connection.
    pub(super) async fn explain(&self, error: Error) -> Error {
        let newest = self.newest.lock().clone();
        let words = match newest {
            Some(Ok(complaints)) => complaints.last_words().await,
            Some(Err(error)) => return error,
            None => None,
        };
        match words {
            Some(words) if words.contains("Failed to create file system") => {
                // What follows repeats the remote as it was spelled.
                let why = words.rsplit_once("\": ").map_or("", |(_, why)| why);
                failure(Cause::Refused, format_args!("rclone cannot open the remote: {why}"))
            }
            Some(words) => failure(error.cause, format_args!("rclone says: {words}")),
            None => error,
        }
    }
}
