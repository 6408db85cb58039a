//! Values as scripts read them. Where restic has a field for the same thing, it has that name.
//!
//! A name that is valid UTF-8 is given exactly. Any other is spelled with `\xNN`, and a field
//! ending in `_hex` beside it has the bytes.

use std::fmt::Write;

use larder_snapshot::{Entry, EntryKind, Moment, Snapshot, Text};
use serde_json::{Value, json};

use super::format;

/// One line in which nothing can act on a terminal.
pub(crate) fn line(value: &Value) -> String {
    value.to_string().chars().fold(String::new(), |mut line, c| {
        let text = c.to_string();
        if c != '\x7f' && c.is_ascii() || Text(text.as_bytes()).to_string() == text {
            line.push(c);
        } else {
            let _ = write!(line, "\\u{:04x}", u32::from(c));
        }
        line
    })
}

fn name(bytes: &[u8]) -> String {
    str::from_utf8(bytes).map_or_else(|_| Text(bytes).to_string(), str::to_owned)
}

fn with_name(mut object: Value, key: &str, bytes: &[u8]) -> Value {
    object[key] = name(bytes).into();
    if str::from_utf8(bytes).is_err() {
        object[format!("{key}_hex")] = hex::encode(bytes).into();
    }
    object
}

pub(crate) fn with_path(object: Value, path: &[u8]) -> Value {
    with_name(object, "path", path)
}

pub(crate) fn with_paths(mut object: Value, paths: &[Vec<u8>]) -> Value {
    object["paths"] = paths.iter().map(|path| name(path)).collect();
    if paths.iter().any(|path| str::from_utf8(path).is_err()) {
        object["paths_hex"] = paths.iter().map(hex::encode).collect();
    }
    object
}

/// RFC 3339, which has no room for the seconds of an offset.
pub(crate) fn time(Moment { instant, offset }: Moment) -> String {
    if offset.seconds() % 60 == 0 {
        instant.display_with_offset(offset).to_string()
    } else {
        instant.to_string()
    }
}

pub(crate) fn snapshot(Snapshot { id, record }: &Snapshot) -> Value {
    let object = json!({
        "id": id.to_string(),
        "short_id": format!("{id:.8}"),
        "time": time(record.time),
        "hostname": record.hostname,
        "username": record.username,
        "name": record.name,
        "tags": record.tags,
        "parent": record.parent.map(|id| id.to_string()),
        "original": record.original.map(|id| id.to_string()),
        "files": record.totals.files,
        "folders": record.totals.folders,
        "bytes": record.totals.bytes,
        "skipped": record.skipped,
    });
    with_paths(object, &record.paths)
}

pub(crate) fn entry(entry: &Entry, path: &[u8]) -> Value {
    let attributes = &entry.attributes;
    let object = json!({
        "type": match entry.kind {
            EntryKind::File(_) => "file",
            EntryKind::Folder(_) => "dir",
            EntryKind::Symlink(_) => "symlink",
            EntryKind::Fifo => "fifo",
            EntryKind::Socket => "socket",
            EntryKind::CharDevice { .. } => "chardev",
            EntryKind::BlockDevice { .. } => "dev",
        },
        "size": entry.bytes(),
        "mode": attributes.mode,
        "permissions": format::permissions(entry),
        "uid": attributes.uid,
        "gid": attributes.gid,
        "user": attributes.user,
        "group": attributes.group,
        "mtime": format::instant(entry.modified).map(|instant| instant.to_string()),
    });
    let object = with_path(with_name(object, "name", &entry.name), path);
    match &entry.kind {
        EntryKind::Symlink(target) => with_name(object, "linktarget", target),
        _ => object,
    }
}
