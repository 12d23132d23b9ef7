//! Cuts text into records, and keeps a batch of them as one buffer and the ends of its cells.

use csv_core::ReadRecordResult;

use super::{Dialect, Fault};

pub struct Records {
    tokenizer: csv_core::Reader,
    line_end: u8,
    data: Vec<u8>,
    /// How much of `data` is in use.
    filled: usize,
    /// Cell `i` is `data[bounds[i]..bounds[i + 1]]`; `bounds[0]` is 0.
    bounds: Vec<usize>,
    /// The cells of kept records, and of the record being read.
    kept: usize,
    cells: usize,
    /// The line on which each kept record ends, and the last record read.
    lines: Vec<u64>,
    line: u64,
    /// Whether the last record ended more than a line after the one before it.
    skipped_lines: bool,
}

impl Records {
    pub fn new(dialect: &Dialect, delimiter: u8) -> Self {
        Self {
            tokenizer: dialect.tokenizer(delimiter),
            line_end: dialect.line_end(),
            data: vec![0; 256],
            filled: 0,
            bounds: vec![0; 32],
            kept: 0,
            cells: 0,
            lines: Vec::new(),
            line: 0,
            skipped_lines: false,
        }
    }

    /// Consumes `input` up to the end of a record, and tells whether it got there. The record must
    /// then be kept or discarded.
    pub fn read(&mut self, input: &mut &[u8]) -> bool {
        while !input.is_empty() {
            let (data, ends) = (
                &mut self.data[self.filled..],
                &mut self.bounds[self.cells + 1..],
            );
            let (result, consumed, written, cells) = self.tokenizer.read_record(input, data, ends);
            let ended_line = input[..consumed].last() == Some(&b'\n');
            *input = &input[consumed..];
            self.filled += written;
            self.cells += cells;
            match result {
                ReadRecordResult::OutputFull => self.data.resize(self.data.len() * 2, 0),
                ReadRecordResult::OutputEndsFull => self.bounds.resize(self.bounds.len() * 2, 0),
                ReadRecordResult::InputEmpty | ReadRecordResult::End => {}
                ReadRecordResult::Record => {
                    let start = self.bounds[self.kept];
                    for end in &mut self.bounds[self.kept + 1..=self.cells] {
                        *end += start;
                    }
                    let line = self.tokenizer.line() - u64::from(ended_line);
                    (self.skipped_lines, self.line) = (line > self.line + 1, line);
                    return true;
                }
            }
        }
        false
    }

    /// Ends the text, and tells whether that ended a record.
    pub fn finish(&mut self) -> Result<bool, Fault> {
        if self.read(&mut [self.line_end].as_slice()) {
            return Ok(true);
        }
        match self.text() {
            [] => Ok(false),
            open => Err(Fault::new("a quoted value starts here and never ends")
                .at(self.tokenizer.line().saturating_sub(line_feeds(open)))),
        }
    }

    /// The cells of the record just read, without anything between them.
    pub fn text(&self) -> &[u8] {
        &self.data[self.bounds[self.kept]..self.filled]
    }

    pub fn width(&self) -> usize {
        self.cells - self.kept
    }

    pub fn fields(&self) -> impl Iterator<Item = &[u8]> {
        let bounds = self.bounds[self.kept..=self.cells].windows(2);
        bounds.map(|cell| &self.data[cell[0]..cell[1]])
    }

    /// The line on which the record just read starts.
    pub fn line(&self) -> u64 {
        self.line.saturating_sub(line_feeds(self.text()))
    }

    /// Whether a quote that was never closed ran on to a later row's quoted value. That value's
    /// opening quote then ends the cell's quoting, and its closing one is left over.
    pub fn swallowed_rows(&self, quote: u8, delimiter: u8) -> bool {
        self.skipped_lines
            && self.fields().any(|cell| {
                let quotes = cell.iter().filter(|byte| **byte == quote).count();
                cell.ends_with(&[quote])
                    && quotes == 1
                    && cell.contains(&b'\n')
                    && cell.contains(&delimiter)
            })
    }

    pub fn discard(&mut self) {
        self.cells = self.kept;
        self.filled = self.bounds[self.kept];
    }

    /// Adds the record to the batch, cut or padded to `width` cells.
    pub fn keep(&mut self, width: usize) {
        let end = self.kept + width;
        if end != self.cells {
            self.bounds.resize(self.bounds.len().max(end + 1), 0);
            self.bounds[self.cells.min(end) + 1..=end].fill(self.filled);
            self.filled = self.bounds[end];
        }
        (self.kept, self.cells) = (end, end);
        self.lines.push(self.line);
    }

    pub fn rows(&self) -> usize {
        self.lines.len()
    }

    pub fn bytes(&self) -> usize {
        self.filled
    }

    /// Empties the batch, between two records.
    pub fn clear(&mut self) {
        (self.kept, self.cells, self.filled) = (0, 0, 0);
        self.lines.clear();
    }

    /// The batch as text.
    pub fn cells(&self) -> Result<Cells<'_>, Fault> {
        let bounds = &self.bounds[..=self.kept];
        let (data, width) = (
            &self.data[..bounds[self.kept]],
            self.kept / self.rows().max(1),
        );
        let whole = |text: &&str| bounds.iter().all(|at| text.is_char_boundary(*at));
        let Some(text) = str::from_utf8(data).ok().filter(whole) else {
            let cells = bounds.windows(2).map(|cell| &data[cell[0]..cell[1]]);
            let bad = cells
                .enumerate()
                .find(|(_, cell)| str::from_utf8(cell).is_err());
            let (index, cell) = bad.unwrap_or_default();
            return Err(not_utf8(cell).at(self.lines[index / width]));
        };
        Ok(Cells {
            text,
            bounds,
            width,
            lines: &self.lines,
        })
    }
}

#[derive(Clone, Copy)]
pub struct Cells<'a> {
    text: &'a str,
    bounds: &'a [usize],
    width: usize,
    /// Each row's line.
    pub lines: &'a [u64],
}

impl<'a> Cells<'a> {
    pub fn column(self, index: usize) -> impl ExactSizeIterator<Item = &'a str> + Clone {
        (0..self.lines.len()).map(move |row| {
            let cell = row * self.width + index;
            &self.text[self.bounds[cell]..self.bounds[cell + 1]]
        })
    }
}

pub fn not_utf8(cell: &[u8]) -> Fault {
    let cell = super::excerpt(&String::from_utf8_lossy(cell));
    Fault::new(format!("{cell} is not valid UTF-8"))
        .hint("give the file's encoding, as in OPTIONS (encoding 'windows-1252')")
}

pub fn line_feeds(bytes: &[u8]) -> u64 {
    bytes.iter().filter(|byte| **byte == b'\n').count() as u64
}

/// Whether there is nothing but spaces, or the end-of-file mark of DOS.
pub fn is_blank(bytes: &[u8]) -> bool {
    (bytes.iter()).all(|byte| matches!(byte, b' ' | b'\t' | b'\r' | 0x1a))
}
