//! A file's first rows as one delimiter cuts them, and the signs of a title among them.

use std::collections::HashSet;

use super::Dialect;
use super::header::position;
use super::records::{Records, is_blank};
use crate::lake::text::{Fault, Window, excerpt};

const SAMPLE_ROWS: usize = 40;

pub struct Row<'a> {
    /// Trimmed. A line whose quotes are wrong is one cell, with a `fault`.
    pub cells: Vec<String>,
    pub fault: Option<Fault>,
    pub text: &'a str,
    pub start: usize,
    /// The offset after its line end.
    pub end: usize,
}

impl Row<'_> {
    /// The number of cells up to the last that holds something.
    pub fn used(&self) -> usize {
        let last = self.cells.iter().rposition(|cell| !is_blank(cell));
        last.map_or(0, |index| index + 1)
    }

    fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !is_blank(cell)).count()
    }
}

/// The first rows, as one delimiter cuts them.
pub struct Reading<'a> {
    pub delimiter: u8,
    pub rows: Vec<Row<'a>>,
    /// The commonest number of cells, and how many rows have it.
    width: usize,
    support: usize,
    /// How many rows at the top are too narrow to belong to the table.
    pub titles: usize,
}

/// The reading that makes the best table. The first stands if none gives several columns.
pub fn choose(mut readings: Vec<Reading<'_>>, columns: usize) -> Result<Reading<'_>, Fault> {
    let rank = |reading: &Reading| {
        let fits = reading.width == columns;
        let first_is_cut = reading.rows.first().is_some_and(|row| row.cells.len() > 1);
        match reading.width {
            ..=1 => (fits, first_is_cut, false, 0),
            _ => (fits, first_is_cut, reading.titles == 0, reading.support),
        }
    };
    readings.sort_by_key(|reading| std::cmp::Reverse(rank(reading)));
    if let [best, next, ..] = &readings[..]
        && next.width > 1
        && rank(best) == rank(next)
    {
        let [best, next] = [best, next].map(|reading| reading.delimiter.escape_ascii());
        return Err(
            Fault::new(format!("both '{best}' and '{next}' could be its delimiter"))
                .hint(format!("say which, as in OPTIONS (delimiter '{next}')")),
        );
    }
    Ok(readings.swap_remove(0))
}

/// The first rows from `start` on that are not blank.
fn first_rows<'a>(mut records: Records<'a>, start: usize) -> Vec<Row<'a>> {
    let mut rows = Vec::new();
    records.at = start;
    while rows.len() < SAMPLE_ROWS {
        let mut cells = Vec::new();
        let (start, text, fault) = match records.next(&mut cells) {
            Ok(Some(record)) => (record.start, record.text, None),
            Ok(None) => break,
            Err(fault) => {
                let (start, Some(line)) = (records.at, records.skip_line()) else {
                    break;
                };
                cells.push(line.into());
                (start, line, Some(fault))
            }
        };
        if !cells.iter().all(|cell| is_blank(cell)) {
            rows.push(Row {
                cells: cells.iter().map(|cell| cell.trim().to_owned()).collect(),
                fault,
                text,
                start,
                end: records.at,
            });
        }
    }
    rows
}

impl<'a> Reading<'a> {
    pub fn new(window: &Window<'a>, start: usize, dialect: &Dialect, delimiter: u8) -> Self {
        let rows = first_rows(Records::new(window, dialect, delimiter), start);
        let with_width = |width| rows.iter().filter(move |row| row.cells.len() == width);
        let widths = rows.iter().map(|row| row.cells.len());
        let commonest = widths.map(|width| (with_width(width).count(), width)).max();
        let (support, width) = commonest.unwrap_or_default();
        let used = with_width(width).map(Row::used).max().unwrap_or(0);
        let fullest = with_width(width).map(Row::filled).max().unwrap_or(0);
        // Spreadsheets pad a title, or a heading over several columns, with empty cells.
        let is_title = |row: &&Row| {
            let is_heading = !is_blank(&row.cells[0]) && row.filled() * 2 <= fullest;
            is_heading || row.used() < used && (row.cells.len() < width || row.used() * 2 <= used)
        };
        let may_have_titles =
            dialect.has_header && dialect.skip_rows.is_none() && !dialect.truncated_rows;
        let titles = rows.iter().position(|row| !is_title(&row)).unwrap_or(0);
        Self {
            delimiter,
            width,
            support,
            titles: if may_have_titles { titles } else { 0 },
            rows,
        }
    }

    /// The row that holds every one of `columns`, if only narrower rows are above it.
    pub fn row_that_names(&self, columns: &[String], dialect: &Dialect) -> Option<usize> {
        if columns.is_empty() || !dialect.has_header {
            return None;
        }
        let names_all = |row: &Row| {
            columns
                .iter()
                .all(|name| position(&row.cells, name).is_some())
        };
        let reach = if dialect.skip_rows.is_some() {
            1
        } else {
            SAMPLE_ROWS
        };
        let mut widest = 0;
        self.rows.iter().take(reach).position(|row| {
            let wider = row.filled() > widest;
            widest = widest.max(row.filled());
            wider && names_all(row)
        })
    }

    /// Titles are clear if they cannot be a short header, and the row below can only be a header.
    pub fn has_clear_title(&self) -> bool {
        let (titles, [header, data @ ..]) = self.rows.split_at(self.titles) else {
            return false;
        };
        let numeric = |cell: &String| cell.starts_with(|c: char| c.is_ascii_digit());
        let names = &header.cells[..header.used()];
        let distinct: HashSet<_> = names.iter().collect();
        let heads_numbers = |index| {
            let cells = data.iter().flat_map(|row: &Row| row.cells.get(index));
            let mut values = cells.filter(|cell: &&String| !is_blank(cell)).peekable();
            values.peek().is_some() && values.all(numeric)
        };
        let set_apart = titles.last().is_some_and(|row| row.end < header.start);
        let one_cell_each = titles.iter().all(|row| row.filled() == 1);
        titles.iter().all(|row| row.used() * 2 <= names.len())
            && distinct.len() == names.len()
            && !names.iter().any(|name| is_blank(name) || numeric(name))
            && (set_apart || one_cell_each && (0..names.len()).any(heads_numbers))
    }

    pub fn unclear_title(&self, window: &Window) -> Fault {
        let (first, next) = (&self.rows[0], &self.rows[self.titles]);
        let (text, line, cells) = (excerpt(first.text), window.line(next.start), next.used());
        let what =
            format!("{text} could be a title or the header, as line {line} has {cells} cells");
        let unclear = Fault::new(what).at(first.start).hint(format!(
            "if the header is on line {line}, add OPTIONS (skip_rows {}); if not, add \
             skip_rows 0, check the option delimiter, and quote the values that hold it",
            line - 1
        ));
        first.fault.clone().unwrap_or(unclear)
    }
}
