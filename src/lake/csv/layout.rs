//! Reads a file's delimiter, title lines and header off its first rows, or says what is unclear.

use std::collections::HashSet;

use super::header::position;
use super::records::{Records, is_blank, line_feeds, not_utf8};
use super::text::BYTE_ORDER_MARK;
use super::{Dialect, Fault, excerpt};

const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
const SAMPLE_ROWS: usize = 40;

#[derive(Debug, Default)]
pub struct Layout {
    pub delimiter: u8,
    /// The names in the header, trimmed; empty without one.
    pub header: Vec<String>,
    /// The cells in a row; 0 if the file has no rows.
    pub width: usize,
    /// The offset at which the data rows start.
    pub body: usize,
    /// Whether the header has spaces around its delimiters, so that values have too.
    pub padded: bool,
}

struct Row {
    cells: Vec<Vec<u8>>,
    line: u64,
    /// The offset after it.
    end: usize,
}

impl Row {
    /// The number of cells up to the last that holds something.
    fn used(&self) -> usize {
        let last = self.cells.iter().rposition(|cell| !is_blank(cell));
        last.map_or(0, |index| index + 1)
    }

    fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !is_blank(cell)).count()
    }

    fn names(&self) -> Vec<String> {
        let name = |cell: &Vec<u8>| String::from_utf8_lossy(cell).trim().to_owned();
        self.cells.iter().map(name).collect()
    }
}

/// The first rows, as one delimiter cuts them.
struct Reading {
    delimiter: u8,
    rows: Vec<Row>,
    /// The commonest number of cells, and how many rows have it.
    width: usize,
    support: usize,
    /// How many rows at the top are too narrow to belong to the table.
    titles: usize,
}

/// `head` is the start of the text, or all of it if `complete`. `columns` may be unknown.
pub fn detect(
    head: &[u8],
    complete: bool,
    dialect: &Dialect,
    columns: &[String],
) -> Result<Layout, Fault> {
    let (start, announced) = prologue(head, dialect);
    let stated = dialect.delimiter.or(announced);
    if let Some(delimiter) = stated.filter(|_| !dialect.has_header && !columns.is_empty()) {
        return Ok(Layout {
            delimiter,
            width: columns.len(),
            body: start,
            ..Layout::default()
        });
    }
    let occurs = |delimiter: &u8| *delimiter == b',' || head.contains(delimiter);
    let candidates = match stated {
        Some(delimiter) => vec![delimiter],
        None => DELIMITERS.into_iter().filter(occurs).collect(),
    };
    let mut readings = Vec::new();
    for delimiter in candidates {
        let reading = Reading::new(head, start, complete, dialect, delimiter);
        if let Some(header) = reading.row_that_names(columns, dialect) {
            return reading.with_header(header);
        }
        readings.push(reading);
    }
    let reading = choose(readings, columns.len())?;
    if reading.rows.is_empty() || !dialect.has_header {
        let first = reading.rows.first().map_or(0, |row| row.cells.len());
        return Ok(Layout {
            delimiter: reading.delimiter,
            width: if columns.is_empty() {
                first
            } else {
                columns.len()
            },
            body: start,
            ..Layout::default()
        });
    }
    if reading.titles > 0 && !reading.has_clear_title() {
        return Err(reading.unclear_title());
    }
    reading.with_header(reading.titles)
}

/// The offset after a byte-order mark, skipped lines and Excel's `sep=;`, and what that announces.
fn prologue(head: &[u8], dialect: &Dialect) -> (usize, Option<u8>) {
    let mut rest = head.strip_prefix(BYTE_ORDER_MARK).unwrap_or(head);
    let line_end = Some(dialect.line_end()).filter(|end| head.contains(end));
    let line_end = line_end.unwrap_or(b'\r');
    let skipped = rest.split_inclusive(|byte| *byte == line_end);
    let skipped = skipped.take(dialect.skip_rows.unwrap_or(0));
    rest = &rest[skipped.map(<[u8]>::len).sum()..];
    match rest {
        [b's', b'e', b'p', b'=', delimiter, b'\r' | b'\n', after @ ..] if dialect.has_header => {
            (head.len() - after.len(), Some(*delimiter))
        }
        _ => (head.len() - rest.len(), None),
    }
}

/// The reading that makes the best table. The first stands if none gives several columns.
fn choose(mut readings: Vec<Reading>, columns: usize) -> Result<Reading, Fault> {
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

impl Reading {
    fn new(head: &[u8], start: usize, complete: bool, dialect: &Dialect, delimiter: u8) -> Self {
        let mut records = Records::new(dialect, delimiter);
        let (mut rows, mut input) = (Vec::new(), &head[start..]);
        let skipped = line_feeds(&head[..start]);
        while rows.len() < SAMPLE_ROWS
            && (records.read(&mut input) || complete && records.finish().unwrap_or(false))
        {
            if !is_blank(records.text()) {
                rows.push(Row {
                    cells: records.fields().map(<[u8]>::to_vec).collect(),
                    line: skipped + records.line(),
                    end: head.len() - input.len(),
                });
            }
            records.discard();
        }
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
    fn row_that_names(&self, columns: &[String], dialect: &Dialect) -> Option<usize> {
        if columns.is_empty() || !dialect.has_header {
            return None;
        }
        let names_all = |row: &Row| {
            let names = row.names();
            (columns.iter()).all(|column| position(&names, column).is_some())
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

    /// A title is clear if the row below it can only be a header.
    fn has_clear_title(&self) -> bool {
        let (titles, [header, data @ ..]) = self.rows.split_at(self.titles) else {
            return false;
        };
        let numeric = |cell: &[u8]| cell.trim_ascii().first().is_some_and(u8::is_ascii_digit);
        let names = &header.cells[..header.used()];
        let distinct: HashSet<_> = names.iter().collect();
        let heads_numbers = |index| {
            let cells = data.iter().flat_map(|row: &Row| row.cells.get(index));
            let mut values = cells.filter(|cell: &&Vec<u8>| !is_blank(cell)).peekable();
            values.peek().is_some() && values.all(|cell| numeric(cell))
        };
        let set_apart = titles.last().is_some_and(|row| row.line + 1 < header.line);
        titles.iter().all(|row| row.used() * 2 <= names.len())
            && distinct.len() == names.len()
            && !names.iter().any(|name| is_blank(name) || numeric(name))
            && (set_apart || (0..names.len()).any(heads_numbers))
    }

    fn unclear_title(&self) -> Fault {
        let (first, next) = (&self.rows[0], &self.rows[self.titles]);
        let delimiter = char::from(self.delimiter).to_string();
        let text = excerpt(&first.names()[..first.used()].join(&delimiter));
        let (line, cells, above) = (next.line, next.used(), next.line - 1);
        let what =
            format!("{text} could be a title or the header, as line {line} has {cells} cells");
        Fault::new(what).at(first.line).hint(format!(
            "if the header is on line {line}, add OPTIONS (skip_rows {above}); if not, add \
             skip_rows 0, check the option delimiter, and quote the values that hold it"
        ))
    }

    fn with_header(&self, index: usize) -> Result<Layout, Fault> {
        let row = &self.rows[index];
        if let Some(cell) = row.cells.iter().find(|cell| str::from_utf8(cell).is_err()) {
            return Err(not_utf8(cell).at(row.line));
        }
        // A delimiter at the end of each line makes no column.
        let used = self.rows[index..].iter().map(Row::used).max().unwrap_or(0);
        let mut header = row.names();
        header.truncate(used);
        let cells = &row.cells[..header.len()];
        Ok(Layout {
            delimiter: self.delimiter,
            width: header.len(),
            body: row.end,
            padded: cells.len() > 1 && cells[1..].iter().all(|cell| cell.starts_with(b" ")),
            header,
        })
    }
}
