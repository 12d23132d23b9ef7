//! Reads one file, or the lines that start in one range of it, a window of text at a time.

use std::future::ready;
use std::mem::take;
use std::sync::Arc;

use arrow::array::RecordBatch;
use encoding_rs::Encoding;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::{ObjectMeta, ObjectStore};

use super::chunks::{self, Chunks};
use super::fault::WARNINGS_PER_LOSS;
use super::{Batches, Fault, Loss, Warner, excerpt};
use crate::error::{Error, Result};
use crate::lake::location::file_name;

const SMALLEST_WINDOW: usize = 32 << 10;
/// Arrow's text arrays end at 2 GB.
const LARGEST_WINDOW: usize = 1 << 30;

/// The text that has been read but not yet used. It may end inside a row.
pub struct Window<'a> {
    pub text: &'a str,
    /// Whether no text follows.
    pub is_last: bool,
    /// Whether other readers have other lines of the file.
    pub is_piece: bool,
    pub line_end: u8,
    /// How much of the text the format is done with.
    pub used: usize,
    warnings: Vec<(Loss, String, Fault)>,
}

impl Window<'_> {
    /// Warns once for each `subject` of a file, such as a column.
    pub fn warn(&mut self, loss: Loss, subject: &str, fault: impl FnOnce() -> Fault) {
        let mut alike = self.warnings.iter().filter(|(other, ..)| *other == loss);
        if alike.clone().count() <= WARNINGS_PER_LOSS && alike.all(|(_, other, _)| other != subject)
        {
            self.warnings.push((loss, subject.to_owned(), fault()));
        }
    }

    /// The line, counted from the window's first, that holds the byte at `offset`.
    pub fn line(&self, offset: usize) -> u64 {
        count(&self.text.as_bytes()[..offset], self.line_end) + 1
    }
}

pub struct TextFile {
    store: Arc<dyn ObjectStore>,
    meta: ObjectMeta,
    warner: Warner,
    /// `None` once all have been read.
    chunks: Option<Chunks>,
    /// Whether offsets in the text are offsets in the file.
    verbatim: bool,
    line_end: u8,
    /// The window is `buffer[start..]`.
    buffer: String,
    start: usize,
    /// The first bytes of a character that the last chunk cut.
    partial: Vec<u8>,
    /// How much text has been used, in bytes and in lines.
    used_bytes: u64,
    used_lines: u64,
    is_piece: bool,
    /// The lines that start before this offset have not been counted.
    skipped: u64,
}

impl TextFile {
    /// Without a `terminator`, lines end with a line feed or, if there is none, a carriage return.
    pub async fn open(
        store: &Arc<dyn ObjectStore>,
        meta: &ObjectMeta,
        encoding: Option<&'static Encoding>,
        terminator: Option<u8>,
        warner: &Warner,
    ) -> Result<Self> {
        let text = chunks::whole(store, meta, encoding).await;
        let text = text.map_err(|fault| fault.error(&file_name(store, &meta.location)))?;
        let mut file = Self {
            store: Arc::clone(store),
            meta: meta.clone(),
            warner: warner.clone(),
            chunks: Some(text.chunks),
            verbatim: text.verbatim,
            line_end: terminator.unwrap_or(b'\n'),
            buffer: String::new(),
            start: 0,
            partial: Vec::new(),
            used_bytes: 0,
            used_lines: 0,
            is_piece: false,
            skipped: 0,
        };
        if let Err(fault) = file.widen().await {
            return Err(file.error(fault).await);
        }
        let head = file.buffer.trim_end_matches('\r');
        if terminator.is_none() && !head.contains('\n') && head.contains('\r') {
            file.line_end = b'\r';
        }
        Ok(file)
    }

    pub fn name(&self) -> String {
        file_name(&self.store, &self.meta.location)
    }

    pub fn text(&self) -> &str {
        &self.buffer[self.start..]
    }

    /// Keeps, of the text that is left, the lines that start in `range` of the file. If lines
    /// cannot be found by offset or need not be rows, the reader of the first range takes all.
    pub fn keep_range(&mut self, (start, end): (u64, u64), lines_are_rows: bool) {
        let splits = self.verbatim && lines_are_rows && end - start < self.meta.size;
        if !splits && start == 0 {
            return;
        }
        (self.buffer, self.start, self.partial) = Default::default();
        let (body, aligned) = (self.used_bytes, start <= self.used_bytes);
        self.chunks = (splits && end > body).then(|| {
            let range = start.max(body)..end;
            chunks::lines(&self.store, &self.meta, range, aligned, self.line_end)
        });
        self.is_piece = true;
        if !aligned {
            (self.skipped, self.used_lines) = (start, 0);
        }
    }

    /// Shows `parse` ever more text until it returns something; `None` at the end.
    pub async fn next<T>(
        &mut self,
        mut parse: impl FnMut(&mut Window) -> Result<Option<T>, Fault>,
    ) -> Result<Option<T>> {
        loop {
            let fault = match self.show(&mut parse) {
                Ok(None) if self.chunks.is_some() => self.widen().await.err(),
                Ok(parsed) => return Ok(parsed),
                Err(fault) => Some(fault),
            };
            if let Some(fault) = fault {
                return Err(self.error(fault).await);
            }
        }
    }

    pub fn batches(
        self,
        parse: impl FnMut(&mut Window) -> Result<Option<RecordBatch>, Fault> + Send + 'static,
    ) -> Batches {
        let batches = stream::try_unfold((self, parse), |(mut file, mut parse)| async move {
            let batch = file.next(&mut parse).await?;
            Ok(batch.map(|batch| (batch, (file, parse))))
        });
        batches.boxed()
    }

    fn show<T>(&mut self, parse: impl FnOnce(&mut Window) -> Result<T, Fault>) -> Result<T, Fault> {
        let mut window = Window {
            text: self.text(),
            is_last: self.chunks.is_none(),
            is_piece: self.is_piece,
            line_end: self.line_end,
            used: 0,
            warnings: Vec::new(),
        };
        let parsed = parse(&mut window)?;
        let Window { used, warnings, .. } = window;
        for (loss, subject, fault) in warnings {
            self.warner.warn(loss, self.name() + &subject, || {
                // A warning is not worth reading the file again to count its lines.
                let place = self.place(&fault, (self.skipped == 0).then_some(0));
                fault.warning(&place)
            });
        }
        self.used_lines += count(&self.text().as_bytes()[..used], self.line_end);
        self.used_bytes += used as u64;
        self.start += used;
        Ok(parsed)
    }

    /// At least doubles the window, so that a long row is not parsed again for every chunk.
    async fn widen(&mut self) -> Result<(), Fault> {
        let length = self.text().len();
        if length >= LARGEST_WINDOW {
            let fault = Fault::new("a row is longer than 1 GB").at(0);
            return Err(fault.hint("look for a quote that is left open"));
        }
        let mut bytes = take(&mut self.buffer).into_bytes();
        bytes.drain(..take(&mut self.start));
        bytes.append(&mut self.partial);
        while bytes.len() < (length * 2).clamp(SMALLEST_WINDOW, LARGEST_WINDOW + 4)
            && let Some(chunks) = &mut self.chunks
        {
            match chunks.try_next().await? {
                Some(chunk) => bytes.extend_from_slice(&chunk),
                None => self.chunks = None,
            }
        }
        if self.chunks.is_some() {
            let cut = (bytes.iter().rev().take(4)).position(|byte| !(0x80..0xc0).contains(byte));
            let last = cut.map(|back| bytes.len() - 1 - back);
            if let Some(last) = last.filter(|last| !bytes[*last].is_ascii()) {
                self.partial = bytes.split_off(last);
            }
        }
        self.buffer = String::from_utf8(bytes).map_err(|error| {
            self.buffer = String::from_utf8_lossy(error.as_bytes()).into_owned();
            not_utf8(&self.buffer, error.utf8_error().valid_up_to())
        })?;
        Ok(())
    }

    async fn error(&mut self, fault: Fault) -> Error {
        let mut lines = Some(0);
        if self.skipped > 0 && fault.offset.is_some() {
            let end = self.line_end;
            let above = chunks::lines(&self.store, &self.meta, 0..self.skipped, true, end);
            let sum = above.try_fold(0, |sum, chunk| ready(Ok(sum + count(&chunk, end))));
            lines = sum.await.ok();
        }
        let place = self.place(&fault, lines);
        fault.error(&place)
    }

    fn place(&self, fault: &Fault, skipped_lines: Option<u64>) -> String {
        let Some((offset, skipped)) = fault.offset.zip(skipped_lines) else {
            return self.name();
        };
        let in_window = count(&self.text().as_bytes()[..offset], self.line_end);
        let line = skipped + self.used_lines + in_window + 1;
        format!("{}, line {line}", self.name())
    }
}

fn count(bytes: &[u8], line_end: u8) -> u64 {
    memchr::memchr_iter(line_end, bytes).count() as u64
}

fn not_utf8(text: &str, offset: usize) -> Fault {
    let before = text[..offset].char_indices().rev().take(20);
    let start = before.take_while(|(_, c)| !c.is_control()).last();
    let shown = text[start.map_or(offset, |(at, _)| at)..].lines().next();
    Fault::new(format!(
        "{} is not valid UTF-8",
        excerpt(shown.unwrap_or_default())
    ))
    .at(offset)
    .hint("give the file's encoding, as in OPTIONS (encoding 'windows-1252')")
}
