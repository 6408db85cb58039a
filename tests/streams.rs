//! Standard input, commands and devices as sources.

use crate::support::{Sandbox, is_root, random_bytes, skip};

#[test]
fn a_stream_gets_deltas_even_under_a_new_name() {
    let (sandbox, mut bytes) = (Sandbox::new(), random_bytes(1, 5 << 20));
    sandbox.write("dump", &bytes);
    sandbox.shell("$LARDER backup --stdin --stdin-filename db-1.sql < dump");
    bytes.iter_mut().step_by(20_000).for_each(|byte| *byte ^= 1);
    sandbox.write("dump", &bytes);
    let summary = sandbox.json("backup --stdin-filename db-2.sql --stdin-from-command -- cat dump");
    assert!(summary["bytes_stored"].as_u64().unwrap() < 100_000, "{summary}");
    sandbox.ok("restore latest --target out");
    assert!(sandbox.read("out/db-2.sql") == bytes);
}

#[test]
fn a_command_that_fails_leaves_no_snapshot() {
    let sandbox = Sandbox::new();
    let backup =
        |command| sandbox.try_shell(&format!("$LARDER backup --stdin-from-command -- {command}"));
    backup("sh -c 'printf 0123456789; exit 5'").exits(1).says("exit status: 5");
    backup("sh -c 'printf 0123456789; kill -9 $$'").exits(1).says("signal");
    backup("no-such-program").exits(1).says("no-such-program");
    assert!(sandbox.snapshot_ids("").is_empty());
    backup("sh -c 'test -z \"$LARDER_PASSWORD\"'").exits(0);
}

#[test]
fn a_block_device_is_read_only_when_asked() {
    let sandbox = Sandbox::new();
    sandbox.write("image", random_bytes(1, 1 << 20));
    let attached = sandbox.try_shell("losetup --find --show --read-only image");
    if !is_root() || attached.code != Some(0) {
        return skip("this user cannot set up a loop device");
    }
    let device = attached.stdout.trim();
    let read_bytes =
        ["", "--read-special"].map(|flag| sandbox.run(&format!("--json backup {device} {flag}")));
    sandbox.shell(&format!("losetup --detach {device}"));
    assert_eq!(
        read_bytes.map(|outcome| outcome.exits(0).last_json()["bytes_read"].as_u64().unwrap()),
        [0, 1 << 20]
    );
    sandbox.ok("restore latest --target out");
    sandbox.shell(&format!("cmp image out{device}"));
}
