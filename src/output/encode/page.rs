//! Compresses a page, and puts its header before it.

use std::io::Write;

use bytes::Bytes;
use parquet::basic::Compression;
use parquet::column::page::{CompressedPage, Page, PageWriteSpec, PageWriter};
use parquet::errors::{ParquetError, Result};
use parquet::file::writer::{SerializedPageWriter, TrackedWrite};
use snap::raw::{Encoder, max_compress_len};

use super::packing::push_varint;

/// What Snappy puts before a page that is stored as it is.
const ROOM: usize = 10;
/// No header of a page without statistics is longer.
const LONGEST_HEADER: usize = 64;
/// How many pages are stored as they are after one that hardly shrank.
const SKIPPED_PAGES: usize = 47;
/// A shorter page says little about the next, and is always compressed.
const SHORTEST_TRIAL: usize = 4096;

/// The content of a page follows what this returns.
pub fn begin(capacity: usize) -> Vec<u8> {
    let mut page = Vec::with_capacity(ROOM + capacity);
    page.resize(ROOM, 0);
    page
}

/// Snappy's table and output, which all columns share.
#[derive(Default)]
pub struct Compressor {
    encoder: Option<Box<Encoder>>,
    buffer: Vec<u8>,
}

impl Compressor {
    pub fn memory(&self) -> usize {
        self.buffer.capacity()
    }

    fn compress(&mut self, page: &[u8]) -> Result<&[u8]> {
        let room = max_compress_len(page.len()).max(self.buffer.len());
        self.buffer.resize(room, 0);
        let encoder = self.encoder.get_or_insert_with(|| Encoder::new().into());
        let len = encoder.compress(page, &mut self.buffer);
        Ok(&self.buffer[..len.map_err(|error| ParquetError::External(error.into()))?])
    }
}

/// The codec of one column. Ids and hashes are the slowest data to compress and gain the least, so
/// while a column shrinks by less than a quarter, only a page now and then is tried.
#[derive(Clone)]
pub struct Codec {
    /// Snappy or none.
    pub compression: Compression,
    pages_to_skip: usize,
}

impl Codec {
    pub fn new(compression: Compression) -> Option<Self> {
        matches!(compression, Compression::SNAPPY | Compression::UNCOMPRESSED).then_some(Self {
            compression,
            pages_to_skip: 0,
        })
    }

    /// Returns the header and the body of a page from [`begin`], which `describe` is given.
    pub fn finish(
        &mut self,
        page: Vec<u8>,
        compressor: &mut Compressor,
        describe: impl FnOnce(Bytes) -> Page,
    ) -> Result<([Bytes; 2], PageWriteSpec)> {
        let len = page.len() - ROOM;
        if len > (i32::MAX / 7 * 6) as usize - LONGEST_HEADER {
            return Err(ParquetError::General(
                "a value is too large for a page".to_owned(),
            ));
        }
        let body = self.compress(page, compressor)?;
        let mut start = Start(Vec::with_capacity(LONGEST_HEADER));
        let mut sink = TrackedWrite::new(&mut start);
        let written = SerializedPageWriter::new(&mut sink)
            .write_page(CompressedPage::new(describe(body.clone()), len))?;
        sink.into_inner()?;
        start.0.truncate(written.compressed_size - body.len());
        Ok(([start.0.into(), body], written))
    }

    fn compress(&mut self, mut page: Vec<u8>, compressor: &mut Compressor) -> Result<Bytes> {
        let (mut head, len) = (Vec::new(), page.len() - ROOM);
        if self.compression == Compression::SNAPPY {
            if self.pages_to_skip == 0 || len < SHORTEST_TRIAL {
                let compressed = compressor.compress(&page[ROOM..])?;
                if len >= SHORTEST_TRIAL && compressed.len() > len - len / 4 {
                    self.pages_to_skip = SKIPPED_PAGES;
                }
                return Ok(Bytes::copy_from_slice(compressed));
            }
            self.pages_to_skip -= 1;
            head = literal_head(len);
        }
        page[ROOM - head.len()..ROOM].copy_from_slice(&head);
        if page.capacity() > page.len() + page.len() / 4 {
            page = page.clone();
        }
        Ok(Bytes::from(page).slice(ROOM - head.len()..))
    }
}

/// What makes a Snappy stream of the `len` bytes that follow it: that length, and a literal's tag.
fn literal_head(len: usize) -> Vec<u8> {
    const LITERAL_WITH_FOUR_LENGTH_BYTES: u8 = 63 << 2;
    let mut head = Vec::new();
    push_varint(&mut head, len as u64);
    head.push(LITERAL_WITH_FOUR_LENGTH_BYTES);
    head.extend_from_slice(&(len as u32 - 1).to_le_bytes());
    head
}

/// Keeps only the start of what is written: the crate will not write a header without its page.
struct Start(Vec<u8>);

impl Write for Start {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        let room = LONGEST_HEADER - self.0.len();
        self.0.extend_from_slice(&bytes[..bytes.len().min(room)]);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}
