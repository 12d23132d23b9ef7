//! Parquet files whose footers, types or folders invite a wrong reading.

mod folders;
mod footers;
mod property;
mod types;

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use bytes::Bytes;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::file::metadata::{
    ColumnChunkMetaData, FileMetaData, ParquetMetaData, ParquetMetaDataReader,
    ParquetMetaDataWriter, RowGroupMetaData,
};
use parquet::file::properties::{WriterProperties, WriterPropertiesBuilder};
use parquet::file::statistics::{Statistics, ValueStatistics};

const PARQUET: &str = "STORED AS PARQUET @";

fn batch<const N: usize>(columns: [(&str, ArrayRef); N]) -> RecordBatch {
    let nullable = columns.map(|(name, values)| (name, values, true));
    RecordBatch::try_from_iter_with_nullable(nullable).unwrap()
}

fn array(values: impl arrow::array::Array + 'static) -> ArrayRef {
    Arc::new(values)
}

fn groups_of(rows: usize) -> WriterPropertiesBuilder {
    WriterProperties::builder().set_max_row_group_row_count(Some(rows))
}

/// A file without Arrow's schema in its footer, as Spark and DuckDB write them.
fn encode(rows: &RecordBatch, properties: WriterPropertiesBuilder) -> Vec<u8> {
    let options = ArrowWriterOptions::new()
        .with_properties(properties.build())
        .with_skip_arrow_metadata(true);
    let mut writer = ArrowWriter::try_new_with_options(Vec::new(), rows.schema(), options).unwrap();
    writer.write(rows).unwrap();
    writer.into_inner().unwrap()
}

/// The file with a footer that `edit` has changed.
fn with_footer(
    mut file: Vec<u8>,
    edit: impl FnOnce(&mut FileMetaData, &mut Vec<RowGroupMetaData>),
) -> Vec<u8> {
    let footer = ParquetMetaDataReader::new().parse_and_finish(&Bytes::from(file.clone()));
    let footer = footer.unwrap();
    let (mut header, mut groups) = (footer.file_metadata().clone(), footer.row_groups().to_vec());
    edit(&mut header, &mut groups);
    file.truncate(footer_start(&file));
    let footer = ParquetMetaData::new(header, groups);
    (ParquetMetaDataWriter::new(&mut file, &footer).finish()).unwrap();
    file
}

fn footer_start(file: &[u8]) -> usize {
    let length = u32::from_le_bytes(file[file.len() - 8..][..4].try_into().unwrap());
    file.len() - 8 - length as usize
}

fn set_statistics(chunk: &mut ColumnChunkMetaData, statistics: Option<Statistics>) {
    let builder = chunk.clone().into_builder();
    let builder = match statistics {
        Some(statistics) => builder.set_statistics(statistics),
        None => builder.clear_statistics(),
    };
    *chunk = builder.build().unwrap();
}

/// Keeps of a chunk's statistics only the bounds, the count of NULLs, or neither.
fn keep(chunk: &mut ColumnChunkMetaData, bounds: bool, nulls: bool) {
    fn of<T: Clone>(old: &ValueStatistics<T>, bounds: bool, nulls: bool) -> ValueStatistics<T> {
        let bound = |bound: Option<&T>| bound.filter(|_| bounds).cloned();
        let nulls = old.null_count_opt().filter(|_| nulls);
        ValueStatistics::new(
            bound(old.min_opt()),
            bound(old.max_opt()),
            None,
            nulls,
            false,
        )
        .with_min_is_exact(bounds && old.min_is_exact())
        .with_max_is_exact(bounds && old.max_is_exact())
    }
    let statistics = chunk.statistics().map(|statistics| match statistics {
        Statistics::Boolean(old) => of(old, bounds, nulls).into(),
        Statistics::Int32(old) => of(old, bounds, nulls).into(),
        Statistics::Int64(old) => of(old, bounds, nulls).into(),
        Statistics::Float(old) => of(old, bounds, nulls).into(),
        Statistics::Double(old) => of(old, bounds, nulls).into(),
        Statistics::ByteArray(old) => of(old, bounds, nulls).into(),
        other => panic!("no test has {other}"),
    });
    set_statistics(chunk, statistics);
}
