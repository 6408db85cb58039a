//! The licences of the crates in the executable, which must go wherever it goes.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::Deserialize;
use walkdir::WalkDir;

use crate::cargo;
use crate::process::CommandExt;

#[derive(Deserialize)]
struct Metadata {
    packages: Vec<Package>,
}

#[derive(Deserialize)]
struct Package {
    name: String,
    version: String,
    license: Option<String>,
    /// `None` for larder's own crates.
    source: Option<String>,
    manifest_path: PathBuf,
}

/// Every crate with its licence's name, and then each distinct text with the crates that ship it.
pub(crate) fn collect(platform: &str) -> Result<String> {
    let tree = cargo::command()
        .args(["tree", "--locked", "--package=larder", "--edges=normal,no-proc-macro"])
        .args(["--prefix=none", "--target", platform])
        .read()?;
    let linked: BTreeSet<_> = tree.lines().map(|line| line.trim_end_matches(" (*)")).collect();
    let metadata = cargo::command()
        .args(["metadata", "--locked", "--format-version=1", "--filter-platform", platform])
        .read()?;
    let Metadata { packages } = serde_json::from_str(&metadata)?;

    let mut notices = String::from("larder contains these crates.\n\n");
    let mut texts = BTreeMap::<_, BTreeSet<_>>::new();
    for package in packages.iter().filter(|package| package.source.is_some()) {
        let name = format!("{} v{}", package.name, package.version);
        if linked.contains(name.as_str()) {
            notices += &format!("{name}: {}\n", package.license.as_deref().unwrap_or("see below"));
            let root = package.manifest_path.parent().expect("a manifest is in a folder");
            for text in licence_texts(root).with_context(|| name.clone())? {
                texts.entry(text).or_default().insert(name.clone());
            }
        }
    }
    for (text, names) in texts {
        notices += &format!("\n==== {}\n\n{text}\n", Vec::from_iter(names).join(", "));
    }
    Ok(notices)
}

/// A crate that bundles a C library has that one's licence further down.
fn licence_texts(root: &Path) -> Result<Vec<String>> {
    let mut texts = Vec::new();
    for entry in WalkDir::new(root) {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().to_uppercase();
        let is_licence = ["LICENSE", "LICENCE", "NOTICE"].iter().any(|word| name.starts_with(word));
        if is_licence && entry.file_type().is_file() {
            texts.push(String::from_utf8_lossy(&fs::read(entry.path())?).trim().to_owned());
        }
    }
    Ok(texts)
}
