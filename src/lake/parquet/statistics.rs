//! What planning may know about a file, and about a scan.
//!
//! DataFusion answers queries from exact statistics, and turns a column with equal bounds into a
//! constant. Even inexact bounds must hold: filters and sorts draw conclusions from them.

use std::cmp::Ordering;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::common::stats::Precision;
use datafusion::common::{ColumnStatistics, Result, ScalarValue, Statistics, exec_err};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::FileGroup;
use datafusion::datasource::physical_plan::parquet::metadata::DFParquetMetadata;
use datafusion::physical_expr::LexOrdering;
use datafusion::physical_expr::utils::collect_columns;
use datafusion_datasource::compute_all_files_statistics;
use parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use parquet::file::metadata::ParquetMetaData;

use super::chunk::Chunk;
use super::recoding::recodings;

type Bounds = (Precision<ScalarValue>, Precision<ScalarValue>);

/// The statistics of a file with the schema `own`, for the columns of `table`.
pub fn file_statistics(
    footer: &ParquetMetaData,
    own: &Schema,
    table: &SchemaRef,
) -> Result<Statistics> {
    check_rows(footer)?;
    // Of DataFusion's figures, the row count and the estimates stay.
    let mut statistics = DFParquetMetadata::statistics_from_parquet_metadata(footer, table)?;
    let (file, recodings) = (footer.file_metadata(), recodings(footer));
    for (field, column) in table.fields().iter().zip(&mut statistics.column_statistics) {
        drop_bounds(column);
        column.distinct_count = column.distinct_count.to_inexact();
        if own.fields().find(field.name()).is_none() {
            column.null_count = statistics.num_rows;
            continue;
        }
        column.null_count = Precision::Absent;
        let converter = StatisticsConverter::try_new(field.name(), own, file.schema_descr())?;
        let Some(leaf) = converter.parquet_column_index() else {
            continue;
        };
        let groups = footer.row_groups().iter();
        let nulls = groups.map(|group| Chunk::new(file, group, leaf).nulls());
        if let Some(nulls) = nulls.sum::<Option<u64>>() {
            column.null_count = Precision::Exact(nulls as usize);
        }
        if !recodings.contains_key(&leaf)
            && let Some(bounds) = bounds(footer, leaf, &converter, field.data_type())
        {
            (column.min_value, column.max_value) = bounds;
        }
    }
    Ok(statistics)
}

/// Where the counts disagree, `count(*)` would give one and a scan the other.
fn check_rows(footer: &ParquetMetaData) -> Result<()> {
    for (index, group) in footer.row_groups().iter().enumerate() {
        let rows = group.num_rows();
        let flat = (group.columns().iter()).filter(|it| it.column_descr().max_rep_level() == 0);
        let values = flat.map(|chunk| chunk.num_values()).max();
        if rows < 0 || values.is_some_and(|values| values != rows) {
            let values = values.unwrap_or(0);
            return exec_err!(
                "the file is damaged: row group {index} counts {rows} rows, and its columns {values}"
            );
        }
    }
    Ok(())
}

/// `None` unless every row group with a value has bounds. Floats have none, as NaN lies outside.
fn bounds(
    footer: &ParquetMetaData,
    leaf: usize,
    converter: &StatisticsConverter,
    wanted: &DataType,
) -> Option<Bounds> {
    let (stored, wanted) = (plain(converter.arrow_field().data_type()), plain(wanted));
    // Bounds need not survive a cast.
    if stored.is_floating() || (stored != wanted && !(stored.is_string() && wanted.is_string())) {
        return None;
    }
    let (mut filled, mut exact) = (Vec::new(), true);
    for group in footer.row_groups() {
        let chunk = Chunk::new(footer.file_metadata(), group, leaf);
        if chunk.nulls() != Some(chunk.rows()) {
            let bounds = chunk.bounds()?;
            exact &= bounds.min_is_exact() && bounds.max_is_exact();
            filled.push(group);
        }
    }
    let least = converter.row_group_mins(filled.iter().copied()).ok()?;
    let greatest = converter.row_group_maxes(filled.iter().copied()).ok()?;
    let least = extreme(&least, Ordering::Less)?.cast_to(wanted).ok()?;
    let greatest = extreme(&greatest, Ordering::Greater)?
        .cast_to(wanted)
        .ok()?;
    let precision = match exact {
        true => Precision::Exact,
        false => Precision::Inexact,
    };
    (least <= greatest).then(|| (precision(least), precision(greatest)))
}

fn plain(data_type: &DataType) -> &DataType {
    match data_type {
        DataType::Dictionary(_, values) => values,
        other => other,
    }
}

/// A bound is NULL if it is no value of the type, such as text cut inside a character.
fn extreme(bounds: &ArrayRef, side: Ordering) -> Option<ScalarValue> {
    let mut best: Option<ScalarValue> = None;
    for index in 0..bounds.len() {
        let bound = ScalarValue::try_from_array(bounds, index).ok();
        let bound = bound.filter(|bound| !bound.is_null())?;
        if (best.as_ref()).is_none_or(|best| bound.partial_cmp(best) == Some(side)) {
            best = Some(bound);
        }
    }
    best
}

pub fn drop_bounds(column: &mut ColumnStatistics) {
    (column.min_value, column.max_value) = (Precision::Absent, Precision::Absent);
}

/// DataFusion takes sorted files for one sorted run if their bounds follow each other, although
/// each has its NULLs at one end.
pub fn without_bounds_beside_nulls(file: &mut PartitionedFile, orderings: &[LexOrdering]) {
    let sorted = orderings.iter().flatten();
    for column in sorted.flat_map(|sort| collect_columns(&sort.expr)) {
        if let Some(statistics) = file.statistics.as_mut().map(Arc::make_mut)
            && let Some(column) = statistics.column_statistics.get_mut(column.index())
            && column.null_count != Precision::Exact(0)
        {
            drop_bounds(column);
        }
    }
}

/// Adds up the statistics of a scan's files. Only the counts of rows and NULLs stay exact.
pub fn scan_statistics(
    groups: Vec<FileGroup>,
    table: SchemaRef,
    collect: bool,
) -> Result<(Vec<FileGroup>, Statistics)> {
    let (mut groups, mut totals) = compute_all_files_statistics(groups, table, collect, false)?;
    totals.column_statistics.iter_mut().for_each(as_estimate);
    for group in &mut groups {
        // A partition that is done takes files from the others.
        if let Some(mut own) = group.file_statistics(None).cloned() {
            own.column_statistics.iter_mut().for_each(as_estimate);
            *group = group.clone().with_statistics(Arc::new(own.to_inexact()));
        }
    }
    Ok((groups, totals))
}

/// DataFusion casts bounds along with their column, even where that reorders its values, so exact
/// ones would answer `max(CAST(n AS VARCHAR))` wrongly. Those of text help no estimate.
fn as_estimate(column: &mut ColumnStatistics) {
    let (least, greatest) = (column.min_value.get_value(), column.max_value.get_value());
    let is_text = least.is_some_and(|least| least.try_as_str().is_some());
    let seems_constant = least == greatest && column.null_count != Precision::Exact(0);
    if is_text || seems_constant {
        drop_bounds(column);
    }
    let nulls = column.null_count;
    *column = column.clone().to_inexact().with_null_count(nulls);
}
