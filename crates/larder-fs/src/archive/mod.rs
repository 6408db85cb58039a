//! Snapshots to and from tar streams.

mod acl;
mod dump;
mod import;
mod member;

pub use self::dump::{dump_file, dump_tar};
pub use self::import::import;

/// Begins the key of a pax record that holds an extended attribute.
const XATTR_KEY: &[u8] = b"SCHILY.xattr.";
