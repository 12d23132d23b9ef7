//! The constants of rules.

use std::fmt;

use arrow::array::{ArrayRef, StringArray};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};

/// A rule's constant, with the type that it has where it stands. The two `1`s of `t(1, 1)` are
/// different constants if one column is a number and the other text.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Constant {
    text: String,
    data_type: DataType,
}

impl Constant {
    /// Fails unless `text` is a value of `data_type`.
    pub fn new(text: &str, data_type: &DataType) -> Result<Self> {
        let constant = Self {
            text: text.to_owned(),
            data_type: data_type.clone(),
        };
        constant.array().map(|_| constant)
    }

    /// An argument of a Skolem term has no column to take its type from, so it is read as in SQL:
    /// `7` is a number, while `'7'` and `seven` are text.
    pub fn untyped(text: &str, quoted: bool) -> Self {
        let is_number = !quoted && text.ends_with(|c: char| c.is_ascii_digit());
        let mut numbers = [DataType::Int64, DataType::Float64].into_iter();
        let number = is_number.then(|| numbers.find_map(|ty| Self::new(text, &ty).ok()));
        number.flatten().unwrap_or_else(|| Self {
            text: text.to_owned(),
            data_type: DataType::Utf8,
        })
    }

    pub fn data_type(&self) -> &DataType {
        &self.data_type
    }

    /// The value, as an array of one row.
    pub fn array(&self) -> Result<ArrayRef> {
        let Self { text, data_type } = self;
        let strict = CastOptions {
            safe: false,
            ..CastOptions::default()
        };
        cast_with_options(&StringArray::from(vec![text.as_str()]), data_type, &strict)
            .map_err(|_| Error::new(format!("'{text}' is not a value of type {data_type}")))
    }

    pub fn value(&self) -> Result<ScalarValue> {
        Ok(ScalarValue::try_from_array(&self.array()?, 0)?)
    }
}

/// As it was written, without quotes.
impl fmt::Display for Constant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}
