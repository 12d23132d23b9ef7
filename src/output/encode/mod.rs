//! Encodes batches as a Parquet file. The commonest columns are encoded here, a page at a time, which
//! is several times faster than the `parquet` crate's value at a time. That crate encodes all other
//! types and codecs, and serialises the page headers and the footer.

mod bounds;
mod chunk;
mod packing;
mod page;
mod properties;
mod stock;

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::Schema;
use bytes::Bytes;
use parquet::arrow::{ArrowSchemaConverter, add_encoded_arrow_schema_to_metadata};
use parquet::errors::Result;
use parquet::file::metadata::{
    ColumnChunkMetaData, FileMetaData, ParquetMetaData, ParquetMetaDataWriter, RowGroupMetaData,
};
use parquet::file::properties::WriterProperties;
use parquet::schema::types::SchemaDescPtr;

use chunk::{ChunkEncoder, Scratch};
use properties::ROW_GROUP_ROWS;
pub use properties::{SAMPLE_ROWS, writer_properties};
use stock::StockEncoder;

const MAGIC: &[u8] = b"PAR1";
/// This also bounds a dictionary.
const ROW_GROUP_BYTES: usize = 128 << 20;

/// One column of a row group. The offsets in `metadata` count from its first byte.
struct ColumnChunk {
    pieces: Vec<Bytes>,
    metadata: ColumnChunkMetaData,
}

pub struct FileEncoder {
    schema: SchemaDescPtr,
    properties: WriterProperties,
    /// By column. Those without one are left to `stock`.
    own: Vec<Option<ChunkEncoder>>,
    stock: StockEncoder,
    scratch: Scratch,
    /// The rows of the row group under construction.
    rows: usize,
    row_groups: Vec<RowGroupMetaData>,
    /// The end of the file so far, and how long all of it is.
    encoded: Vec<Bytes>,
    len: i64,
}

impl FileEncoder {
    /// All columns must be nullable scalars.
    pub fn new(schema: &Schema, mut properties: WriterProperties) -> Result<Self> {
        let parquet = Arc::new(ArrowSchemaConverter::new().convert(schema)?);
        let columns = schema.fields().iter().zip(parquet.columns());
        let own: Vec<_> = columns
            .map(|(field, column)| ChunkEncoder::new(field.data_type(), column, &properties))
            .collect();
        let others = (0..own.len()).filter(|&column| own[column].is_none());
        let stock = StockEncoder::new(others.collect(), properties.clone());
        add_encoded_arrow_schema_to_metadata(schema, &mut properties);
        Ok(Self {
            schema: parquet,
            properties,
            own,
            stock,
            scratch: Scratch::default(),
            rows: 0,
            row_groups: Vec::new(),
            encoded: vec![Bytes::from_static(MAGIC)],
            len: MAGIC.len() as i64,
        })
    }

    pub fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        let mut start = 0;
        while start < batch.num_rows() {
            let batch = batch.slice(
                start,
                (batch.num_rows() - start).min(ROW_GROUP_ROWS - self.rows),
            );
            for (own, array) in self.own.iter_mut().zip(batch.columns()) {
                own.iter_mut()
                    .try_for_each(|own| own.write(array, &mut self.scratch))?;
            }
            self.stock.write(&batch)?;
            start += batch.num_rows();
            self.rows += batch.num_rows();
            if self.rows == ROW_GROUP_ROWS || self.memory() >= ROW_GROUP_BYTES {
                self.end_row_group()?;
            }
        }
        Ok(())
    }

    /// The bytes of the row group under construction.
    pub fn memory(&self) -> usize {
        let own = self.own.iter().flatten().map(ChunkEncoder::memory);
        own.sum::<usize>() + self.stock.memory() + self.scratch.memory()
    }

    pub fn end_row_group(&mut self) -> Result<()> {
        let rows = std::mem::take(&mut self.rows);
        if rows == 0 {
            return Ok(());
        }
        let (mut stock, mut columns, first) =
            (self.stock.finish()?.into_iter(), Vec::new(), self.len);
        for own in &mut self.own {
            let own = own
                .as_mut()
                .map(|own| own.finish(&mut self.scratch))
                .transpose()?;
            if let Some(ColumnChunk { pieces, metadata }) = own.or_else(|| stock.next()) {
                let start = self.len;
                self.len += metadata.compressed_size();
                self.encoded.extend(pieces);
                columns.push(moved(metadata, start)?);
            }
        }
        self.scratch = Scratch::default();
        let group = RowGroupMetaData::builder(Arc::clone(&self.schema))
            .set_num_rows(rows as i64)
            .set_file_offset(first)
            .set_total_byte_size(
                columns
                    .iter()
                    .map(ColumnChunkMetaData::uncompressed_size)
                    .sum(),
            );
        self.row_groups
            .push(group.set_column_metadata(columns).build()?);
        Ok(())
    }

    /// Writes the footer, and returns the number of rows.
    pub fn finish(&mut self) -> Result<u64> {
        self.end_row_group()?;
        let rows = self.row_groups.iter().map(RowGroupMetaData::num_rows).sum();
        let file = FileMetaData::new(
            self.properties.writer_version().as_num(),
            rows,
            Some(self.properties.created_by().to_owned()),
            self.properties.key_value_metadata().cloned(),
            Arc::clone(&self.schema),
            None,
        );
        let (metadata, mut footer) = (
            ParquetMetaData::new(file, std::mem::take(&mut self.row_groups)),
            Vec::new(),
        );
        ParquetMetaDataWriter::new(&mut footer, &metadata).finish()?;
        self.encoded.push(footer.into());
        Ok(rows as u64)
    }

    /// The next bytes of the file. There are none before the first row group ends.
    pub fn take_encoded(&mut self) -> Vec<Bytes> {
        match &self.encoded[..] {
            [magic] if magic == MAGIC => Vec::new(),
            _ => std::mem::take(&mut self.encoded),
        }
    }
}

/// The metadata of a column chunk that lies `distance` bytes further on.
fn moved(metadata: ColumnChunkMetaData, distance: i64) -> Result<ColumnChunkMetaData> {
    let (dictionary, data) = (
        metadata.dictionary_page_offset(),
        metadata.data_page_offset(),
    );
    (metadata.into_builder())
        .set_dictionary_page_offset(dictionary.map(|offset| offset + distance))
        .set_data_page_offset(data + distance)
        .build()
}

#[cfg(test)]
mod tests;
