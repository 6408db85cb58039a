//! The tree that a mount shows, and the part of it that the kernel knows.
//!
//! An inode number is a hash of the path from its snapshot, so listing a folder stores nothing.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant, SystemTime};

use fuser::{FileAttr, FileType, INodeNo};
use larder_chunk::ChunkId;
use larder_repo::{Catalog, Result};
use larder_snapshot::{
    Entry, EntryKind, FileTime, Filter, Listing, Snapshot, Snapshots, find_entry,
};

pub(super) const FOR_LONG: Duration = Duration::from_secs(3600);
/// How long the list of snapshots is believed.
const BRIEFLY: Duration = Duration::from_secs(1);

/// A name, with its inode number and its type.
pub(super) type Children = Box<dyn Iterator<Item = Result<(Vec<u8>, INodeNo, FileType)>> + Send>;

#[derive(Clone)]
pub(super) enum Node {
    Root,
    ByTime,
    ById,
    Snapshot(ChunkId, FileTime),
    Entry(Entry),
}

pub(super) struct View {
    catalog: Catalog,
    filter: Filter,
    snapshots: Snapshots,
    loaded: Instant,
    /// Each with the number of look-ups that the kernel has yet to forget.
    known: HashMap<INodeNo, (Node, u64)>,
}

fn number(parent: INodeNo, name: &[u8], node: &Node) -> INodeNo {
    let mut hasher = blake3::Hasher::new();
    hasher.update(&parent.0.to_le_bytes()).update(name);
    // `latest` comes to mean another snapshot.
    if let Node::Snapshot(root, _) = node {
        hasher.update(&root.0);
    }
    INodeNo(u64::from_le_bytes(hasher.finalize().as_bytes().as_chunks().0[0]).max(2))
}

impl Node {
    fn listing(&self) -> Option<ChunkId> {
        match self {
            Self::Snapshot(root, _) => Some(*root),
            Self::Entry(entry) => entry.folder(),
            _ => None,
        }
    }

    pub(super) fn attributes(&self, ino: INodeNo) -> FileAttr {
        let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        let (size, modified, mode, uid, gid) = match self {
            Self::Entry(entry @ Entry { attributes, .. }) => {
                let size = if let EntryKind::Symlink(target) = &entry.kind {
                    target.len() as u64
                } else {
                    entry.bytes()
                };
                (size, entry.modified, attributes.mode, attributes.uid, attributes.gid)
            }
            Self::Snapshot(_, time) => (0, *time, 0o555, uid, gid),
            _ => (0, FileTime::default(), 0o555, uid, gid),
        };
        let (whole, epoch) =
            (Duration::from_secs(modified.seconds.unsigned_abs()), SystemTime::UNIX_EPOCH);
        let time =
            if modified.seconds < 0 { epoch.checked_sub(whole) } else { epoch.checked_add(whole) };
        let time = time
            .and_then(|time| time.checked_add(Duration::from_nanos(modified.nanos.into())))
            .unwrap_or(epoch);
        let (kind, rdev) = self.kind();
        let (atime, mtime, ctime, crtime, perm) = (time, time, time, time, (mode & 0o7777) as u16);
        let (blocks, blksize) = (size.div_ceil(512), 128 << 10);
        FileAttr {
            ino,
            size,
            blocks,
            atime,
            mtime,
            ctime,
            crtime,
            kind,
            perm,
            nlink: 1,
            uid,
            gid,
            rdev,
            blksize,
            flags: 0,
        }
    }

    /// With the device's number.
    fn kind(&self) -> (FileType, u32) {
        let Self::Entry(entry) = self else { return (FileType::Directory, 0) };
        match entry.kind {
            EntryKind::File(_) => (FileType::RegularFile, 0),
            EntryKind::Folder(_) => (FileType::Directory, 0),
            EntryKind::Symlink(_) => (FileType::Symlink, 0),
            EntryKind::Fifo => (FileType::NamedPipe, 0),
            EntryKind::Socket => (FileType::Socket, 0),
            EntryKind::CharDevice { major, minor } => {
                (FileType::CharDevice, rustix::fs::makedev(major, minor) as u32)
            }
            EntryKind::BlockDevice { major, minor } => {
                (FileType::BlockDevice, rustix::fs::makedev(major, minor) as u32)
            }
        }
    }
}

fn root_of(snapshot: &Snapshot) -> Node {
    Node::Snapshot(snapshot.record.root, snapshot.record.time.instant.into())
}

impl View {
    pub(super) fn new(catalog: &Catalog, filter: Filter) -> Result<Self> {
        let snapshots = Snapshots::load(catalog.repository())?;
        snapshots.warn_of_damage();
        catalog.refresh()?;
        let known = HashMap::from([(INodeNo::ROOT, (Node::Root, u64::MAX / 2))]);
        Ok(Self { catalog: catalog.clone(), filter, snapshots, loaded: Instant::now(), known })
    }

    pub(super) fn node(&self, ino: INodeNo) -> Option<&Node> {
        self.known.get(&ino).map(|(node, _)| node)
    }

    pub(super) fn forget(&mut self, ino: INodeNo, lookups: u64) {
        let Some((_, left)) = self.known.get_mut(&ino) else { return };
        *left = left.saturating_sub(lookups);
        if *left == 0 {
            self.known.remove(&ino);
        }
    }

    /// The children of one of the three folders above the snapshots.
    fn made_up(&mut self, folder: &Node) -> Result<BTreeMap<String, Node>> {
        if self.loaded.elapsed() > BRIEFLY && !matches!(folder, Node::Root) {
            let snapshots = Snapshots::load(self.catalog.repository())?;
            if snapshots.readable != self.snapshots.readable {
                self.catalog.refresh()?;
            }
            (self.snapshots, self.loaded) = (snapshots, Instant::now());
        }
        let (snapshots, mut children) = (self.snapshots.matching(&self.filter), BTreeMap::new());
        match folder {
            Node::Root => {
                children.extend([("snapshots".into(), Node::ByTime), ("ids".into(), Node::ById)])
            }
            Node::ById => children
                .extend(snapshots.map(|snapshot| (snapshot.id.to_string(), root_of(snapshot)))),
            Node::ByTime => {
                for snapshot in snapshots {
                    let time =
                        snapshot.record.time.zoned().strftime("%Y-%m-%dT%H:%M:%S%:z").to_string();
                    let name = if children.contains_key(&time) {
                        format!("{time}-{:.8}", snapshot.id)
                    } else {
                        time
                    };
                    children.insert(name, root_of(snapshot));
                }
                let latest = self.snapshots.resolve("latest", &self.filter).ok();
                children.extend(latest.map(|latest| ("latest".into(), root_of(latest))));
            }
            _ => {}
        }
        Ok(children)
    }

    /// Also says how long the answer holds. Under `ids`, the start of an id is enough.
    pub(super) fn look_up(
        &mut self,
        parent: INodeNo,
        name: &[u8],
    ) -> Result<Option<(FileAttr, Duration)>> {
        let Some(folder) = self.node(parent).cloned() else { return Ok(None) };
        let (node, lifetime) = match (folder.listing(), String::from_utf8_lossy(name)) {
            (Some(listing), _) => {
                (find_entry(&self.catalog, listing, name)?.map(Node::Entry), FOR_LONG)
            }
            (None, name) => {
                let by_prefix = matches!(folder, Node::ById);
                let mut found = self
                    .made_up(&folder)?
                    .into_iter()
                    .filter(|(its, _)| *its == name || by_prefix && its.starts_with(&*name));
                (found.next().filter(|_| found.next().is_none()).map(|(_, node)| node), BRIEFLY)
            }
        };
        Ok(node.map(|node| {
            let ino = number(parent, name, &node);
            let (node, lookups) = self.known.entry(ino).or_insert((node, 0));
            *lookups += 1;
            (node.attributes(ino), lifetime)
        }))
    }

    pub(super) fn children(&mut self, ino: INodeNo) -> Children {
        let dots = [&b"."[..], b".."].map(|name| Ok((name.to_vec(), ino, FileType::Directory)));
        let describe = move |name: Vec<u8>, node: Node| {
            let number = number(ino, &name, &node);
            (name, number, node.kind().0)
        };
        let Some(folder) = self.node(ino).cloned() else { return Box::new(std::iter::empty()) };
        let rest: Children = match folder.listing() {
            Some(root) => {
                let entries = Listing::new(&self.catalog, root);
                Box::new(entries.map(move |entry| {
                    entry.map(|entry| describe(entry.name.clone(), Node::Entry(entry)))
                }))
            }
            None => match self.made_up(&folder) {
                Ok(children) => Box::new(
                    children.into_iter().map(move |(name, node)| Ok(describe(name.into(), node))),
                ),
                Err(error) => Box::new(std::iter::once(Err(error))),
            },
        };
        Box::new(dots.into_iter().chain(rest))
    }
}
