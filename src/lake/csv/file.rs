//! Reads one file, or the rows that start in one range of it, a batch of records at a time.

use std::future::ready;
use std::ops::Range;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use futures::{StreamExt, TryStreamExt, stream};
use object_store::{ObjectMeta, ObjectStore};

use super::layout::{Layout, detect};
use super::records::{Cells, Records, is_blank, line_feeds};
use super::text::{self, BYTE_ORDER_MARK, Chunks};
use super::values::Values;
use super::{Dialect, Fault};
use crate::error::{Error, Result};
use crate::lake::location::file_name;

/// The head that shows the layout has this many bytes and lines, or else is [`LONGEST_HEAD`].
const HEAD_BYTES: usize = 32 << 10;
const HEAD_LINES: usize = 16;
const LONGEST_HEAD: usize = 8 << 20;
/// A batch ends early at this size, and a row may not pass it by much.
const BATCH_BYTES: usize = 64 << 20;
const LONGEST_BATCH: usize = 1 << 30;

const SPLIT_HINT: &str = "a large file is read in pieces, which fails if values span lines; if \
                          they do, add OPTIONS (newlines_in_values true)";

pub struct CsvFile {
    pub layout: Layout,
    dialect: Arc<Dialect>,
    store: Arc<dyn ObjectStore>,
    file: ObjectMeta,
    /// The header's cells run together, to know it when joined files repeat it.
    header: String,
    records: Records,
    chunk: Bytes,
    chunks: Option<Chunks>,
    origin: Origin,
    /// Whether other readers have other parts of the file.
    split: bool,
}

/// Where the reader's first line is.
enum Origin {
    AfterLines(u64),
    AtOffset(u64),
}

impl CsvFile {
    pub async fn open(
        store: &Arc<dyn ObjectStore>,
        file: &ObjectMeta,
        range: Range<u64>,
        dialect: &Arc<Dialect>,
        columns: &[String],
    ) -> Result<Self> {
        let named = |fault: Fault| fault.in_file(&file_name(store, &file.location));
        let text = text::whole(store, file, dialect.stated_encoding()?).await;
        let text::Text {
            mut chunks,
            verbatim,
        } = text.map_err(named)?;
        let (head, complete) = head(&mut chunks, dialect).await.map_err(named)?;
        let layout = detect(&head, complete, dialect, columns).map_err(named)?;
        let split = range != (0..file.size)
            && verbatim
            && !dialect.newlines_in_values
            && !spans_lines(&head[layout.body..], dialect, layout.delimiter);
        let (body, mut chunk) = (layout.body as u64, Bytes::new());
        let mut origin = Origin::AfterLines(line_feeds(&head[..layout.body]));
        let chunks = if split && range.end > body {
            let aligned = range.start <= body;
            if !aligned {
                origin = Origin::AtOffset(range.start);
            }
            let range = range.start.max(body)..range.end;
            Some(text::lines(store, file, range, aligned, dialect.line_end()))
        } else if !split && range.start == 0 {
            // What cannot be split falls to the reader of the first range.
            chunk = head.slice(layout.body..);
            Some(if complete {
                stream::empty().boxed()
            } else {
                chunks
            })
        } else {
            None
        };
        Ok(Self {
            records: Records::new(dialect, layout.delimiter),
            header: layout.header.concat(),
            layout,
            dialect: Arc::clone(dialect),
            store: Arc::clone(store),
            file: file.clone(),
            chunk,
            chunks,
            origin,
            split,
        })
    }

    pub fn name(&self) -> String {
        file_name(&self.store, &self.file.location)
    }

    pub fn values(&self) -> Result<Values> {
        Ok(Values {
            null: self.dialect.null_pattern()?,
            padded: self.layout.padded,
            decimal_comma: self.dialect.decimal_comma,
            inferred: self.dialect.inferred,
        })
    }

    /// Reads up to `rows` more rows and hands them to `convert`; `None` at the end.
    pub async fn next<T>(
        &mut self,
        rows: usize,
        convert: impl FnOnce(Cells) -> Result<T, Fault>,
    ) -> Result<Option<T>> {
        let fault = match self.fill(rows).await {
            Ok(()) if self.records.rows() == 0 => return Ok(None),
            Ok(()) => match self.records.cells().and_then(convert) {
                Ok(converted) => return Ok(Some(converted)),
                Err(fault) => fault,
            },
            Err(fault) => fault,
        };
        Err(self.locate(fault).await)
    }

    async fn fill(&mut self, rows: usize) -> Result<(), Fault> {
        self.records.clear();
        while let Some(chunks) = &mut self.chunks {
            if self.chunk.is_empty() {
                let Some(chunk) = chunks.try_next().await? else {
                    self.chunks = None;
                    let last = self
                        .records
                        .finish()
                        .map_err(|fault| self.unclosed(fault))?;
                    return if last { self.accept() } else { Ok(()) };
                };
                self.chunk = chunk;
            }
            let chunk = self.chunk.clone();
            let mut input = &chunk[..];
            while self.records.read(&mut input) {
                self.accept()?;
                if self.records.rows() >= rows || self.records.bytes() >= BATCH_BYTES {
                    self.chunk.advance(chunk.len() - input.len());
                    return Ok(());
                }
            }
            self.chunk.clear();
            if self.records.bytes() > LONGEST_BATCH {
                return Err(self.unclosed(Fault::new("a row is longer than 1 GB")));
            }
        }
        Ok(())
    }

    /// Keeps, drops or refuses the record just read.
    fn accept(&mut self) -> Result<(), Fault> {
        let (records, dialect) = (&self.records, &self.dialect);
        let (cells, width) = (records.width(), self.layout.width);
        let may_be_blank = cells != width || width > 1 && dialect.skip_blank_rows;
        if may_be_blank && is_blank(records.text()) || self.repeats_header() {
            self.records.discard();
            return Ok(());
        }
        if dialect.has_header
            && !dialect.newlines_in_values
            && records.swallowed_rows(dialect.quote, self.layout.delimiter)
        {
            let fault = Fault::new("a quote seems to be left open, and takes in the rows below");
            let hint = "close it or, if it is closed, add OPTIONS (newlines_in_values true)";
            return Err(fault.at(records.line()).hint(hint));
        }
        let fits = cells == width
            || cells < width && dialect.truncated_rows
            || cells > width && records.fields().skip(width).all(is_blank);
        if !fits {
            return Err(self.wrong_width());
        }
        self.records.keep(width);
        Ok(())
    }

    /// Files that were joined end to end repeat the header, perhaps with its byte-order mark.
    fn repeats_header(&self) -> bool {
        let (text, names) = (self.records.text(), &self.layout.header);
        let rest = names.iter().skip(1).map(String::as_bytes);
        names.len() > 1
            && text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(text) == self.header.as_bytes()
            && self.records.fields().skip(1).eq(rest)
    }

    fn wrong_width(&self) -> Fault {
        let (records, width) = (&self.records, self.layout.width);
        let cells = records.width();
        let hint = if self.split && records.text().contains(&self.dialect.quote) {
            SPLIT_HINT
        } else if cells < width {
            "remove a line that is not data, or add OPTIONS (truncated_rows true) to fill short \
             rows with NULL"
        } else {
            "quote the values that hold the delimiter, or check the options delimiter and skip_rows"
        };
        let fields = Vec::from_iter(records.fields().map(String::from_utf8_lossy));
        let row = super::excerpt(&fields.join(&char::from(self.layout.delimiter).to_string()));
        let what = format!("expected {width} cells and found {cells} in {row}");
        Fault::new(what).at(records.line()).hint(hint)
    }

    fn unclosed(&self, fault: Fault) -> Fault {
        fault.hint(match self.split {
            true => SPLIT_HINT,
            false => "the file may be cut short; a quote inside a quoted value is written twice",
        })
    }

    /// A reader that started in mid-file counts the lines before it only when it has to.
    async fn locate(&mut self, mut fault: Fault) -> Error {
        let before = match self.origin {
            Origin::AfterLines(lines) => Some(lines),
            Origin::AtOffset(offset) => {
                let line_end = self.dialect.line_end();
                let above = text::lines(&self.store, &self.file, 0..offset, true, line_end);
                let count = above.try_fold(0, |sum, chunk| ready(Ok(sum + line_feeds(&chunk))));
                count.await.ok()
            }
        };
        fault.line = fault.line.zip(before).map(|(line, before)| line + before);
        fault.in_file(&self.name())
    }
}

/// The start of the text, and whether that is all of it.
async fn head(chunks: &mut Chunks, dialect: &Dialect) -> Result<(Bytes, bool), Fault> {
    let mut head = Vec::new();
    let lines = HEAD_LINES.saturating_add(dialect.skip_rows.unwrap_or(0));
    let is_enough = |head: &[u8]| {
        let mut ends = head.iter().filter(|byte| **byte == dialect.line_end());
        head.len() >= HEAD_BYTES
            && (ends.nth(lines).is_some()
                || head.len() >= LONGEST_HEAD && dialect.skip_rows.is_none())
    };
    while !is_enough(&head) {
        match chunks.try_next().await? {
            Some(chunk) => head.extend_from_slice(&chunk),
            None => return Ok((head.into(), true)),
        }
    }
    Ok((head.into(), false))
}

/// Whether a value in `text` holds a line break, so that a line need not be a row.
fn spans_lines(mut text: &[u8], dialect: &Dialect, delimiter: u8) -> bool {
    if !text.contains(&dialect.quote) {
        return false;
    }
    let mut records = Records::new(dialect, delimiter);
    loop {
        let more = records.read(&mut text);
        let spans = records.text().contains(&dialect.line_end());
        if spans || !more {
            return spans;
        }
        records.discard();
    }
}
