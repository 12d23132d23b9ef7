//! A table for a terminal: no wider than the window, and cut after some rows.

use std::iter;

use arrow::array::{Array, RecordBatch};
use arrow::datatypes::Schema;
use console::{Alignment, Style, measure_text_width, pad_str, truncate_str};
use indicatif::HumanCount;

use super::cells::{NULL, formatters, printable};
use super::{Encoder, push_line};
use crate::cli::messages::counted;
use crate::error::Result;
use crate::model::LABEL_TYPE;

/// Enough hex digits to tell the labels on a screen apart.
const LABEL_DIGITS: usize = 8;
/// Columns are left out rather than narrowed below this.
const MIN_WIDTH: usize = 10;
/// A value wraps in a column at least this wide, and is cut in a narrower one.
const WRAP_WIDTH: usize = 20;
const MAX_LINES: usize = 12;
/// The border and padding to the left of a column.
const GUTTER: usize = 3;

struct Cell {
    lines: Vec<String>,
    style: Style,
}

impl Cell {
    fn new(text: &str, style: Style) -> Self {
        let lines = text.split('\n').map(printable).collect();
        Self { lines, style }
    }

    fn width(&self) -> usize {
        let widths = self.lines.iter().map(|line| measure_text_width(line));
        widths.max().unwrap_or(0)
    }

    fn fit(&self, width: usize) -> Vec<String> {
        let mut lines: Vec<String> = if width < WRAP_WIDTH {
            let cut = |line: &String| truncate_str(line, width, "…").into_owned();
            self.lines.iter().take(MAX_LINES + 1).map(cut).collect()
        } else {
            let wrapped = self.lines.iter().flat_map(|line| wrap(line, width));
            wrapped.take(MAX_LINES + 1).map(str::to_owned).collect()
        };
        if lines.len() > MAX_LINES {
            lines[MAX_LINES] = "…".to_owned();
        }
        lines
    }
}

/// Breaks `line` into pieces of at most `width`, after a space where there is one.
fn wrap(line: &str, width: usize) -> impl Iterator<Item = &str> {
    let mut rest = Some(line);
    iter::from_fn(move || {
        let line = rest.take()?;
        let fits = truncate_str(line, width, "").len();
        if fits == line.len() {
            return Some(line);
        }
        let end = line[..fits].rfind(' ').map_or(fits, |space| space + 1);
        rest = Some(&line[end..]);
        Some(&line[..end])
    })
}

struct Column {
    /// The header, then the values.
    cells: Vec<Cell>,
    alignment: Alignment,
}

pub struct FittedTable {
    columns: Vec<Column>,
    screen_width: usize,
    max_rows: usize,
    rows: usize,
}

impl FittedTable {
    pub fn new(schema: &Schema, screen_width: usize, max_rows: usize) -> Self {
        let columns = schema.fields().iter().map(|field| Column {
            cells: vec![Cell::new(field.name(), Style::new().bold())],
            alignment: if field.data_type().is_numeric() {
                Alignment::Right
            } else {
                Alignment::Left
            },
        });
        Self {
            columns: columns.collect(),
            screen_width,
            max_rows,
            rows: 0,
        }
    }

    /// The widths of the leading columns that fit. The widest give way first.
    fn widths(&self) -> Vec<usize> {
        let natural = |column: &Column| column.cells.iter().map(Cell::width).fold(1, usize::max);
        let mut widths: Vec<_> = self.columns.iter().map(natural).collect();
        let fits = |widths: &[usize], cap: usize| {
            let total: usize = widths.iter().map(|width| cap.min(*width) + GUTTER).sum();
            total < self.screen_width
        };
        while widths.len() > 1 && !fits(&widths, MIN_WIDTH) {
            widths.pop();
        }
        let cap = (1..self.screen_width).rfind(|cap| fits(&widths, *cap));
        (widths.iter().map(|width| cap.unwrap_or(1).min(*width))).collect()
    }

    fn row(&self, row: usize, widths: &[usize], out: &mut Vec<u8>) {
        let cells: Vec<_> = iter::zip(&self.columns, widths)
            .map(|(column, &width)| (column, width, column.cells[row].fit(width)))
            .collect();
        let height = cells.iter().map(|(.., lines)| lines.len()).max();
        let bar = border("│");
        for line in 0..height.unwrap_or(0) {
            let mut text = bar.clone();
            for (column, width, lines) in &cells {
                let part = lines.get(line).map_or("", String::as_str);
                let part = pad_str(part, *width, column.alignment, None);
                text += &format!(" {} {bar}", column.cells[row].style.apply_to(part));
            }
            push_line(out, &text);
        }
    }

    fn footer(&self, shown_columns: usize, out: &mut Vec<u8>) {
        let mut cuts = Vec::new();
        if self.rows > self.max_rows {
            let shown = HumanCount(self.max_rows as u64);
            cuts.push(format!("{shown} of {}", counted(self.rows, "row")));
        }
        if shown_columns < self.columns.len() {
            cuts.push(format!("{shown_columns} of {} columns", self.columns.len()));
        }
        if !cuts.is_empty() {
            push_line(out, &format!("showing the first {}", cuts.join(" and ")));
        }
    }
}

impl Encoder for FittedTable {
    fn push(&mut self, batch: &RecordBatch, _out: &mut Vec<u8>) -> Result<()> {
        let shown = (self.max_rows.saturating_sub(self.rows)).min(batch.num_rows());
        self.rows += batch.num_rows();
        let arrays = iter::zip(batch.columns(), formatters(batch, NULL)?);
        for (column, (array, formatter)) in iter::zip(&mut self.columns, arrays) {
            let nulls = array.logical_nulls();
            for row in 0..shown {
                let text = formatter.value(row).try_to_string()?;
                let is_null = nulls.as_ref().is_some_and(|nulls| nulls.is_null(row));
                column.cells.push(if is_null {
                    Cell::new(NULL, Style::new().dim().italic())
                } else if *array.data_type() == LABEL_TYPE {
                    Cell::new(&format!("{}…", &text[..LABEL_DIGITS]), Style::new().cyan())
                } else {
                    Cell::new(&text, Style::new())
                });
            }
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<u8>) -> Result<()> {
        let widths = self.widths();
        let rule = |[left, middle, right]: [&str; 3]| {
            let parts: Vec<_> = widths.iter().map(|width| "─".repeat(width + 2)).collect();
            border(&format!("{left}{}{right}", parts.join(middle)))
        };
        push_line(out, &rule(["┌", "┬", "┐"]));
        self.row(0, &widths, out);
        push_line(out, &rule(["├", "┼", "┤"]));
        for row in 1..=self.rows.min(self.max_rows) {
            self.row(row, &widths, out);
        }
        push_line(out, &rule(["└", "┴", "┘"]));
        self.footer(widths.len(), out);
        Ok(())
    }
}

fn border(text: &str) -> String {
    console::style(text).dim().to_string()
}
