//! Takes from a footer whatever would make a scan's filter skip a row that passes it.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, ScalarValue, Statistics as FileStatistics};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::{
    BinaryExpr, CastExpr, Column, InListExpr, Literal, NegativeExpr, TryCastExpr,
};
use datafusion::physical_expr::utils::collect_columns;
use parquet::arrow::{parquet_column, parquet_to_arrow_schema};
use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData};
use parquet::file::page_index::column_index::ColumnIndexMetaData;
use parquet::file::statistics::{Statistics, ValueStatistics};

use super::chunk::Chunk;
use super::statistics::drop_bounds;

type Expression = Arc<dyn PhysicalExpr>;

/// The columns that a filter reads, by name.
#[derive(Debug)]
pub struct Pruning {
    table: SchemaRef,
    columns: HashMap<String, Use>,
}

#[derive(Debug)]
struct Use {
    /// The filter compares only the column, or something that rises with it.
    in_order: bool,
    /// It does not matter that bounds leave NaN out.
    ignores_nan: bool,
}

impl Pruning {
    /// With a `limit`, a scan also counts on row groups whose bounds say that every row passes.
    pub fn new(filter: &Expression, table: &SchemaRef, limit: Option<usize>) -> Result<Self> {
        let mut columns = HashMap::new();
        for column in collect_columns(filter) {
            let ignores_nan = limit.is_none() && fences(filter, column.name()) == (true, true);
            let usage = Use {
                in_order: true,
                ignores_nan,
            };
            columns.insert(column.name().to_owned(), usage);
        }
        filter.apply(|node| {
            for column in disorders(node, table)
                .then(|| collect_columns(node))
                .iter()
                .flatten()
            {
                (columns.entry(column.name().to_owned())).and_modify(|it| it.in_order = false);
            }
            Ok(TreeNodeRecursion::Continue)
        })?;
        let table = Arc::clone(table);
        Ok(Self { table, columns })
    }

    /// The statistics by which a whole file is skipped.
    pub fn restrict_file(&self, statistics: &mut Arc<FileStatistics>) {
        for (index, field) in self.table.fields().iter().enumerate() {
            if (self.columns.get(field.name())).is_some_and(|usage| !usage.in_order)
                && let Some(column) = Arc::make_mut(statistics).column_statistics.get_mut(index)
            {
                drop_bounds(column);
            }
        }
    }

    /// The footer by which row groups and pages are skipped. Most need no change.
    pub fn restrict_footer(
        &self,
        footer: Arc<ParquetMetaData>,
    ) -> parquet::errors::Result<Arc<ParquetMetaData>> {
        let file = footer.file_metadata();
        let schema = parquet_to_arrow_schema(file.schema_descr(), file.key_value_metadata())?;
        let mut changes = Vec::new();
        for (name, usage) in &self.columns {
            let Some((leaf, stored)) = parquet_column(file.schema_descr(), &schema, name) else {
                continue;
            };
            let wanted = self.table.field_with_name(name);
            let in_order = usage.in_order
                && wanted.is_ok_and(|wanted| keeps_order(stored.data_type(), wanted.data_type()));
            for (index, group) in footer.row_groups().iter().enumerate() {
                let chunk = Chunk::new(file, group, leaf);
                if let Some(restricted) = restrict_chunk(&chunk, in_order, usage.ignores_nan)? {
                    changes.push((index, leaf, restricted));
                }
            }
        }
        if changes.is_empty() {
            return Ok(footer);
        }
        let mut footer = Arc::unwrap_or_clone(footer).into_builder();
        let (mut groups, mut pages) = (footer.take_row_groups(), footer.take_column_index());
        for (group, leaf, chunk) in changes {
            if let Some(pages) = pages
                .as_mut()
                .filter(|_| chunk.column_index_offset().is_none())
            {
                pages[group][leaf] = ColumnIndexMetaData::NONE;
            }
            groups[group].columns_mut()[leaf] = chunk;
        }
        let footer = footer.set_row_groups(groups).set_column_index(pages);
        Ok(Arc::new(footer.build()))
    }
}

/// `None` if the chunk can stay as it is.
fn restrict_chunk(
    chunk: &Chunk,
    in_order: bool,
    ignores_nan: bool,
) -> parquet::errors::Result<Option<ColumnChunkMetaData>> {
    let (stored, is_float) = (chunk.metadata(), chunk.is_float());
    let bounded = in_order && (ignores_nan || !is_float) && chunk.bounds().is_some();
    // DataFusion reads a missing count as zero. One NULL among several rows rules out nothing.
    let some_nulls = bounded.then(|| u64::from(chunk.rows() > 1));
    let nulls = chunk.nulls().or(some_nulls);
    let statistics = stored.statistics().filter(|statistics| {
        let has_bounds = statistics.min_bytes_opt().or(statistics.max_bytes_opt());
        has_bounds.is_some() != bounded || Some(statistics.null_count_opt().unwrap_or(0)) != nulls
    });
    // Writers differ on the bounds of a page with NaN, and a Bloom filter tells 0.0 from -0.0.
    let drops_pages =
        stored.column_index_offset().is_some() && (is_float || !in_order || !chunk.has_order());
    let drops_bloom = stored.bloom_filter_offset().is_some() && is_float;
    if statistics.is_none() && !drops_pages && !drops_bloom {
        return Ok(None);
    }
    let mut builder = stored.clone().into_builder();
    builder = match (statistics, nulls) {
        (Some(statistics), Some(nulls)) => {
            builder.set_statistics(restate(statistics, bounded, nulls))
        }
        (Some(_), None) => builder.clear_statistics(),
        (None, _) => builder,
    };
    if drops_pages {
        builder = (builder.set_column_index_offset(None)).set_column_index_length(None);
    }
    if drops_bloom {
        builder = builder.set_bloom_filter_offset(None);
    }
    builder.build().map(Some)
}

fn restate(statistics: &Statistics, bounded: bool, nulls: u64) -> Statistics {
    fn of<T: Clone>(old: &ValueStatistics<T>, bounded: bool, nulls: u64) -> ValueStatistics<T> {
        let keep = |bound: Option<&T>| bound.filter(|_| bounded).cloned();
        let (least, greatest) = (keep(old.min_opt()), keep(old.max_opt()));
        ValueStatistics::new(least, greatest, None, Some(nulls), false)
    }
    match statistics {
        Statistics::Boolean(old) => of(old, bounded, nulls).into(),
        Statistics::Int32(old) => of(old, bounded, nulls).into(),
        Statistics::Int64(old) => of(old, bounded, nulls).into(),
        Statistics::Int96(old) => of(old, bounded, nulls).into(),
        Statistics::Float(old) => of(old, bounded, nulls).into(),
        Statistics::Double(old) => of(old, bounded, nulls).into(),
        Statistics::ByteArray(old) => of(old, bounded, nulls).into(),
        Statistics::FixedLenByteArray(old) => of(old, bounded, nulls).into(),
    }
}

/// Whether DataFusion would apply `node` to bounds although it reorders values, as the time of a
/// timestamp does, or the negative of the least integer.
fn disorders(node: &Expression, table: &Schema) -> bool {
    let reorders =
        |input: &Expression, to| !(input.data_type(table)).is_ok_and(|from| keeps_order(&from, to));
    if let Some(cast) = node.downcast_ref::<CastExpr>() {
        reorders(cast.expr(), cast.cast_type())
    } else if let Some(cast) = node.downcast_ref::<TryCastExpr>() {
        reorders(cast.expr(), cast.cast_type())
    } else {
        node.is::<NegativeExpr>()
    }
}

fn keeps_order(from: &DataType, to: &DataType) -> bool {
    use DataType::{Date32, Date64, Dictionary, Time32, Time64, Timestamp};
    let is_bytes = |it: &DataType| it.is_string() || it.is_binary();
    match (from, to) {
        (Dictionary(_, values), _) => keeps_order(values, to),
        (_, Dictionary(_, values)) => keeps_order(from, values),
        (Date32 | Date64 | Timestamp(..), Date32 | Date64 | Timestamp(..)) => true,
        (Time32(_) | Time64(_), Time32(_) | Time64(_)) => true,
        _ => {
            from == to || (from.is_numeric() && to.is_numeric()) || (is_bytes(from) && is_bytes(to))
        }
    }
}

/// Whether `filter` keeps `column` above some number, and whether below one. It then rejects NaN,
/// which sorts beyond all numbers on the side of its sign.
fn fences(filter: &Expression, column: &str) -> (bool, bool) {
    let is_column = |node: &Expression| {
        let cast = node.downcast_ref::<CastExpr>();
        let widened = cast.filter(|cast| cast.cast_type().is_floating());
        let node = widened.map_or(node, CastExpr::expr);
        (node.downcast_ref::<Column>()).is_some_and(|it| it.name() == column)
    };
    let is_number = |node: &Expression| match node.downcast_ref().map(Literal::value) {
        Some(ScalarValue::Float32(Some(number))) => !number.is_nan(),
        Some(ScalarValue::Float64(Some(number))) => !number.is_nan(),
        _ => false,
    };
    if let Some(list) = filter.downcast_ref::<InListExpr>() {
        let fenced = !list.negated() && is_column(list.expr()) && list.list().iter().all(is_number);
        return (fenced, fenced);
    }
    let Some(binary) = filter.downcast_ref::<BinaryExpr>() else {
        return (false, false);
    };
    let sides = || {
        (
            fences(binary.left(), column),
            fences(binary.right(), column),
        )
    };
    match binary.op() {
        Operator::And => {
            let (left, right) = sides();
            (left.0 || right.0, left.1 || right.1)
        }
        Operator::Or => {
            let (left, right) = sides();
            (left.0 && right.0, left.1 && right.1)
        }
        _ if !is_column(binary.left()) || !is_number(binary.right()) => (false, false),
        Operator::Eq => (true, true),
        Operator::Gt | Operator::GtEq => (true, false),
        Operator::Lt | Operator::LtEq => (false, true),
        _ => (false, false),
    }
}
