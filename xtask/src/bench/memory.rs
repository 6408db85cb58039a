//! Putting the machine's memory into the same state before each step.

use std::{fs, hint};

use anyhow::{Context, Result};

/// Touches and frees this much memory.
///
/// A virtual machine's host may back a page only when it is first used, which can be slower than the disk. The pages
/// freed here are the next that the kernel hands out, so that cost falls outside the measurement.
pub(super) fn prefault(bytes: u64) {
    drop(hint::black_box(vec![1_u8; bytes as usize]));
}

/// Drops every clean page, directory entry and inode that the kernel has cached.
pub(super) fn drop_caches() -> Result<()> {
    fs::write("/proc/sys/vm/drop_caches", "3")
        .context("cannot empty the page cache, which --cold needs root for")
}
