//! Reading TOML so that each error has its line. No error quotes the file, which may hold secrets.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

pub(super) struct Source {
    text: String,
    folder: PathBuf,
}

impl Source {
    pub(super) fn new(text: String, path: &Path) -> Self {
        Self { text, folder: path.parent().unwrap_or(path).to_owned() }
    }

    pub(super) fn parse(&self) -> Result<DeTable<'_>> {
        DeTable::parse(&self.text)
            .map(Spanned::into_inner)
            .map_err(|error| self.error(error.span().map_or(0, |span| span.start), error.message()))
    }

    fn error(&self, offset: usize, message: impl Display) -> anyhow::Error {
        let line = 1 + self.text.bytes().take(offset).filter(|byte| *byte == b'\n').count();
        anyhow!("line {line}: {message}")
    }

    /// Cron's working folder means nothing, so a relative path starts from the file's.
    pub(super) fn resolve(&self, path: &str) -> PathBuf {
        match (Path::new(path).strip_prefix("~"), std::env::home_dir()) {
            (Ok(rest), Some(home)) => home.join(rest),
            _ => self.folder.join(path),
        }
    }
}

/// Remembers which keys were asked for, so that any other is known to be a mistake.
pub(super) struct Table<'a> {
    pub(super) source: &'a Source,
    entries: &'a DeTable<'a>,
    known: Vec<&'static str>,
}

impl<'a> Table<'a> {
    pub(super) fn new(source: &'a Source, entries: &'a DeTable<'a>) -> Self {
        Self { source, entries, known: Vec::new() }
    }

    pub(super) fn error(&self, key: &str, problem: impl Display) -> anyhow::Error {
        let offset = self.entries.get(key).map_or(0, |value| value.span().start);
        self.source.error(offset, format_args!("`{key}` {problem}"))
    }

    fn get(&mut self, key: &'static str) -> Option<&'a DeValue<'a>> {
        self.known.push(key);
        self.entries.get(key).map(Spanned::get_ref)
    }

    pub(super) fn flag(&mut self, key: &'static str) -> Result<Option<bool>> {
        let flag = self.get(key).map(DeValue::as_bool);
        flag.map(|flag| flag.ok_or_else(|| self.error(key, "must be true or false"))).transpose()
    }

    /// A string, or a whole number as it was typed.
    pub(super) fn text(&mut self, key: &'static str) -> Result<Option<String>> {
        match self.get(key) {
            None => Ok(None),
            Some(DeValue::String(text)) if text.is_empty() => Err(self.error(key, "is empty")),
            Some(DeValue::String(text)) => Ok(Some(text.to_string())),
            Some(DeValue::Integer(number)) => Ok(Some(number.to_string())),
            Some(_) => Err(self.error(key, "must be a string in quotes")),
        }
    }

    /// Parsed as the flag of the same name is.
    pub(super) fn parsed<T, E: Display>(
        &mut self,
        key: &'static str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<Option<T>> {
        let parsed = self.text(key)?.map(|text| parse(&text)).transpose();
        parsed.map_err(|error| self.error(key, format_args!("is wrong: {error}")))
    }

    pub(super) fn path(&mut self, key: &'static str) -> Result<Option<PathBuf>> {
        Ok(self.text(key)?.map(|text| self.source.resolve(&text)))
    }

    /// One string stands for a list of one.
    pub(super) fn list<T: From<String>>(&mut self, key: &'static str) -> Result<Vec<T>> {
        let items = match self.get(key) {
            None => Vec::new(),
            Some(DeValue::Array(items)) => items.iter().map(Spanned::get_ref).collect(),
            Some(item) => vec![item],
        };
        let text =
            |item: &DeValue| Some(item.as_str().filter(|text| !text.is_empty())?.to_owned().into());
        let list = items.into_iter().map(text).collect::<Option<_>>();
        list.ok_or_else(|| self.error(key, "must be a list of strings that are not empty"))
    }

    pub(super) fn paths(&mut self, key: &'static str) -> Result<Vec<PathBuf>> {
        Ok(self.list::<String>(key)?.iter().map(|text| self.source.resolve(text)).collect())
    }

    pub(super) fn table(&mut self, key: &'static str) -> Result<Option<Self>> {
        self.get(key).map(|value| self.inner(key, value)).transpose()
    }

    fn inner(&self, key: &str, value: &'a DeValue<'a>) -> Result<Self> {
        let entries = value.as_table().ok_or_else(|| self.error(key, "must be a table"))?;
        Ok(Self::new(self.source, entries))
    }

    /// For a table whose keys are names, and whose values are all tables.
    pub(super) fn tables(self) -> Result<Vec<(String, Self)>> {
        let named =
            self.entries.iter().map(|(key, value)| (key.get_ref().to_string(), value.get_ref()));
        named.map(|(name, value)| self.inner(&name, value).map(|table| (name, table))).collect()
    }

    /// Fails on the first key that nobody asked for.
    pub(super) fn finish(&self) -> Result<()> {
        let unknown = self.entries.keys().filter(|key| !self.known.contains(&&**key.get_ref()));
        let Some(key) = unknown.min_by_key(|key| key.span().start) else { return Ok(()) };
        let (offset, key) = (key.span().start, key.get_ref());
        let likeness = |known: &&&str| (1000.0 * strsim::jaro_winkler(key, known)) as u32;
        let advice =
            match self.known.iter().max_by_key(likeness).filter(|best| likeness(best) > 750) {
                Some(best) => format!("did you mean `{best}`?"),
                None => format!("the keys here are {}", self.known.join(", ")),
            };
        Err(self.source.error(offset, format_args!("unknown key `{key}`; {advice}")))
    }
}
