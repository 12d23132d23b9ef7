//! Compresses a page, and puts its header before it.

use std::io::Write;

use bytes::Bytes;
use parquet::basic::Compression;
use parquet::column::page::{CompressedPage, Page, PageWriteSpec, PageWriter};
use parquet::errors::{ParquetError, Result};
use parquet::file::writer::{SerializedPageWriter, TrackedWrite};

use super::snappy::{Snappy, literal_head};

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
    snappy: Snappy,
}

impl Codec {
    pub fn new(compression: Compression) -> Option<Self> {
        matches!(compression, Compression::SNAPPY | Compression::UNCOMPRESSED).then_some(Self {
            compression,
            snappy: Snappy::default(),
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
        let mut head = Vec::new();
        if self.compression == Compression::SNAPPY {
            if let Some(compressed) = self.snappy.compress(&page[ROOM..], buffer)? {
                return Ok(Bytes::copy_from_slice(compressed));
            }
            head = literal_head(page.len() - ROOM);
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
