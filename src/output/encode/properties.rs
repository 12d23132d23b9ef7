//! Chooses each column's Parquet encoding from a sample. A dictionary of values that seldom repeat
//! costs time and saves nothing, so only columns with enough repeats get one.

use arrow::array::{Array, RecordBatch};
use arrow::datatypes::{DataType, Schema};
use datafusion::common::file_options::parquet_writer::parse_compression_string;
use hashbrown::HashMap;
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
        // A row group ends before this. A column that went on as PLAIN would be misread by fastparquet.
        .set_dictionary_page_size_limit(1 << 30);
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
    let mut counts: HashMap<u64, usize> = HashMap::new();
    for row in (0..column.len()).filter(|&row| column.is_valid(row)) {
        *counts.entry(hashes[row]).or_default() += 1;
    }
    let (count, distinct) = (counts.values().sum::<usize>(), counts.len());
    let [once, twice] = [1, 2].map(|times| counts.values().filter(|&&seen| seen == times).count());
    // How many more values a whole row group has: Chao's estimate, but no more than if new ones
    // kept coming as often. A few frequent values do not hide that the others are all different.
    let samples = ROW_GROUP_ROWS / column.len().max(1);
    let unseen = (once * once / (2 * twice + 1)).min(once * samples);
    (count - distinct) * 8 >= count && (distinct + unseen) * 3 <= count * samples
}
