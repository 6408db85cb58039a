//! `analyze`, on data whose counts are known by construction.

use crate::support::{Sandbox, random_bytes};

fn counts(sandbox: &Sandbox, flags: &str, fields: [&str; 2]) -> Vec<[u64; 2]> {
    let results = sandbox.json(&format!("analyze source {flags}"));
    results
        .as_array()
        .unwrap()
        .iter()
        .map(|result| fields.map(|field| result[field].as_u64().unwrap()))
        .collect()
}

#[test]
fn each_method_finds_the_duplicates_that_it_can() {
    let (sandbox, bytes) = (Sandbox::empty(), random_bytes(1, 100 * 4096));
    sandbox.write("source/a", &bytes);
    sandbox.write("source/copy", &bytes);
    sandbox.write("source/shifted", [&random_bytes(2, 512)[..], &bytes].concat());
    let methods = "--method file --method fixed:4KiB --method sliding:4KiB --method fastcdc:4KiB";
    let found = counts(&sandbox, methods, ["chunks", "unique_chunks"]);
    // The copy is referred to block by block, and what that teaches halves the references after it.
    assert_eq!(found[..3], [[3, 2], [301, 201], [100 + 100 + 1 + 50, 101]]);
    assert!(found[3][1] <= found[3][0] / 3 + 5, "{found:?}");
    sandbox.ok(&format!("analyze source {methods} --svg chart.svg")).says("33.3%").says("█");
    assert!(sandbox.read("chart.svg").starts_with(b"<svg") && !sandbox.repo().exists());
    sandbox.run("analyze source --method rabin:1K").exits(2);
    sandbox.run("analyze source missing").exits(3).says("missing");
}

#[test]
fn only_the_linear_fingerprint_has_a_false_match() {
    let (sandbox, mut bytes) = (Sandbox::empty(), random_bytes(1, 1000));
    sandbox.write("source/a", &bytes);
    bytes.swap(10, 265);
    sandbox.write("source/b", &bytes);
    let with = |name| {
        counts(
            &sandbox,
            &format!("--method file --fingerprint {name}"),
            ["false_matches", "index_bytes"],
        )[0]
    };
    assert_eq!(["blake3", "sha256", "linear"].map(with), [[0, 88], [0, 88], [1, 44]]);
}
