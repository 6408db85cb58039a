//! `mount`, through the real FUSE device.

use std::os::unix::fs::FileExt;
use std::process::Child;

use rustix::process::Signal;

use crate::exactness::with_every_oddity;
use crate::support::processes::{start, stop, wait_until};
use crate::support::{Sandbox, assert_same, random_bytes, skip};

/// It ends the mount even if the test fails.
struct Mount(Option<Child>);

impl Mount {
    fn start(sandbox: &Sandbox) -> Option<Self> {
        if std::fs::File::options().read(true).write(true).open("/dev/fuse").is_err() {
            skip("there is no FUSE device for this user");
            return None;
        }
        sandbox.shell("mkdir mnt");
        let mount = Self(Some(start(sandbox, "mount mnt")));
        wait_until(|| sandbox.path("mnt/ids").exists());
        Some(mount)
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        self.0.take().map(|child| stop(child, Signal::TERM));
    }
}

#[test]
fn a_mount_shows_every_snapshot_exactly_and_ends_on_an_interrupt() {
    let Some(sandbox) = with_every_oddity() else { return };
    (0..600).for_each(|n| sandbox.write(format!("source/many/{n}"), ""));
    let id = sandbox.backup("--time 2020-01-02T03:04:05+01:00");
    sandbox.backup("");
    let Some(mut mount) = Mount::start(&sandbox) else { return };
    let source = sandbox.name("source");
    for folder in [
        "snapshots/latest",
        "snapshots/2020-01-02T03:04:05+01:00",
        &format!("ids/{id}"),
        &format!("ids/{id:.8}"),
    ] {
        assert_same(source.as_ref(), &sandbox.path(format!("mnt/{folder}{source}")));
    }
    assert_eq!(
        sandbox.shell(&format!("rsync -naXc --delete -i source/ mnt/ids/{id}{source}/")),
        ""
    );
    assert_eq!(sandbox.shell("ls mnt/ids | wc -l; ls mnt/snapshots | wc -l"), "3\n4\n");
    sandbox.try_shell("touch mnt/snapshots/latest/new").exits(1).says("Read-only");

    let _in_use = std::fs::File::open(sandbox.path(format!("mnt/ids/{id}{source}/z"))).unwrap();
    stop(mount.0.take().unwrap(), Signal::INT).exits(0);
    assert_eq!(sandbox.shell("ls -A mnt"), "");
}

#[test]
fn a_mount_reads_at_any_offset_across_a_prune_and_sees_new_snapshots() {
    let (sandbox, bytes) = (Sandbox::new(), random_bytes(1, 12 << 20));
    sandbox.write("source/file", &bytes);
    sandbox.write("source/goes", random_bytes(2, 3 << 20));
    sandbox.backup("");
    sandbox.shell("rm source/goes");
    sandbox.backup("");
    let Some(_mount) = Mount::start(&sandbox) else { return };
    let latest = sandbox.path(format!("mnt/snapshots/latest{}", sandbox.name("source")));
    let (file, mut rng) =
        (std::fs::File::open(latest.join("file")).unwrap(), fastrand::Rng::with_seed(1));
    let mut read_within = |range: std::ops::Range<usize>| {
        let (at, mut part) = (rng.usize(range), vec![0; rng.usize(1..200_000)]);
        let len = file.read_at(&mut part, at as u64).unwrap();
        assert!(part[..len] == bytes[at..bytes.len().min(at + part.len())]);
    };
    (0..5).for_each(|_| read_within(0..1 << 20));
    assert!(
        sandbox.json("forget --keep-last 1 --prune --max-unused 0")["packs_deleted"]
            .as_u64()
            .unwrap()
            > 0
    );
    (0..30).for_each(|_| read_within(6 << 20..12 << 20));
    assert!(std::fs::read(latest.join("file")).unwrap() == bytes);

    sandbox.write("source/new", "new");
    sandbox.backup("");
    wait_until(|| std::fs::read(latest.join("new")).is_ok_and(|bytes| bytes == b"new"));
}
