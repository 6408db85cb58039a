//! A repository in a folder of an SFTP server, laid out and written as a local one is.

mod connection;

use std::io::SeekFrom;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures_util::{StreamExt, TryStreamExt, stream};
use openssh_sftp_client::Sftp;
use openssh_sftp_client::error::{Error as SftpError, SftpErrorKind};
use openssh_sftp_client::file::File;
use openssh_sftp_client::fs::DirEntry;
use tokio::io::AsyncSeekExt;
use tokio::sync::Mutex;

use self::connection::{Address, Connection};
use super::watch::Watch;
use super::{Backend, failure};
use crate::local::{ABANDONED_AFTER, PARTIAL, STAGING};
use crate::throttle::Limits;
use crate::{Cause, Error, FileId, FileName, Folder, Listed, Options, Result};

/// Every server takes packets of this size.
const PIECE_BYTES: usize = 32 << 10;
/// Requests that are under way at once for one call. They fill the window of an SSH channel.
const PIPELINE: usize = 64;

pub(crate) struct SftpServer {
    address: Address,
    location: String,
    options: Options,
    limits: Limits,
    /// Dropped after a failure, so that the next attempt makes a new one.
    connection: Mutex<Option<Arc<Connection>>>,
}

impl From<SftpError> for Error {
    fn from(error: SftpError) -> Self {
        match error {
            SftpError::SftpError(SftpErrorKind::NoSuchFile, why) => {
                failure(Cause::NotFound, why.get().0)
            }
            SftpError::SftpError(SftpErrorKind::PermDenied, why) => {
                failure(Cause::Refused, why.get().0)
            }
            SftpError::SftpError(_, why) => {
                failure(Cause::Other, format_args!("the server says: {}", why.get().0))
            }
            other => failure(Cause::Passing, format_args!("the connection broke: {other}")),
        }
    }
}

fn unless_missing<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.cause == Cause::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// One attempt, on one connection.
struct Call<'a> {
    sftp: &'a Sftp,
    root: &'a Path,
    limits: &'a Limits,
    watch: &'a Watch,
}

impl SftpServer {
    pub(crate) fn new(place: &str, options: &Options) -> Result<Self> {
        let (address, location) = (Address::parse(place)?, format!("sftp:{place}"));
        Ok(Self {
            address,
            location,
            options: options.clone(),
            limits: options.limits.clone(),
            connection: Mutex::default(),
        })
    }

    async fn attempt<T>(&self, work: impl AsyncFnOnce(Call) -> Result<T>) -> Result<T> {
        let watch = || Watch::new(self.options.stall_timeout);
        let connection = match &mut *self.connection.lock().await {
            Some(connection) => Arc::clone(connection),
            empty => Arc::clone(empty.insert(Arc::new(
                watch().guard(Connection::open(&self.address, &self.options)).await?,
            ))),
        };
        let (root, limits, watch) = (Path::new(&self.address.path), &self.limits, &watch());
        let outcome = watch.guard(work(Call { sftp: &connection.sftp, root, limits, watch })).await;
        if outcome.as_ref().is_err_and(|error| error.cause == Cause::Passing) {
            self.connection.lock().await.take_if(|current| Arc::ptr_eq(current, &connection));
        }
        outcome
    }
}

async fn at(file: &File, offset: u64) -> Result<File> {
    let mut file = file.clone();
    file.seek(SeekFrom::Start(offset)).await.map_err(|error| failure(Cause::Other, error))?;
    Ok(file)
}

fn files(entries: &[DirEntry], prefix: &str) -> Vec<Listed> {
    let listed = |entry: &DirEntry| {
        let id = FileId::parse(entry.filename().to_str().filter(|name| name.starts_with(prefix))?)?;
        let is_folder = entry.file_type().is_some_and(|kind| kind.is_dir());
        (!is_folder).then(|| Listed { id, bytes: entry.metadata().len().unwrap_or(0) })
    };
    entries.iter().filter_map(listed).collect()
}

impl Call<'_> {
    fn path(&self, name: FileName) -> PathBuf {
        self.root.join(name.to_string())
    }

    async fn make_folder(&self, path: &Path) -> Result<()> {
        let mut fs = self.sftp.fs();
        match fs.dir_builder().permissions(0o700.into()).create(path).await {
            Err(_) if fs.metadata(path).await.is_ok() => Ok(()),
            made => Ok(made?),
        }
    }

    async fn sync(&self, file: &mut File) -> Result<()> {
        if self.sftp.support_fsync() { Ok(file.sync_all().await?) } else { Ok(()) }
    }

    /// Runs `step`, and once more after making the folder of `path` if that was missing.
    async fn in_folder_of<T>(&self, path: &Path, step: impl AsyncFn() -> Result<T>) -> Result<T> {
        if let Some(done) = unless_missing(step().await)? {
            return Ok(done);
        }
        let folders: Vec<_> =
            path.ancestors().skip(1).take_while(|folder| *folder != self.root).collect();
        for folder in folders.into_iter().rev() {
            self.make_folder(folder).await?;
        }
        step().await
    }

    async fn upload(&self, partial: &Path, bytes: &[u8]) -> Result<File> {
        let open =
            async || Ok(self.sftp.options().write(true).create_new(true).open(partial).await?);
        let mut file = self.in_folder_of(partial, open).await?;
        let write = async |(number, piece): (usize, &[u8])| {
            self.watch.moved(piece.len(), &self.limits.upload).await;
            Ok::<_, Error>(at(&file, (number * PIECE_BYTES) as u64).await?.write_all(piece).await?)
        };
        let pieces = stream::iter(bytes.chunks(PIECE_BYTES).enumerate());
        let written = pieces.map(write).buffer_unordered(PIPELINE).try_collect::<()>().await;
        // Version 3 of the protocol has no word for a full disk.
        written.map_err(|error| match error.cause {
            Cause::Other => {
                failure(Cause::Full, "the server cannot write; its disk or quota is probably full")
            }
            _ => error,
        })?;
        self.sync(&mut file).await.map(|()| file)
    }

    async fn create(&self, name: FileName, bytes: &[u8]) -> Result<()> {
        let (path, mut fs) = (self.path(name), self.sftp.fs());
        let partial = self.root.join(STAGING).join(format!("{PARTIAL}{:032x}", fastrand::u128(..)));
        // A rename may replace what is there, and a link never does.
        let links = name == FileName::Config && self.sftp.support_hardlink();
        let name_it = async || match links {
            true => Ok(self.sftp.fs().hard_link(&partial, &path).await?),
            false => Ok(self.sftp.fs().rename(&partial, &path).await?),
        };
        let outcome = async {
            let mut file = self.upload(&partial, bytes).await?;
            match self.in_folder_of(&path, name_it).await {
                Err(_) if fs.metadata(&path).await.is_ok() => {
                    return Err(failure(Cause::Exists, "it exists"));
                }
                named => named?,
            }
            // No folder can be synced from here. On a journalling file system, this commits the name.
            self.sync(&mut file).await?;
            Ok(file.close().await?)
        }
        .await;
        if links || outcome.is_err() {
            let _ = fs.remove_file(&partial).await;
        }
        outcome
    }

    async fn read(&self, name: FileName, range: Range<u64>) -> Result<Vec<u8>> {
        let path = self.path(name);
        let (mut fs, opening) = (self.sftp.fs(), self.sftp.open(&path));
        let (file, found) = tokio::try_join!(opening, fs.metadata(&path))?;
        let end = range.end.min(found.len().unwrap_or(0));
        let read = async |start: u64| {
            let len = PIECE_BYTES.min((end - start) as usize);
            self.watch.moved(len, &self.limits.download).await;
            Ok::<_, Error>(at(&file, start).await?.read_all(len, BytesMut::new()).await?)
        };
        let mut pieces =
            stream::iter((range.start..end).step_by(PIECE_BYTES)).map(read).buffered(PIPELINE);
        let mut bytes = Vec::with_capacity(end.saturating_sub(range.start) as usize);
        while let Some(piece) = pieces.try_next().await? {
            bytes.extend_from_slice(&piece);
        }
        Ok(bytes)
    }

    async fn entries(&self, folder: &Path) -> Result<Vec<DirEntry>> {
        let entries = self.sftp.fs().open_dir(folder).await?.read_dir();
        let moved = async |entry| {
            self.watch.moved(0, &self.limits.download).await;
            Ok(entry?)
        };
        entries.then(moved).try_collect().await
    }

    async fn list(&self, folder: Folder) -> Result<Vec<Listed>> {
        let path = self.root.join(folder.as_str());
        let Some(entries) = unless_missing(self.entries(&path).await)? else {
            // Copying tools drop empty folders, but an unmounted disk must not look empty.
            self.sftp.fs().metadata(self.root.join(Folder::Keys.as_str())).await?;
            return Ok(Vec::new());
        };
        if folder != Folder::Data {
            return Ok(files(&entries, ""));
        }
        let is_prefix =
            |name: &&str| name.len() == 2 && name.bytes().all(|byte| byte.is_ascii_hexdigit());
        let prefixes =
            entries.iter().filter_map(|entry| entry.filename().to_str().filter(is_prefix));
        let list = async |prefix: &str| {
            Ok::<_, Error>(files(&self.entries(&path.join(prefix)).await?, prefix))
        };
        stream::iter(prefixes).map(list).buffer_unordered(PIPELINE).try_concat().await
    }

    async fn clear_partial_writes(&self) -> Result<u64> {
        let (staging, mut freed_bytes) = (self.root.join(STAGING), 0);
        for entry in unless_missing(self.entries(&staging).await)?.unwrap_or_default() {
            let age =
                entry.metadata().modified().and_then(|time| time.as_system_time().elapsed().ok());
            let name = entry
                .filename()
                .to_str()
                .filter(|name| name.starts_with(PARTIAL) && !name.contains('/'));
            if let Some(name) = name.filter(|_| age.unwrap_or(Duration::ZERO) > ABANDONED_AFTER) {
                unless_missing(
                    self.sftp.fs().remove_file(staging.join(name)).await.map_err(Into::into),
                )?;
                freed_bytes += entry.metadata().len().unwrap_or(0);
            }
        }
        Ok(freed_bytes)
    }
}

impl Backend for SftpServer {
    fn location(&self) -> String {
        self.location.clone()
    }

    async fn prepare(&self) -> Result<()> {
        self.attempt(async |call| {
            let above: Vec<_> = call
                .root
                .ancestors()
                .filter(|folder| folder.file_name().is_some())
                .map(Path::to_owned)
                .collect();
            for folder in above
                .into_iter()
                .rev()
                .chain(Folder::ALL.map(|folder| call.root.join(folder.as_str())))
            {
                call.make_folder(&folder).await?;
            }
            Ok(())
        })
        .await
    }

    async fn create(&self, name: FileName, bytes: Bytes) -> Result<()> {
        self.attempt(async |call| call.create(name, &bytes).await).await
    }

    async fn read(&self, name: FileName, range: Range<u64>) -> Result<Vec<u8>> {
        self.attempt(async |call| call.read(name, range).await).await
    }

    async fn list(&self, folder: Folder) -> Result<Vec<Listed>> {
        self.attempt(async |call| call.list(folder).await).await
    }

    async fn delete(&self, name: FileName) -> Result<()> {
        self.attempt(async |call| Ok(call.sftp.fs().remove_file(call.path(name)).await?)).await
    }

    async fn clear_partial_writes(&self) -> Result<u64> {
        self.attempt(async |call| call.clear_partial_writes().await).await
    }
}
