//! Reads the lists that `eval` takes, as editors and spreadsheets save them.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use csv::{ReaderBuilder, StringRecord, Trim};
use unicode_normalization::UnicodeNormalization;

use crate::input;

/// The longest list: about four million trials.
const MAX_BYTES: usize = 256 << 20;
/// The header may follow so many lines of titles.
const MAX_TITLE_LINES: usize = 20;

/// The rows under a header.
pub(super) struct Table {
    path: PathBuf,
    header: Vec<String>,
    /// With their line numbers.
    rows: Vec<(u64, StringRecord)>,
}

#[derive(Clone, Copy)]
pub(super) struct Row<'a> {
    table: &'a Table,
    line: u64,
    cells: &'a StringRecord,
}

impl Table {
    /// Reads a list that has at least these columns, in any order and case.
    pub(super) fn read(path: &Path, required: &[&str]) -> Result<Self> {
        let name = input::name(path);
        let text = cba_cli::read_text(path, MAX_BYTES)?;
        let (header, rows) =
            b",;\t|".iter().find_map(|&delimiter| split(&text, delimiter, required)).with_context(|| {
                format!(
                    "{name} has no header with the columns {}; save it as CSV with such a line first",
                    required.join(",")
                )
            })?;
        let is_repeated =
            |(at, column): &(usize, &String)| !column.is_empty() && header[..*at].contains(column);
        if let Some((_, column)) = header.iter().enumerate().find(is_repeated) {
            bail!("{name} has two columns named {column:?}; remove one");
        }
        ensure!(!rows.is_empty(), "{name} has no rows under its header");
        let table = Self { path: path.into(), header, rows };
        let is_too_long =
            |row: &Row<'_>| row.cells.iter().skip(table.header.len()).any(|cell| !cell.is_empty());
        if let Some(row) = table.rows().find(is_too_long) {
            return Err(row.error(
                "it has more cells than the header; put quotes around a name with a separator in it",
            ));
        }
        Ok(table)
    }

    pub(super) fn has(&self, column: &str) -> bool {
        self.header.iter().any(|name| name == column)
    }

    /// Other columns are the user's own, unless one is a slip of two letters from this, or shares its stem.
    pub(super) fn refuse_misspelling(&self, column: &str) -> Result<()> {
        const STEM_LETTERS: usize = 5;
        let stem = column.get(..STEM_LETTERS).unwrap_or(column);
        let is_near = |name: &&String| {
            // The distance takes quadratic time, and a header's cell may be long.
            let is_slip = name.len() <= 2 * column.len() && strsim::osa_distance(name, column) <= 2;
            *name != column && (is_slip || name.contains(stem) || (name.len() > 2 && stem.starts_with(*name)))
        };
        match self.header.iter().find(is_near) {
            Some(name) => bail!(
                "{} has a column {name:?}; name it `{column}` if it is that, and otherwise something unlike it",
                input::name(&self.path)
            ),
            None => Ok(()),
        }
    }

    pub(super) fn rows(&self) -> impl Iterator<Item = Row<'_>> {
        self.rows.iter().map(|(line, cells)| Row { table: self, line: *line, cells })
    }
}

impl<'a> Row<'a> {
    fn cell(&self, column: &str) -> Option<&'a str> {
        let at = self.table.header.iter().position(|name| name == column);
        at.and_then(|at| self.cells.get(at)).map(unquote).filter(|cell| !cell.is_empty())
    }

    /// Whether the list has this column, and the row's cell is filled in.
    pub(super) fn has(&self, column: &str) -> bool {
        self.cell(column).is_some()
    }

    /// A cell, which must not be empty.
    pub(super) fn text(&self, column: &str) -> Result<&'a str> {
        self.cell(column)
            .ok_or_else(|| self.error(&format!("`{column}` is empty; fill it in or remove the row")))
    }

    /// A file that exists, named relative to the list.
    pub(super) fn file(&self, column: &str) -> Result<PathBuf> {
        let path = self.path(column, "file")?;
        if path.is_dir() {
            return Err(self
                .error(&format!("`{column}` is the folder {:?}; name a capture in it", self.text(column)?)));
        }
        Ok(path)
    }

    pub(super) fn file_or_folder(&self, column: &str) -> Result<PathBuf> {
        self.path(column, "file or folder")
    }

    fn path(&self, column: &str, kind: &str) -> Result<PathBuf> {
        let name = self.text(column)?;
        let folder =
            self.table.path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
        // Windows writes backslashes, and macOS writes an accent apart from its letter.
        let slashed = name.replace('\\', "/");
        let found = [name.to_owned(), slashed.clone(), slashed.nfc().collect(), slashed.nfd().collect()]
            .into_iter()
            .map(|name| folder.join(name))
            .find(|path| path.is_file() || path.is_dir());
        found.ok_or_else(|| match name.contains('\u{fffd}') {
            true => self.error(&format!("{name:?} is not UTF-8; save the list as UTF-8")),
            false => self.error(&format!("there is no {kind} {name:?}; paths are relative to the list")),
        })
    }

    pub(super) fn flag(&self, column: &str) -> Result<bool> {
        let text = self.text(column)?;
        match (text.to_lowercase().as_str(), text.replace(',', ".").parse::<f64>()) {
            ("true" | "yes", _) | (_, Ok(1.0)) => Ok(true),
            ("false" | "no", _) | (_, Ok(0.0)) => Ok(false),
            _ => Err(self.error(&format!("`{column}` is {text:?}; write 1 or 0"))),
        }
    }

    /// Seconds since 1970, from year, month and day, then any time of day. Only that order is unambiguous.
    pub(super) fn date(&self, column: &str) -> Result<i64> {
        let text = self.text(column)?;
        let parts = text.trim_end_matches('Z').split(['-', '/', '.', 'T', ' ', ':']).map(str::parse);
        match parts.chain([Ok(0), Ok(0), Ok(0)]).collect::<Result<Vec<i64>, _>>().as_deref() {
            Ok(
                &[
                    year @ 1000..=9999,
                    month @ 1..=12,
                    day @ 1..=31,
                    hour @ 0..=24,
                    minute @ 0..60,
                    second @ 0..=60,
                    ..,
                ],
            ) => Ok(((days_since_1970(year, month, day) * 24 + hour) * 60 + minute) * 60 + second),
            _ => {
                Err(self
                    .error(&format!("`{column}` is {text:?}; write it as 2021-03-15 or 2021-03-15 14:30")))
            }
        }
    }

    pub(super) fn error(&self, problem: &str) -> anyhow::Error {
        anyhow!("{}, line {}: {problem}", input::name(&self.table.path), self.line)
    }
}

fn days_since_1970(year: i64, month: i64, day: i64) -> i64 {
    // A year that starts in March has its leap day last.
    let (year, month) = if month > 2 { (year, month - 3) } else { (year - 1, month + 9) };
    365 * year + year / 4 - year / 100 + year / 400 + (153 * month + 2) / 5 + day - 719_469
}

type Split = (Vec<String>, Vec<(u64, StringRecord)>);

/// The header and the rows that are not blank, if this delimiter gives the required columns.
fn split(text: &str, delimiter: u8, required: &[&str]) -> Option<Split> {
    let mut builder = ReaderBuilder::new();
    builder.delimiter(delimiter).has_headers(false).flexible(true).trim(Trim::All);
    // Text in memory, with rows of any length, gives the reader no cause for an error.
    let mut records = builder.from_reader(text.as_bytes()).into_records().map_while(Result::ok);
    let names =
        |record: StringRecord| record.iter().map(|cell| unquote(cell).to_lowercase()).collect::<Vec<_>>();
    let is_header =
        |names: &Vec<String>| required.iter().all(|column| names.iter().any(|name| name == column));
    let header = records.by_ref().take(MAX_TITLE_LINES + 1).map(names).find(is_header)?;
    let line = |record: &StringRecord| {
        // A record's position is where the last one ended, before any blank lines.
        let (line, byte) = record.position().map_or((0, 0), |position| (position.line(), position.byte()));
        line + text.bytes().skip(byte as usize).take_while(|&byte| byte == b'\n').count() as u64
    };
    let rows = records.filter(|record| record.iter().any(|cell| !cell.is_empty()));
    Some((header, rows.map(|record| (line(&record), record)).collect()))
}

/// Quotes after a space are not CSV's own, but people mean them so.
fn unquote(cell: &str) -> &str {
    cell.strip_prefix('"').and_then(|cell| cell.strip_suffix('"')).unwrap_or(cell)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_are_seconds_since_1970() {
        let text = "date\n1970-01-01\n2024-02-29 14:30\n2100-03-01T00:00:07.5Z\n2024-02-29 1430\n2024-02\n";
        let (header, rows) = split(text, b',', &["date"]).unwrap();
        let table = Table { path: PathBuf::new(), header, rows };
        let dates: Vec<_> = table.rows().map(|row| row.date("date").ok()).collect();
        assert_eq!(dates, [Some(0), Some(1_709_217_000), Some(4_107_542_407), None, None]);
    }
}
