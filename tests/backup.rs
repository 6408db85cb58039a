//! What a backup reads, stores and reports.

use std::ffi::OsStr;
use std::fs::{self, File, FileTimes};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::support::{Sandbox, files, random_bytes, settle, text_bytes};

#[test]
fn generated_trees_round_trip_with_any_settings() {
    let settings = [
        "",
        "--chunker fixed:4KiB --compression off",
        "--chunker fastcdc:300 --compression 19 --parity none",
        "--chunker fastcdc:4MiB --compression -3 --parity 25%",
    ];
    for (seed, flags) in (0..).zip(settings) {
        let sandbox = Sandbox::empty();
        sandbox.ok(&format!("init {flags}")).says("if it is lost, so is the data");
        let mut rng = fastrand::Rng::with_seed(seed);
        (0..3).for_each(|_| files::generate(&sandbox.path("source"), &mut rng, 3));
        let id = sandbox.backup("--verify");
        sandbox.assert_restores(&id[..6], "source");
        sandbox.ok("check --read-data");
    }
}

#[test]
fn the_summary_counts_what_happened() {
    let sandbox = Sandbox::new();
    for name in ["a", "same-as-a"] {
        sandbox.write(format!("source/{name}"), text_bytes(1, 10_000));
    }
    sandbox.write("source/b", "old");
    settle();
    let first = sandbox.json("backup source");
    let fields =
        ["files_new", "chunks_seen", "chunks_unique", "bytes_read", "bytes_saved_by_dedup"];
    assert_eq!(fields.map(|field| first[field].as_u64().unwrap()), [3, 3, 2, 20_003, 10_000]);
    assert!(first["bytes_saved_by_compression"].as_u64().unwrap() > 3000);

    sandbox.write("source/b", "newer");
    sandbox.write("source/c", "c");
    let before = sandbox.repo_bytes();
    let second = sandbox.json("backup source");
    let fields = ["files_new", "files_changed", "files_unmodified", "bytes_read"];
    assert_eq!(fields.map(|field| second[field].as_u64().unwrap()), [1, 1, 2, 6]);
    assert_eq!(second["bytes_stored"], sandbox.repo_bytes() - before);
    assert_eq!(sandbox.json("backup source --force")["bytes_read"], 20_006);
}

#[test]
fn an_insertion_into_a_large_file_costs_a_few_chunks() {
    let sandbox = Sandbox::new();
    let mut bytes = random_bytes(1, 12 << 20);
    sandbox.write("source/large", &bytes);
    assert!(sandbox.json("backup source")["chunks_unique"].as_u64().unwrap() > 100);
    bytes.splice(5_000_000..5_000_000, *b"something new");
    sandbox.write("source/large", &bytes);
    let new_chunks = sandbox.json("backup source --delta never")["chunks_unique"].as_u64().unwrap();
    assert!((1..=8).contains(&new_chunks), "{new_chunks}");
    sandbox.assert_restores("latest", "source");
}

#[test]
fn nothing_is_stored_in_clear_and_no_existing_file_changes() {
    let sandbox = Sandbox::empty();
    sandbox.ok("init --compression off");
    sandbox.write("source/telltale-name", "telltale contents ".repeat(100));
    sandbox.backup("--host telltale-host --tag telltale-tag");
    let before = files::describe(&sandbox.repo());
    sandbox.write("source/more", "telltale");
    sandbox.backup("");

    let after = files::describe(&sandbox.repo());
    for (path, facts) in before.iter().filter(|(path, _)| sandbox.repo().join(path).is_file()) {
        assert_eq!(after.get(path), Some(facts), "{path:?}");
    }
    for file in sandbox.repo_files("") {
        assert!(!fs::read(&file).unwrap().windows(8).any(|bytes| bytes == b"telltale"), "{file:?}");
    }
    let misnamed =
        "find repo/*/ -type f -exec sha256sum {} + | grep -cvE '^([0-9a-f]{64}) .*/\\1$' || true";
    assert_eq!(sandbox.shell(misnamed), "0\n");
}

#[test]
fn a_dry_run_writes_nothing() {
    let sandbox = Sandbox::new();
    sandbox.write("source/a", random_bytes(1, 100_000));
    let before = files::describe(&sandbox.repo());
    let summary = sandbox.json("backup source --dry-run");
    assert!(
        summary["snapshot_id"].is_null() && summary["bytes_stored"].as_u64().unwrap() > 100_000
    );
    assert_eq!(files::describe(&sandbox.repo()), before);
}

#[test]
fn new_bytes_under_the_old_size_and_time_are_saved() {
    let sandbox = Sandbox::new();
    sandbox.write("source/a", "before");
    let modified = sandbox.path("source/a").metadata().unwrap().modified().unwrap();
    settle();
    sandbox.backup("");
    sandbox.write("source/a", "after!");
    File::open(sandbox.path("source/a"))
        .unwrap()
        .set_times(FileTimes::new().set_modified(modified))
        .unwrap();
    sandbox.backup("");
    sandbox.assert_restores("latest", "source");
}

#[test]
fn missing_sources_are_named() {
    let sandbox = Sandbox::new();
    sandbox.write("source/a", "a");
    sandbox.run("backup gone also-gone").exits(1).says("/gone").says("/also-gone");
    assert!(sandbox.snapshot_ids("").is_empty());
    sandbox.run("backup source gone").exits(3).says("/gone");
    sandbox.assert_restores("latest", "source");
}

#[test]
fn an_unreadable_file_is_named_and_the_others_are_saved() {
    let mut sandbox = Sandbox::new();
    for name in ["a", "closed", "z"] {
        sandbox.write(format!("source/{name}"), name);
    }
    sandbox.set_mode("source/closed", 0);
    sandbox.drop_privileges();
    sandbox.run("backup source").exits(3).says("source/closed: Permission denied");
    sandbox.restore("latest", "out", "").exits(0);
    assert_eq!(sandbox.shell("cd out; grep -r . | sort"), "a:a\nz:z\n");
}

#[test]
fn names_that_are_not_text_come_back_and_stay_apart() {
    let sandbox = Sandbox::new();
    let names: [&[u8]; 4] = [b"\xfe", b"\xff", br"\xfe", b"\x1b[2J\n\xc2\x9b"];
    for name in names {
        sandbox.write(Path::new("source").join(OsStr::from_bytes(name)), name);
    }
    sandbox.backup("");
    sandbox.assert_restores("latest", "source");

    let place = format!("latest:{}", sandbox.name("source"));
    let (json, text) =
        (sandbox.ok(&format!("ls --json {place}")), sandbox.ok(&format!("ls {place}")));
    let exact = |entry: &serde_json::Value| match entry["name_hex"].as_str() {
        Some(digits) => hex::decode(digits).unwrap(),
        None => entry["name"].as_str().unwrap().into(),
    };
    let listed: Vec<_> = json.json_lines().iter().map(exact).collect();
    assert_eq!(listed, [names[3], names[2], names[0], names[1]]);
    for output in [json.stdout, text.stdout] {
        assert_eq!(output.lines().collect::<std::collections::HashSet<_>>().len(), 4);
        assert!(!output.contains(|c: char| c.is_control() && c != '\n'), "{output:?}");
    }
}

#[test]
fn a_large_folder_round_trips_and_one_of_its_files_can_be_found() {
    let sandbox = Sandbox::new();
    for number in 0..3000 {
        sandbox.write(format!("source/{number}"), number.to_string());
    }
    sandbox.backup("");
    sandbox.assert_restores("latest", "source");
    sandbox.ok(&format!("restore latest:{} --target one", sandbox.name("source/2718")));
    assert_eq!(sandbox.shell("cd one; grep -r ."), "2718:2718\n");
}
