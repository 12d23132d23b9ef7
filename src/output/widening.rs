//! Delta has fewer types than Parquet. A column is stored in a wider one, or refused.

use std::collections::HashMap;

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, Schema, TimeUnit};

use crate::error::{Error, Result};

/// The Arrow form of the Delta type that holds every value of `data_type`, or else what the column
/// has and what to declare instead.
pub fn delta_type(data_type: &DataType) -> Result<DataType, (&'static str, &'static str)> {
    use DataType::*;
    Ok(match data_type {
        Boolean | Int8 | Int16 | Int32 | Int64 | Float32 | Float64 | Utf8 | Binary | Date32 => {
            data_type.clone()
        }
        UInt8 => Int16,
        UInt16 => Int32,
        UInt32 => Int64,
        UInt64 => Decimal128(20, 0),
        FixedSizeBinary(_) => Binary,
        Decimal128(precision, scale) | Decimal256(precision, scale) => {
            let digits = precision.saturating_add((*scale).min(0).unsigned_abs());
            if digits > DECIMAL128_MAX_PRECISION {
                return Err(("more than 38 digits", "DECIMAL(38, s) or VARCHAR"));
            }
            Decimal128(digits, (*scale).max(0))
        }
        Timestamp(TimeUnit::Nanosecond, _) => {
            return Err(("nanoseconds", "TIMESTAMP(6), which drops them"));
        }
        Timestamp(_, zone) => Timestamp(TimeUnit::Microsecond, zone.as_ref().map(|_| "UTC".into())),
        Time32(_) | Time64(_) => return Err(("the type TIME", "VARCHAR")),
        _ => return Err(("a type that Delta lacks", "VARCHAR")),
    })
}

/// Refuses a table that Delta cannot hold.
pub fn check(table: &str, schema: &Schema) -> Result<()> {
    let mut names = HashMap::new();
    for field in schema.fields() {
        let name = field.name();
        if let Err((what, instead)) = delta_type(field.data_type()) {
            return Err(Error::new(format!(
                "a Delta table cannot hold the column {table}.{name}, which has {what}"
            ))
            .hint(format!("declare it as {instead}")));
        }
        if let Some(other) = names.insert(name.to_lowercase(), name) {
            return Err(Error::new(format!(
                "a Delta table cannot tell the columns \"{other}\" and \"{name}\" of {table} apart"
            ))
            .hint("Delta ignores letter case, so rename one of them"));
        }
    }
    Ok(())
}
