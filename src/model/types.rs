//! Column types.

use arrow::datatypes::DataType;
use serde::{Deserialize, Serialize};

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
    pub fn is_surrogate(&self) -> bool {
        *self == Self::Surrogate
    }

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
