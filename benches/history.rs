//! Gives a local repository a long past, for `cargo xtask scale`: `history REPOSITORY NIGHTS`.
//!
//! Each night adds what a real backup would: two packs, an index file and a snapshot. The work is
//! done in memory by one process, because thousands of commands would each derive the key again.

use std::path::PathBuf;
use std::sync::Arc;
use std::{env, fs};

use anyhow::{Result, bail};
use jiff::tz::Offset;
use jiff::{SignedDuration, Timestamp};
use larder_repo::{Context, LockedRepository, Password, WriteOptions, Writer};
use larder_snapshot::{Entry, EntryKind, FileWriter, Moment, Record, TreeBuilder, publish};
use larder_store::testing::MemoryStore;
use larder_store::{FileName, Folder, LocalStore, Store};

fn main() -> Result<()> {
    let [_, root, nights] = &env::args().collect::<Vec<_>>()[..] else {
        bail!("usage: history REPOSITORY NIGHTS, with the password in LARDER_PASSWORD");
    };
    let (disk, memory) = (LocalStore::new(root), Arc::new(MemoryStore::default()));
    let keys = disk.list(Folder::Keys)?.into_iter().map(|key| Folder::Keys.file(key.id));
    for name in keys.chain([FileName::Config]) {
        memory.create(name, &disk.read(name, 0..u64::MAX)?)?;
    }
    let password = Password::new(env::var("LARDER_PASSWORD")?);
    let repository =
        LockedRepository::find(memory.clone(), Context::default())?.unlock(&password)?;
    let mut writer = Writer::new(&repository.catalog()?, WriteOptions::default())?;
    for days_ago in (1..=nights.parse()?).rev() {
        add_night(&mut writer, days_ago)?;
    }
    for (name, bytes) in memory.files().iter() {
        let path = PathBuf::from(root).join(name.to_string());
        path.parent().map(fs::create_dir_all).transpose()?;
        fs::write(path, bytes)?;
    }
    Ok(())
}

fn add_night(writer: &mut Writer, days_ago: i64) -> Result<()> {
    let instant = Timestamp::now() - SignedDuration::from_hours(24 * days_ago);
    let mut file = FileWriter::new(writer, b"/diary", None);
    file.stream(format!("{instant}\n").as_bytes())??;
    let entry = Entry {
        name: b"diary".to_vec(),
        kind: EntryKind::File(file.finish()?),
        attributes: Arc::default(),
        modified: instant.into(),
        stamp: Default::default(),
    };
    let mut tree = TreeBuilder::new(None);
    tree.add(writer, entry)?;
    let hostname = writer.catalog().repository().context().platform.this_process().hostname;
    let mut record = Record::new(Moment { instant, offset: Offset::UTC }, hostname);
    (record.paths, record.totals) = (vec![b"/diary".to_vec()], tree.totals());
    record.root = tree.leave(writer)?;
    publish(writer, record)?;
    Ok(())
}
