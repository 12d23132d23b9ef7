//! Reads a file's delimiter, title lines and header off its first rows, or says what is unclear.

use super::Dialect;
use super::reading::{Reading, Row, choose};
use super::records::Records;
use crate::lake::text::{BYTE_ORDER_MARK, Fault, Loss, Window, excerpt};

const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// The layout is read off at least this many rows, or this many bytes if rows are very long.
const FEWEST_ROWS: usize = 16;
const LONG_HEAD: usize = 8 << 20;

#[derive(Debug, Default)]
pub struct Layout {
    pub delimiter: u8,
    /// The names in the header, trimmed; empty without one.
    pub header: Vec<String>,
    /// The cells in a row; 0 if the file has no rows.
    pub width: usize,
    /// Whether the header has spaces around its delimiters, so that values have too.
    pub padded: bool,
    /// Whether, as far as can be seen, no value holds a line break.
    pub lines_are_rows: bool,
}

/// Uses the window up to the first row of data; `None` if it is too short to tell. `columns` may be
/// unknown.
pub fn detect(
    window: &mut Window,
    dialect: &Dialect,
    columns: &[String],
) -> Result<Option<Layout>, Fault> {
    let Some((start, announced)) = prologue(window, dialect) else {
        return Ok(None);
    };
    let occurs = |mark: &u8| *mark == b',' || window.text.as_bytes().contains(mark);
    let candidates = match dialect.delimiter.or(announced) {
        Some(delimiter) => vec![delimiter],
        None => DELIMITERS.into_iter().filter(occurs).collect(),
    };
    let read = |delimiter| Reading::new(window, start, dialect, delimiter);
    let readings: Vec<_> = candidates.into_iter().map(read).collect();
    let enough = if window.text.len() < LONG_HEAD {
        FEWEST_ROWS
    } else {
        1
    };
    if !window.is_last && readings.iter().any(|reading| reading.rows.len() < enough) {
        return Ok(None);
    }
    let named = readings
        .iter()
        .find_map(|it| Some((it, it.row_that_names(columns, dialect)?)));
    let mut layout = match named {
        Some((reading, header)) => with_header(reading, header, window)?,
        None => match choose(readings, columns.len())? {
            reading if reading.rows.is_empty() || !dialect.has_header => {
                window.used = start;
                without_header(&reading, columns.len())
            }
            reading if reading.titles > 0 && !reading.has_clear_title() => {
                return Err(reading.unclear_title(window));
            }
            reading => with_header(&reading, reading.titles, window)?,
        },
    };
    layout.lines_are_rows =
        !dialect.newlines_in_values && !spans_lines(window, dialect, layout.delimiter);
    Ok(Some(layout))
}

/// The offset after a byte-order mark, skipped lines and Excel's `sep=;`, and what that announces.
fn prologue(window: &Window, dialect: &Dialect) -> Option<(usize, Option<u8>)> {
    let mut lines = Records::new(window, dialect, b',');
    lines.at = window.text.len() - window.text.trim_start_matches(BYTE_ORDER_MARK).len();
    if !(0..dialect.skip_rows.unwrap_or(0)).all(|_| lines.skip_line().is_some()) {
        return window.is_last.then_some((lines.at, None));
    }
    let start = lines.at;
    Some(match lines.skip_line().map(str::as_bytes) {
        Some([b's', b'e', b'p', b'=', mark]) if dialect.has_header => (lines.at, Some(*mark)),
        _ => (start, None),
    })
}

fn spans_lines(window: &Window, dialect: &Dialect, delimiter: u8) -> bool {
    let (mut records, mut cells) = (Records::new(window, dialect, delimiter), Vec::new());
    records.at = window.used;
    while let Ok(Some(record)) = records.next(&mut cells) {
        if record.spans_lines {
            return true;
        }
        cells.clear();
    }
    false
}

fn without_header(reading: &Reading, columns: usize) -> Layout {
    let first = reading.rows.first().map_or(0, |row| row.cells.len());
    Layout {
        delimiter: reading.delimiter,
        width: if columns == 0 { first } else { columns },
        ..Layout::default()
    }
}

fn with_header(reading: &Reading, index: usize, window: &mut Window) -> Result<Layout, Fault> {
    let (titles, row) = (&reading.rows[..index], &reading.rows[index]);
    if let Some(fault) = &row.fault {
        return Err(fault.clone());
    }
    if let [first, ..] = titles {
        let above = window.line(row.start) - 1;
        let shown = Vec::from_iter(titles.iter().map(|title| excerpt(title.text))).join(", ");
        window.warn(Loss::Title, "", || {
            let what = format!("skipped {shown} as a title above {}", excerpt(row.text));
            Fault::new(what).at(first.start).hint(format!(
                "add OPTIONS (skip_rows {above}) to ask for this, or skip_rows 0 if the first \
                     line is the header"
            ))
        });
    }
    window.used = row.end;
    // A delimiter at the end of each line makes no column.
    let used = reading.rows[index..]
        .iter()
        .map(Row::used)
        .max()
        .unwrap_or(0);
    let header = row.cells[..used.min(row.cells.len())].to_vec();
    let written = row.text.trim_end_matches(char::from(reading.delimiter));
    let mut after_delimiters = written
        .split(char::from(reading.delimiter))
        .skip(1)
        .peekable();
    let is_cut = header.len() > 1 && after_delimiters.peek().is_some();
    Ok(Layout {
        delimiter: reading.delimiter,
        width: header.len(),
        padded: is_cut && after_delimiters.all(|text| text.starts_with(' ')),
        header,
        ..Layout::default()
    })
}
