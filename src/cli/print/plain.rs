//! A table for a file or a pipe, drawn as DataFusion draws it. Nothing is cut.

use std::iter;

use arrow::array::RecordBatch;
use console::{Alignment, measure_text_width, pad_str};

use super::cells::{column_names, text_rows};
use super::{Encoder, push_line};
use crate::error::Result;

/// Columns are sized on at least this many rows. Later rows stream, and a longer value sticks out.
const MEASURED_ROWS: usize = 10_000;

#[derive(Default)]
pub struct PlainTable {
    header: Vec<String>,
    waiting: Vec<Vec<String>>,
    /// Empty until the header has been printed.
    widths: Vec<usize>,
}

impl PlainTable {
    fn flush(&mut self, out: &mut Vec<u8>) {
        if self.widths.is_empty() {
            let width = |column: usize| {
                let rows = iter::once(&self.header).chain(&self.waiting);
                let lines = rows.flat_map(|row| row[column].lines());
                lines.map(measure_text_width).max().unwrap_or(0)
            };
            self.widths = (0..self.header.len()).map(width).collect();
            self.rule(out);
            self.row(&self.header, out);
            self.rule(out);
        }
        for row in &self.waiting {
            self.row(row, out);
        }
        self.waiting.clear();
    }

    fn rule(&self, out: &mut Vec<u8>) {
        let dashes: Vec<_> = self.widths.iter().map(|width| "-".repeat(*width)).collect();
        push_line(out, &format!("+-{}-+", dashes.join("-+-")));
    }

    fn row(&self, cells: &[String], out: &mut Vec<u8>) {
        let mut cells: Vec<_> = cells.iter().map(|cell| cell.lines().peekable()).collect();
        loop {
            let parts: Vec<_> = iter::zip(&mut cells, &self.widths)
                .map(|(cell, &width)| {
                    pad_str(cell.next().unwrap_or(""), width, Alignment::Left, None)
                })
                .collect();
            push_line(out, &format!("| {} |", parts.join(" | ")));
            if cells.iter_mut().all(|cell| cell.peek().is_none()) {
                return;
            }
        }
    }
}

impl Encoder for PlainTable {
    fn push(&mut self, batch: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        self.header = column_names(batch);
        self.waiting.extend(text_rows(batch)?);
        if self.waiting.len() >= MEASURED_ROWS {
            self.flush(out);
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<u8>) -> Result<()> {
        if !self.header.is_empty() {
            self.flush(out);
            self.rule(out);
        }
        Ok(())
    }
}
