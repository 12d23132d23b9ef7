//! Column types, and which of them hold comparable values.

use arrow::array::{ArrayRef, StringArray};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::DataType;
use datafusion::logical_expr::binary::comparison_coercion;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};

/// The type of a label. Its first bit is set for a plain NULL and clear for an invented value.
pub const LABEL_TYPE: DataType = DataType::FixedSizeBinary(16);

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum ColumnType {
    /// Holds invented values only.
    Surrogate,
    /// Text is always `Utf8` and bytes are always `Binary`.
    Scalar(DataType),
}

impl ColumnType {
    /// The type that the column has in a result.
    pub fn data_type(&self) -> &DataType {
        match self {
            Self::Surrogate => &LABEL_TYPE,
            Self::Scalar(data_type) => data_type,
        }
    }
}

/// The name of the column that holds the labels of `column`'s unknowns.
pub fn companion_name(column: &str) -> String {
    format!("{column}__label")
}

/// A type that holds the values of both, if they are the same kind of value.
pub fn common_type(a: &DataType, b: &DataType) -> Option<DataType> {
    use DataType::{Decimal128, Timestamp, UInt64};
    let exact = |t: &DataType| t.is_integer() || t.is_decimal();
    match (a, b) {
        _ if a == b => Some(a.clone()),
        (Timestamp(x, zone), Timestamp(y, other)) if zone.is_some() == other.is_some() => {
            Some(Timestamp(*x.max(y), zone.clone()))
        }
        (UInt64, signed) | (signed, UInt64) if signed.is_signed_integer() => {
            Some(Decimal128(20, 0))
        }
        _ if (exact(a) && exact(b)) || (a.is_floating() && b.is_floating()) => {
            comparison_coercion(a, b)
        }
        _ => None,
    }
}

/// Reads a rule's constant as an array of one value of `data_type`.
pub fn parse_constant(text: &str, data_type: &DataType) -> Result<ArrayRef> {
    let strict = CastOptions {
        safe: false,
        ..CastOptions::default()
    };
    cast_with_options(&StringArray::from(vec![text]), data_type, &strict)
        .map_err(|_| Error::new(format!("'{text}' is not a value of type {data_type}")))
}
