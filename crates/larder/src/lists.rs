//! Patterns and paths, from flags and from the files that people list them in.

use std::ffi::OsString;
use std::io::Read;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use larder_fs::{Case, Patterns, typed};

use crate::exit::misuse;
use crate::ui::Ui;

#[derive(clap::Args, Clone, Default)]
pub(crate) struct ExcludeArgs {
    /// Leave out what matches this pattern (repeatable; a later !PATTERN takes it back)
    #[arg(short, long, value_name = "PATTERN")]
    pub(crate) exclude: Vec<OsString>,

    /// The same, whatever the case of the letters
    #[arg(long, value_name = "PATTERN")]
    pub(crate) iexclude: Vec<OsString>,

    /// Read such patterns from a file, one a line; # begins a comment
    #[arg(long, value_name = "FILE")]
    pub(crate) exclude_file: Vec<PathBuf>,

    /// The same, whatever the case of the letters
    #[arg(long, value_name = "FILE")]
    pub(crate) iexclude_file: Vec<PathBuf>,
}

impl ExcludeArgs {
    /// Files come first, so that a flag can take back what a file says.
    pub(crate) fn patterns(&self, ui: &Ui) -> Result<Patterns> {
        let mut patterns = Patterns::default();
        for (files, case) in
            [(&self.exclude_file, Case::Sensitive), (&self.iexclude_file, Case::Insensitive)]
        {
            for file in files {
                add_file(&mut patterns, file, case, ui)
                    .with_context(|| format!("cannot use the exclude file {}", file.display()))?;
            }
        }
        add_flags(patterns, &self.exclude, &self.iexclude)
    }
}

pub(crate) fn add_flags(
    mut patterns: Patterns,
    sensitive: &[OsString],
    insensitive: &[OsString],
) -> Result<Patterns> {
    for (list, case) in [(sensitive, Case::Sensitive), (insensitive, Case::Insensitive)] {
        for pattern in list {
            patterns.add(pattern.as_bytes(), case).map_err(misuse)?;
        }
    }
    Ok(patterns)
}

fn add_file(patterns: &mut Patterns, file: &Path, case: Case, ui: &Ui) -> Result<()> {
    for (number, line) in entries(&read(file)?)? {
        warn_unless_utf8(file, number, &line, ui);
        patterns.add(&line, case).with_context(|| format!("line {number}"))?;
    }
    Ok(())
}

/// Such a line may be meant, but more likely an editor has saved it in a code page.
fn warn_unless_utf8(file: &Path, number: usize, line: &[u8], ui: &Ui) {
    if str::from_utf8(line).is_err() {
        let place = format!("line {number} of {}", file.display());
        ui.warn(format_args!("{place} is not UTF-8, so it matches only names with the same bytes"));
    }
}

fn read(file: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if file == "-" {
        std::io::stdin().read_to_end(&mut bytes)?;
    } else {
        std::fs::File::open(file)?.read_to_end(&mut bytes)?;
    }
    Ok(bytes)
}

/// The lines that say something, trimmed, with their numbers.
fn entries(bytes: &[u8]) -> Result<impl Iterator<Item = (usize, Vec<u8>)> + use<>> {
    let lines = typed::lines(bytes)?.into_iter().map(|line| line.trim_ascii().to_vec());
    Ok((1..).zip(lines).filter(|(_, line)| !line.is_empty() && !line.starts_with(b"#")))
}

fn path(bytes: Vec<u8>) -> PathBuf {
    OsString::from_vec(bytes).into()
}

fn split_at_nul(bytes: &[u8]) -> Vec<PathBuf> {
    bytes
        .split(|byte| *byte == 0)
        .filter(|name| !name.is_empty())
        .map(Vec::from)
        .map(path)
        .collect()
}

fn in_list(file: &Path) -> impl FnOnce() -> String {
    move || format!("cannot use the list of paths {}", file.display())
}

/// One-letter names that each end in NUL have the very bytes of UTF-16 without a byte-order mark.
/// Only a line break or a slash among them speaks for text.
fn is_list_of_letters(bytes: &[u8]) -> bool {
    bytes.chunks(2).all(|pair| matches!(pair, [letter, 0] if !b"\n\r/".contains(letter)))
}

fn decode_list(bytes: Vec<u8>) -> Result<Vec<u8>> {
    if is_list_of_letters(&bytes) { Ok(bytes) } else { Ok(typed::decode(&bytes)?) }
}

/// A list that has NUL bytes, and is not UTF-16, is separated by them.
pub(crate) fn paths(file: &Path, ui: &Ui) -> Result<Vec<PathBuf>> {
    let parse = |bytes: Vec<u8>| {
        let text = decode_list(bytes)?;
        if text.contains(&0) {
            return Ok(split_at_nul(&text));
        }
        let lines =
            entries(&text)?.inspect(|(number, line)| warn_unless_utf8(file, *number, line, ui));
        Ok(lines.map(|(_, line)| path(line)).collect())
    };
    read(file).and_then(parse).with_context(in_list(file))
}

pub(crate) fn raw_paths(file: &Path) -> Result<Vec<PathBuf>> {
    read(file).map(|bytes| split_at_nul(&bytes)).with_context(in_list(file))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_of_one_letter_are_not_taken_for_utf16() {
        let names = |list: &[u8]| split_at_nul(&decode_list(list.to_vec()).unwrap());
        assert_eq!(names(b"a\0b\0"), ["a", "b"].map(PathBuf::from));
        assert_eq!(names(b".\0a\0b\0"), [".", "a", "b"].map(PathBuf::from));
        assert_eq!(names(b"a\0b"), ["a", "b"].map(PathBuf::from));
        assert_eq!(names(b"a\0bcd\0"), ["a", "bcd"].map(PathBuf::from));
    }

    #[test]
    fn a_list_in_utf16_is_decoded() {
        for text in ["\u{feff}ab", "a\nb", "ab\r", "/home"] {
            for unit in [u16::to_le_bytes, u16::to_be_bytes] {
                let list = text.encode_utf16().flat_map(unit).collect();
                let expected = text.trim_start_matches('\u{feff}');
                assert_eq!(decode_list(list).unwrap(), expected.as_bytes(), "{text:?}");
            }
        }
    }
}
