//! Finds the leaf columns whose values the `parquet` crate would misread.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef, IntervalUnit, Schema};
use parquet::arrow::ARROW_SCHEMA_META_KEY;
use parquet::basic::{ConvertedType, LogicalType, Type};
use parquet::file::metadata::{FileMetaData, ParquetMetaData};
use parquet::file::statistics::Statistics;
use parquet::schema::types::ColumnDescriptor;
use serde::{Deserialize, Serialize};

use super::calendar::{FIRST_DAY_OF_AGREED_ZONES, FIRST_GREGORIAN_DAY};
use super::chunk::{Chunk, major_version};

/// What must be done to a leaf's values after they are decoded.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Recoding {
    /// Twelve bytes of months, days and milliseconds, of which the crate drops the months.
    Interval,
    /// Dates, or timestamps in UTC, of Spark's legacy calendar.
    Julian,
    /// Timestamps of that calendar in another zone. Early ones need Java's history of the zone.
    JulianInZone,
}

/// By the index of the leaf. Arrow's types have their leaves in the same order.
pub type Recodings = BTreeMap<usize, Recoding>;

pub fn recodings(footer: &ParquetMetaData) -> Recodings {
    let file = footer.file_metadata();
    let from_arrow = property(file, ARROW_SCHEMA_META_KEY).is_some();
    let leaves = file.schema_descr().columns().iter().enumerate();
    let recoding = |leaf: usize, column: &ColumnDescriptor| match column.converted_type() {
        // Arrow's own schema says which parts of an interval are filled.
        ConvertedType::INTERVAL => (!from_arrow).then_some(Recoding::Interval),
        _ => {
            let (recoding, first_agreed) = legacy_calendar(file, column)?;
            may_be_below(footer, leaf, first_agreed).then_some(recoding)
        }
    };
    leaves
        .filter_map(|(leaf, column)| Some((leaf, recoding(leaf, column)?)))
        .collect()
}

fn property<'a>(file: &'a FileMetaData, key: &str) -> Option<&'a str> {
    let pair = file.key_value_metadata()?.iter().find(|p| p.key == key)?;
    Some(pair.value.as_deref().unwrap_or_default())
}

/// The recoding of a column in Spark's legacy calendar, and the least value that needs none.
fn legacy_calendar(file: &FileMetaData, column: &ColumnDescriptor) -> Option<(Recoding, i64)> {
    const MILLISECONDS: i64 = 86_400_000;
    let is_int96 = column.physical_type() == Type::INT96;
    let per_day = match (column.converted_type(), column.logical_type_ref()) {
        (_, Some(LogicalType::Timestamp(kind))) if !kind.is_adjusted_to_u_t_c => return None,
        (ConvertedType::DATE, _) => 1,
        (ConvertedType::TIMESTAMP_MILLIS, _) => MILLISECONDS,
        (ConvertedType::TIMESTAMP_MICROS, _) => MILLISECONDS * 1000,
        _ if is_int96 => MILLISECONDS * 1000,
        _ => return None,
    };
    let spark = |key: &str| property(file, &format!("org.apache.spark.{key}"));
    let is_legacy = match spark("version") {
        // The earliest versions do not give their number.
        None => {
            spark("sql.parquet.row.metadata").is_some()
                && (file.created_by()).is_some_and(|writer| writer.starts_with("parquet-mr"))
        }
        Some(version) if major_version(version)? < 3 => true,
        Some(version) if is_int96 => version.starts_with("3.0.") || spark("legacyINT96").is_some(),
        Some(_) => spark("legacyDateTime").is_some(),
    };
    let in_utc = matches!(
        spark("timeZone"),
        Some("UTC" | "Etc/UTC" | "GMT" | "Etc/GMT" | "Z" | "+00:00")
    );
    is_legacy.then_some(match per_day == 1 || in_utc {
        true => (Recoding::Julian, FIRST_GREGORIAN_DAY * per_day),
        false => (Recoding::JulianInZone, FIRST_DAY_OF_AGREED_ZONES * per_day),
    })
}

fn may_be_below(footer: &ParquetMetaData, leaf: usize, limit: i64) -> bool {
    footer.row_groups().iter().any(|group| {
        let least = match Chunk::new(footer.file_metadata(), group, leaf).bounds() {
            Some(Statistics::Int32(bounds)) => bounds.min_opt().map(|&least| least.into()),
            Some(Statistics::Int64(bounds)) => bounds.min_opt().copied(),
            _ => None,
        };
        least.is_none_or(|least| least < limit)
    })
}

/// The schema that a file is read with, given the one that the crate finds in its `footer`.
pub fn recoded_schema(schema: &Schema, footer: &ParquetMetaData) -> Schema {
    retype(schema, &recodings(footer))
}

pub fn retype(schema: &Schema, recodings: &Recodings) -> Schema {
    let mut leaf = 0;
    let fields = schema.fields().iter();
    let fields = fields.map(|field| retype_field(field, recodings, &mut leaf));
    Schema::new_with_metadata(fields.collect::<Vec<_>>(), schema.metadata().clone())
}

fn retype_field(field: &FieldRef, recodings: &Recodings, leaf: &mut usize) -> FieldRef {
    let mut retype = |child| retype_field(child, recodings, leaf);
    // Intervals are recoded only in files without an Arrow schema, which nest in these ways alone.
    let data_type = match field.data_type() {
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(retype).collect()),
        DataType::List(item) => DataType::List(retype(item)),
        DataType::Map(entry, sorted) => DataType::Map(retype(entry), *sorted),
        other => {
            let recoding = recodings.get(leaf);
            *leaf += leaf_count(other);
            match recoding {
                Some(Recoding::Interval) => DataType::Interval(IntervalUnit::MonthDayNano),
                _ => return Arc::clone(field),
            }
        }
    };
    Arc::new(field.as_ref().clone().with_data_type(data_type))
}

/// The types of an array's child arrays.
pub fn child_types(data_type: &DataType) -> Vec<&DataType> {
    use DataType::{
        Dictionary, FixedSizeList, LargeList, LargeListView, List, ListView, Map, Struct,
    };
    match data_type {
        Struct(fields) => fields.iter().map(|field| field.data_type()).collect(),
        List(item) | LargeList(item) | ListView(item) | LargeListView(item) => {
            vec![item.data_type()]
        }
        FixedSizeList(item, _) | Map(item, _) => vec![item.data_type()],
        Dictionary(_, values) => vec![values],
        _ => Vec::new(),
    }
}

pub fn leaf_count(data_type: &DataType) -> usize {
    let below: usize = child_types(data_type).into_iter().map(leaf_count).sum();
    below.max(1)
}
