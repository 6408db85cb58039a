use std::fmt;

use unicode_width::UnicodeWidthStr;

/// Columns as wide as their contents. A heading that begins with `>` is aligned to the right.
pub(crate) struct Table<const N: usize> {
    is_right: [bool; N],
    rows: Vec<[String; N]>,
}

impl<const N: usize> Table<N> {
    pub(crate) fn new(headings: [&str; N]) -> Self {
        Self {
            is_right: headings.map(|heading| heading.starts_with('>')),
            rows: vec![headings.map(|heading| heading.trim_start_matches('>').to_owned())],
        }
    }

    pub(crate) fn add(&mut self, row: [String; N]) {
        self.rows.push(row);
    }
}

impl<const N: usize> fmt::Display for Table<N> {
    /// Columns in which no row has anything are left out.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_used = |column: &usize| self.rows[1..].iter().any(|row| !row[*column].is_empty());
        let width = |column: usize| self.rows.iter().map(|row| row[column].width()).max();
        let columns: Vec<_> =
            (0..N).filter(is_used).map(|column| (column, width(column).unwrap_or(0))).collect();
        let line = |row: &[String; N]| {
            let cell = |(column, width): &(usize, usize)| {
                let (text, gap) = (&row[*column], " ".repeat(width - row[*column].width()));
                if self.is_right[*column] { gap + text } else { format!("{text}{gap}") }
            };
            columns.iter().map(cell).collect::<Vec<_>>().join("  ").trim_end().to_owned()
        };
        f.write_str(&self.rows.iter().map(line).collect::<Vec<_>>().join("\n"))
    }
}
