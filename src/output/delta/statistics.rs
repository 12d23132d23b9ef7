//! A part's statistics as a Delta log has them, by which other engines skip files.

use std::collections::BTreeMap;

use arrow::datatypes::SchemaRef;
use arrow::temporal_conversions::timestamp_ms_to_datetime;
use arrow::util::display::array_value_to_string;
use datafusion::common::ScalarValue;
use parquet::file::metadata::ParquetMetaData;
use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};

use crate::error::{Error, Result};
use crate::lake::file_statistics;

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct Statistics<'a> {
    num_records: i64,
    min_values: BTreeMap<&'a str, Box<RawValue>>,
    max_values: BTreeMap<&'a str, Box<RawValue>>,
    null_count: BTreeMap<&'a str, usize>,
}

/// Floats get no bounds, since a footer's leave NaN out and Delta's may not.
pub fn to_json(footer: &ParquetMetaData, schema: &SchemaRef) -> Result<String> {
    let columns = file_statistics(footer, schema, schema)?.column_statistics;
    let mut statistics = Statistics {
        num_records: footer.file_metadata().num_rows(),
        ..Statistics::default()
    };
    for (field, column) in schema.fields().iter().zip(columns) {
        let name = field.name().as_str();
        if let Some(&nulls) = column.null_count.get_value() {
            statistics.null_count.insert(name, nulls);
        }
        let least = column.min_value.get_value().and_then(|it| bound(it, false));
        let greatest = column.max_value.get_value().and_then(|it| bound(it, true));
        if let Some((least, greatest)) = least.zip(greatest) {
            statistics.min_values.insert(name, least);
            statistics.max_values.insert(name, greatest);
        }
    }
    serde_json::to_string(&statistics).map_err(|error| Error::new(error.to_string()))
}

/// `None` for a type that has no bounds in Delta, and for a year without four digits.
fn bound(value: &ScalarValue, is_upper: bool) -> Option<Box<RawValue>> {
    let printed = || array_value_to_string(&value.to_array().ok()?, 0).ok();
    let is_in_range = |time: &String| time.find('-') == Some(4) && !time.starts_with("0000");
    let text = match value {
        ScalarValue::Utf8(text) => text.clone()?,
        ScalarValue::Date32(_) => printed().filter(is_in_range)?,
        // The log has milliseconds.
        ScalarValue::TimestampMicrosecond(Some(ticks), zone) => {
            let ticks = ticks.checked_add(if is_upper { 999 } else { 0 })?;
            let time = timestamp_ms_to_datetime(ticks.div_euclid(1000))?;
            let zone = if zone.is_some() { "Z" } else { "" };
            Some(format!("{}{zone}", time.format("%Y-%m-%dT%H:%M:%S%.3f"))).filter(is_in_range)?
        }
        number if number.data_type().is_numeric() => return RawValue::from_string(printed()?).ok(),
        _ => return None,
    };
    to_raw_value(&text).ok()
}
