//! Chooses each column's Parquet encoding from a sample. A dictionary that overflows costs time and
//! saves nothing, so only columns with enough repeats get one.

use arrow::array::{Array, RecordBatch};
use arrow::datatypes::{DataType, Schema};
use datafusion::common::file_options::parquet_writer::parse_compression_string;
use hashbrown::HashSet;
use parquet::basic::Encoding;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::schema::types::ColumnPath;

use crate::error::Result;
use crate::model;
use crate::rows::{LargeColumn, width_of};

pub const SAMPLE_ROWS: usize = 1 << 14;
pub const ROW_GROUP_ROWS: usize = 1 << 18;

pub fn writer_properties(
    schema: &Schema,
    sample: &[RecordBatch],
    compression: &str,
    encoding: model::Encoding,
) -> Result<WriterProperties> {
    let mut builder = WriterProperties::builder()
        .set_compression(parse_compression_string(compression)?)
        .set_max_row_group_row_count(None)
        // Rows come in the order of their hashes, so no reader could skip a page by its bounds.
        .set_statistics_enabled(EnabledStatistics::Chunk)
        .set_offset_index_disabled(true)
        .set_write_batch_size(4096)
        .set_dictionary_page_size_limit(4 << 20);
    for (index, field) in schema.fields().iter().enumerate() {
        let path = ColumnPath::new(vec![field.name().clone()]);
        if let (model::Encoding::Compact, Some(deltas)) = (encoding, deltas(field.data_type())) {
            builder = builder.set_column_encoding(path.clone(), deltas);
        }
        if !has_repeats(sample, index, field.data_type()) {
            builder = builder.set_column_dictionary_enabled(path, false);
        }
    }
    Ok(builder.build())
}

/// The encoding that is smaller than `PLAIN` for this type.
fn deltas(data_type: &DataType) -> Option<Encoding> {
    use DataType::*;
    match data_type {
        Utf8 | Binary => Some(Encoding::DELTA_LENGTH_BYTE_ARRAY),
        Date32 | Time32(_) | Time64(_) | Timestamp(..) => Some(Encoding::DELTA_BINARY_PACKED),
        other => other.is_integer().then_some(Encoding::DELTA_BINARY_PACKED),
    }
}

fn has_repeats(sample: &[RecordBatch], index: usize, data_type: &DataType) -> bool {
    let mut column = LargeColumn::new(width_of(data_type));
    for array in sample.iter().map(|batch| batch.column(index)) {
        column.append(&array.slice(0, array.len().min(SAMPLE_ROWS - column.len())));
    }
    let mut hashes = vec![0; column.len()];
    column.hash_into(0, &mut hashes);
    let values = hashes
        .iter()
        .enumerate()
        .filter(|&(row, _)| column.is_valid(row))
        .map(|(_, hash)| hash);
    let (count, distinct) = (values.clone().count(), values.collect::<HashSet<_>>().len());
    // By the birthday bound, n values drawn from d repeat about n * n / 2d times.
    count == 0 || (count - distinct) * 2 * (ROW_GROUP_ROWS / 4) >= count * SAMPLE_ROWS
}
