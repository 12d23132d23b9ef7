//! The records below a file's header that are rows of its table.

use std::borrow::Cow;
use std::sync::Arc;

use regex::Regex;

use super::Dialect;
use super::layout::Layout;
use super::records::{PIECE_HINT, Record, Records, is_blank};
use crate::error::Result;
use crate::lake::text::{Fault, Loss, Window, excerpt};

/// The body of one file.
pub struct Body {
    pub layout: Layout,
    pub dialect: Arc<Dialect>,
    null: Option<Regex>,
}

/// Some rows, each with as many cells as the layout says.
pub struct Rows<'a> {
    cells: Vec<Cow<'a, str>>,
    /// Where each row is in the window.
    pub offsets: Vec<usize>,
}

impl Body {
    pub fn new(layout: Layout, dialect: &Arc<Dialect>) -> Result<Self> {
        Ok(Self {
            layout,
            dialect: Arc::clone(dialect),
            null: dialect.null_pattern()?,
        })
    }

    /// Takes up to `limit` rows from the window; `None` if it has no whole row left.
    pub fn rows<'a>(
        &self,
        window: &mut Window<'a>,
        limit: usize,
    ) -> Result<Option<Rows<'a>>, Fault> {
        let mut records = Records::new(window, &self.dialect, self.layout.delimiter);
        let (mut cells, mut offsets, width) = (Vec::new(), Vec::new(), self.layout.width);
        while offsets.len() < limit
            && let Some(record) = records.next(&mut cells)?
        {
            if self.is_row(&record, &cells[offsets.len() * width..], window)? {
                offsets.push(record.start);
            }
            cells.resize(offsets.len() * width, Cow::Borrowed(""));
        }
        window.used = records.at;
        Ok((!offsets.is_empty()).then_some(Rows { cells, offsets }))
    }

    /// The cells at `index` of each row, with `None` for NULL. Only text keeps its spaces.
    pub fn column<'a>(&self, rows: &'a Rows, index: usize, is_text: bool) -> Vec<Option<&'a str>> {
        let value = |cell: &'a Cow<str>| {
            let cell = if self.layout.padded {
                cell.trim_ascii()
            } else {
                cell
            };
            let is_null = (self.null.as_ref()).map_or(cell.is_empty(), |null| null.is_match(cell));
            match is_text {
                _ if is_null => None,
                true => Some(cell),
                false => Some(cell.trim_ascii()).filter(|cell| !cell.is_empty()),
            }
        };
        let cells = rows.cells[index..].iter().step_by(self.layout.width);
        cells.map(value).collect()
    }

    fn is_row(
        &self,
        record: &Record,
        cells: &[Cow<str>],
        window: &mut Window,
    ) -> Result<bool, Fault> {
        let (dialect, width) = (&self.dialect, self.layout.width);
        if cells.iter().all(|cell| is_blank(cell)) {
            return Ok(cells.len() >= width.max(1) && self.keeps_blank(record, window));
        }
        let fits = cells.len() == width
            || cells.len() < width && dialect.truncated_rows
            || cells.len() > width && cells[width..].iter().all(|cell| is_blank(cell));
        if !fits {
            return Err(self.wrong_width(record, cells.len(), window));
        }
        // Files that were joined end to end repeat the header.
        let header = &self.layout.header;
        if header.len() > 1
            && cells.len() >= width
            && (cells.iter().zip(header)).all(|(cell, name)| cell.trim_ascii() == name)
        {
            window.warn(Loss::Row, "header", || {
                let what = format!(
                    "{} repeats the header, and is skipped",
                    excerpt(record.text)
                );
                Fault::new(what).at(record.start)
            });
            return Ok(false);
        }
        if record.spans_lines && !dialect.newlines_in_values {
            self.check_quotes(record, window);
        }
        Ok(true)
    }

    /// A record of empty cells is a row of NULLs to a database, and padding to a spreadsheet.
    fn keeps_blank(&self, record: &Record, window: &mut Window) -> bool {
        let (stated, is_wide) = (self.dialect.skip_blank_rows, self.layout.width > 1);
        let may_be_padding = match is_wide {
            true => self.dialect.has_header || stated.is_some(),
            false => record.text.is_empty(),
        };
        if may_be_padding && stated.is_none() {
            window.warn(Loss::Row, "blank", || {
                let fault = Fault::new("a row without any value is skipped, as are others like it");
                fault.at(record.start).hint(
                    "add OPTIONS (skip_blank_rows false) to read them as NULLs, or true to skip \
                     them without a warning",
                )
            });
        }
        !may_be_padding || stated == Some(false)
    }

    /// Two stray quotes, as in `"Deluxe` and `24"`, make one valid value of the rows between them.
    fn check_quotes(&self, record: &Record, window: &mut Window) {
        let delimiter = char::from(self.layout.delimiter);
        let lines = record.text.split(char::from(window.line_end));
        let mut lines = lines.filter(|line| !is_blank(line));
        let count = lines.clone().count();
        if count > 1 && lines.all(|line| line.split(delimiter).count() >= self.layout.width) {
            window.warn(Loss::Quote, "", || {
                let text = excerpt(record.text);
                Fault::new(format!(
                    "quotes make one row of {count} lines that each look like a row: {text}"
                ))
                .at(record.start)
                .hint(
                    "if the file never quotes, add OPTIONS (quote ''); if values do span lines, \
                     newlines_in_values true",
                )
            });
        }
    }

    fn wrong_width(&self, record: &Record, cells: usize, window: &Window) -> Fault {
        let (width, row) = (self.layout.width, excerpt(record.text));
        let has_quote = |quote| window.text.as_bytes().contains(&quote);
        let advice = if record.spans_lines {
            "a quoted value joins several lines; if the file never quotes, add OPTIONS (quote '')"
        } else if cells < width {
            "remove a line that is not data, or add OPTIONS (truncated_rows true) to fill short \
             rows with NULL"
        } else {
            "quote the values that hold the delimiter, or check the options delimiter and skip_rows"
        };
        let what = format!("expected {width} cells and found {cells} in {row}");
        let fault = Fault::new(what).at(record.start);
        match window.is_piece && self.dialect.quote.is_some_and(has_quote) {
            true => fault.hint(format!("{PIECE_HINT}. Otherwise, {advice}")),
            false => fault.hint(advice),
        }
    }
}
