//! Which values can be equal. Keys, Skolem arguments and labels all follow this one answer: two
//! values are equal if they are of one [`ValueKind`] and the same once cast to their
//! [`common_type`], where floats have one zero and one NaN.

use std::fmt;

use arrow::datatypes::{DataType, IntervalUnit, TimeUnit};
use datafusion::logical_expr::binary::comparison_coercion;

/// What a value is, whatever its width, unit or encoding. Values of two kinds are never equal.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum ValueKind {
    /// Integers and decimals.
    Exact,
    Float,
    Timestamp {
        zoned: bool,
    },
    Time,
    Duration,
    /// A kind that has this one [`canonical_type`].
    Only(DataType),
}

impl ValueKind {
    pub fn of(data_type: &DataType) -> Self {
        match canonical_type(data_type) {
            exact if exact.is_integer() || exact.is_decimal() => Self::Exact,
            float if float.is_floating() => Self::Float,
            DataType::Timestamp(_, zone) => Self::Timestamp {
                zoned: zone.is_some(),
            },
            DataType::Time32(_) | DataType::Time64(_) => Self::Time,
            DataType::Duration(_) => Self::Duration,
            other => Self::Only(other),
        }
    }
}

impl fmt::Display for ValueKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Exact => "an integer or decimal",
            Self::Float => "a float",
            Self::Timestamp { zoned: true } => "a timestamp with a time zone",
            Self::Timestamp { zoned: false } => "a timestamp without a time zone",
            Self::Time => "a time",
            Self::Duration => "a duration",
            Self::Only(DataType::Utf8) => "text",
            Self::Only(DataType::Binary) => "bytes",
            Self::Only(DataType::Boolean) => "a boolean",
            Self::Only(DataType::Date32) => "a date",
            Self::Only(DataType::Interval(_)) => "an interval",
            Self::Only(other) => return write!(f, "a {other}"),
        })
    }
}

/// The type without its encoding: no dictionary, and one kind of text and of bytes.
pub fn plain_type(data_type: &DataType) -> DataType {
    match data_type {
        DataType::Utf8View | DataType::LargeUtf8 => DataType::Utf8,
        DataType::BinaryView | DataType::LargeBinary => DataType::Binary,
        DataType::Dictionary(_, values) => plain_type(values),
        DataType::RunEndEncoded(_, values) => plain_type(values.data_type()),
        other => other.clone(),
    }
}

/// The type in which a source's values are compared: also one kind of date, decimal and interval.
pub fn canonical_type(data_type: &DataType) -> DataType {
    match plain_type(data_type) {
        DataType::Date64 => DataType::Date32,
        DataType::FixedSizeBinary(_) => DataType::Binary,
        DataType::Float16 => DataType::Float32,
        DataType::Decimal32(precision, scale) | DataType::Decimal64(precision, scale) => {
            DataType::Decimal128(precision, scale)
        }
        DataType::Interval(_) => DataType::Interval(IntervalUnit::MonthDayNano),
        other => other,
    }
}

/// A type that holds the values of both, if they are of one kind.
pub fn common_type(a: &DataType, b: &DataType) -> Option<DataType> {
    use DataType::{Decimal128, Duration, Time32, Time64, Timestamp, UInt64};
    if a == b {
        return Some(a.clone());
    }
    if ValueKind::of(a) != ValueKind::of(b) {
        return None;
    }
    match (canonical_type(a), canonical_type(b)) {
        (a, b) if a == b => Some(a),
        (Timestamp(x, zone), Timestamp(y, _)) => Some(Timestamp(x.max(y), zone)),
        (Time32(x) | Time64(x), Time32(y) | Time64(y)) => Some(match x.max(y) {
            unit @ (TimeUnit::Second | TimeUnit::Millisecond) => Time32(unit),
            unit => Time64(unit),
        }),
        (Duration(x), Duration(y)) => Some(Duration(x.max(y))),
        (UInt64, signed) | (signed, UInt64) if signed.is_signed_integer() => {
            Some(Decimal128(20, 0))
        }
        (a, b) => comparison_coercion(&a, &b),
    }
}
