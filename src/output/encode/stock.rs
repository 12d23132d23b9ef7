//! The columns that the `parquet` crate encodes. Each row group of theirs is a file of its own, from
//! which the column chunks are cut.

use arrow::array::RecordBatch;
use bytes::Bytes;
use parquet::arrow::ArrowWriter;
use parquet::errors::Result;
use parquet::file::metadata::{ColumnChunkMetaData, RowGroupMetaData};
use parquet::file::properties::WriterProperties;

use super::{ColumnChunk, moved};

pub struct StockEncoder {
    columns: Vec<usize>,
    properties: WriterProperties,
    writer: Option<ArrowWriter<Vec<u8>>>,
}

impl StockEncoder {
    /// `properties` must set no limit on row groups, and ask for no page index.
    pub fn new(columns: Vec<usize>, properties: WriterProperties) -> Self {
        Self {
            columns,
            properties,
            writer: None,
        }
    }

    pub fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        if self.columns.is_empty() {
            return Ok(());
        }
        let batch = batch.project(&self.columns)?;
        let writer = match &mut self.writer {
            Some(writer) => writer,
            none => none.insert(ArrowWriter::try_new(
                Vec::new(),
                batch.schema(),
                Some(self.properties.clone()),
            )?),
        };
        writer.write(&batch)
    }

    pub fn memory(&self) -> usize {
        self.writer.as_ref().map_or(0, ArrowWriter::memory_size)
    }

    /// Ends the row group.
    pub fn finish(&mut self) -> Result<Vec<ColumnChunk>> {
        let Some(mut writer) = self.writer.take() else {
            return Ok(Vec::new());
        };
        let size = writer.in_progress_size();
        writer.inner_mut().reserve(size);
        let metadata = writer.finish()?;
        let file = Bytes::from(std::mem::take(writer.inner_mut()));
        let cut = |metadata: &ColumnChunkMetaData| {
            let (start, len) = metadata.byte_range();
            Ok(ColumnChunk {
                pieces: vec![file.slice(start as usize..(start + len) as usize)],
                metadata: moved(metadata.clone(), -(start as i64))?,
            })
        };
        metadata
            .row_groups()
            .iter()
            .flat_map(RowGroupMetaData::columns)
            .map(cut)
            .collect()
    }
}
