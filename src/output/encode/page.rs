//! Compresses a page, as long as that makes a column's pages smaller, and puts its header before it.

use std::io::Write;

use bytes::Bytes;
use parquet::basic::Compression;
use parquet::column::page::{CompressedPage, Page, PageWriteSpec, PageWriter};
use parquet::errors::{ParquetError, Result};
use parquet::file::writer::{SerializedPageWriter, TrackedWrite};
use snap::raw::{Encoder, max_compress_len};

use super::packing::push_varint;

/// How many pages are stored as they are after one that did not shrink by an eighth.
const PAUSE: usize = 31;
/// What Snappy puts before a page that is stored as it is.
const ROOM: usize = 10;
/// No header of a page without statistics is longer.
const LONGEST_HEADER: usize = 64;

/// The content of a page follows what this returns.
pub fn begin(capacity: usize) -> Vec<u8> {
    let mut page = Vec::with_capacity(ROOM + capacity);
    page.resize(ROOM, 0);
    page
}

#[derive(Clone)]
pub struct Codec {
    /// Snappy or none.
    pub compression: Compression,
    paused: usize,
}

impl Codec {
    pub fn new(compression: Compression) -> Option<Self> {
        matches!(compression, Compression::SNAPPY | Compression::UNCOMPRESSED).then_some(Self {
            compression,
            paused: 0,
        })
    }

    /// Returns the header and the body of a page from [`begin`], which `describe` is given.
    pub fn finish(
        &mut self,
        page: Vec<u8>,
        buffer: &mut Vec<u8>,
        describe: impl FnOnce(Bytes) -> Page,
    ) -> Result<([Bytes; 2], PageWriteSpec)> {
        let len = page.len() - ROOM;
        if len > (i32::MAX / 7 * 6) as usize - LONGEST_HEADER {
            return Err(ParquetError::General(
                "a value is too large for a page".to_owned(),
            ));
        }
        let body = self.compress(page, buffer)?;
        let mut start = Start(Vec::with_capacity(LONGEST_HEADER));
        let mut sink = TrackedWrite::new(&mut start);
        let written = SerializedPageWriter::new(&mut sink)
            .write_page(CompressedPage::new(describe(body.clone()), len))?;
        sink.into_inner()?;
        start.0.truncate(written.compressed_size - body.len());
        Ok(([start.0.into(), body], written))
    }

    fn compress(&mut self, mut page: Vec<u8>, buffer: &mut Vec<u8>) -> Result<Bytes> {
        const LITERAL_WITH_FOUR_BYTE_LENGTH: u8 = 63 << 2;
        let (len, mut head) = (page.len() - ROOM, Vec::new());
        if self.compression == Compression::SNAPPY {
            if self.paused == 0 || len == 0 {
                buffer.resize(buffer.len().max(max_compress_len(len)), 0);
                let compressed = Encoder::new().compress(&page[ROOM..], buffer);
                let compressed =
                    compressed.map_err(|error| ParquetError::External(error.into()))?;
                // A short page says little about the next.
                if len >= 4096 && compressed > len / 8 * 7 {
                    self.paused = PAUSE;
                }
                return Ok(Bytes::copy_from_slice(&buffer[..compressed]));
            }
            // One literal is a Snappy stream too, and costs readers one copy.
            self.paused -= 1;
            push_varint(&mut head, len as u64);
            head.push(LITERAL_WITH_FOUR_BYTE_LENGTH);
            head.extend_from_slice(&(len as u32 - 1).to_le_bytes());
        }
        page[ROOM - head.len()..ROOM].copy_from_slice(&head);
        if page.capacity() > page.len() + page.len() / 4 {
            page = page.clone();
        }
        Ok(Bytes::from(page).slice(ROOM - head.len()..))
    }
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
