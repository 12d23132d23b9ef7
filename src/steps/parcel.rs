//! The bytes of a parcel. It holds assignments, messages about ids, or an Arrow batch.
//!
//! Assignments and messages are a [`Head`], and then a *frame* for each bucket: its number, its rows,
//! its length, and the rows as they are encoded in buckets and spill files.

use std::ops::Range;

use arrow::array::RecordBatch;
use arrow::buffer::Buffer;
use arrow::ipc::reader::StreamDecoder;
use arrow::ipc::writer::StreamWriter;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::analysis::{BlockId, RouteId, StageId};
use crate::error::{Error, Result};
use crate::rows::Chunk;

pub fn damaged() -> Error {
    Error::new("shuffled rows are damaged")
}

fn word(bytes: &mut &[u8]) -> Result<u64> {
    let (word, rest) = bytes.split_first_chunk().ok_or_else(damaged)?;
    *bytes = rest;
    Ok(u64::from_le_bytes(*word))
}

fn halves(word: u64) -> (u32, u32) {
    ((word >> 32) as u32, word as u32)
}

fn push_halves(high: u32, low: u32, out: &mut Vec<u8>) {
    out.extend_from_slice(&(u64::from(high) << 32 | u64::from(low)).to_le_bytes());
}

/// Appends what `write` appends, after its length.
fn push_sized<T>(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>) -> T) -> T {
    let start = out.len();
    out.extend_from_slice(&[0; 8]);
    let written = write(out);
    let len = (out.len() - start - 8) as u64;
    out[start..start + 8].copy_from_slice(&len.to_le_bytes());
    written
}

fn sized<'a>(bytes: &mut &'a [u8]) -> Result<&'a [u8]> {
    let len = word(bytes)? as usize;
    bytes.split_off(..len).ok_or_else(damaged)
}

/// A parcel of messages leaves it empty.
#[derive(Clone, Copy, Default)]
pub struct Head {
    pub route: RouteId,
    /// Where the assignments' tickets come from, if they have any.
    pub book: u64,
}

impl Head {
    pub fn of(route: RouteId) -> Self {
        Self { route, book: 0 }
    }

    pub fn write(self, out: &mut Vec<u8>) {
        push_halves(self.route.0.0, self.route.1.0, out);
        out.extend_from_slice(&self.book.to_le_bytes());
    }
}

pub fn push_frame(bucket: u32, rows: u32, out: &mut Vec<u8>, encode: impl FnOnce(&mut Vec<u8>)) {
    push_halves(bucket, rows, out);
    push_sized(out, encode);
}

/// Some rows of a chunk, and their bucket.
pub type Bucketed = (u32, Range<usize>);

/// Appends a parcel's rows to `chunk`.
pub fn decode(mut bytes: &[u8], chunk: &mut Chunk) -> Result<(Head, Vec<Bucketed>)> {
    let ((stage, block), book) = (halves(word(&mut bytes)?), word(&mut bytes)?);
    let (mut buckets, mut frames, mut end) = (Vec::new(), Vec::new(), chunk.rows());
    let is_new = end == 0;
    while !bytes.is_empty() {
        let (bucket, rows) = halves(word(&mut bytes)?);
        buckets.push((bucket, end..end + rows as usize));
        end += rows as usize;
        frames.push(sized(&mut bytes)?);
    }
    for (index, frame) in frames.iter().enumerate() {
        chunk.decode(frame)?;
        if is_new && index == 0 && frames.len() > 1 {
            chunk.reserve_like(end);
        }
    }
    let route = (StageId(stage), BlockId(block));
    match chunk.rows() == end {
        true => Ok((Head { route, book }, buckets)),
        false => Err(damaged()),
    }
}

pub fn push_note(note: &impl Serialize, out: &mut Vec<u8>) -> Result<()> {
    push_sized(out, |out| serde_json::to_writer(out, note))
        .map_err(|error| Error::new(format!("cannot encode a report: {error}")))
}

/// Takes what [`push_note`] wrote off the front of a parcel.
pub fn take_note<T: DeserializeOwned>(parcel: &mut Buffer) -> Result<T> {
    let mut rest = parcel.as_slice();
    let note = serde_json::from_slice(sized(&mut rest)?).map_err(|_| damaged())?;
    *parcel = parcel.slice(parcel.len() - rest.len());
    Ok(note)
}

pub fn push_batch(batch: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
    let mut writer = StreamWriter::try_new(out, batch.schema_ref())?;
    writer.write(batch)?;
    Ok(writer.finish()?)
}

pub fn batch_of(mut parcel: Buffer) -> Result<RecordBatch> {
    StreamDecoder::new()
        .decode(&mut parcel)?
        .ok_or_else(damaged)
}
