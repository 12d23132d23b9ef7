//! Each value of an array as 128 bits, which equal values share whatever their width or unit.
//!
//! Numbers, dates and times that fit are kept whole, below a tag for their kind. Other values are
//! hashed. None of this is stored, so it may change freely.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::datatypes::{
    DataType, Decimal128Type, Decimal256Type, Float64Type, Int64Type, TimeUnit, UInt64Type, i256,
};
use arrow::error::ArrowError;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use xxhash_rust::xxh3::{xxh3_128, xxh3_128_with_seed};

use crate::model::canonical_type;

/// A value that is kept whole has this many bits, and its tag comes above them.
const WHOLE_BITS: u32 = 112;

#[derive(Clone, Copy)]
enum Tag {
    Float = 1,
    Boolean,
    Date,
    Timestamp,
    ZonedTimestamp,
    Time,
    Duration,
    Bytes,
    Other,
    /// The tags from here on are those of exact numbers, one for each scale.
    Exact = 256,
}

/// What a NULL gives is not defined.
pub fn digests(array: &ArrayRef) -> Result<Vec<u128>, ArrowError> {
    use DataType::*;
    macro_rules! each {
        ($array:expr, $digest:expr) => {{
            let array = $array;
            (0..array.len())
                .map(|row| array.value(row))
                .map($digest)
                .collect()
        }};
    }
    let text = |text: &str| xxh3_128(text.as_bytes());
    Ok(match array.data_type() {
        Null => vec![0; array.len()],
        Utf8 => each!(array.as_string::<i32>(), text),
        LargeUtf8 => each!(array.as_string::<i64>(), text),
        Utf8View => each!(array.as_string_view(), text),
        Binary => each!(array.as_binary::<i32>(), |bytes| hashed(Tag::Bytes, bytes)),
        Boolean => each!(array.as_boolean(), |b| whole(Tag::Boolean as u16, b.into())),
        UInt64 => each!(array.as_primitive::<UInt64Type>(), |n| whole(
            Tag::Exact as u16,
            n.into()
        )),
        integer if integer.is_integer() => ticks(array, Tag::Exact, 1)?,
        &Decimal128(_, scale) => {
            each!(array.as_primitive::<Decimal128Type>(), |n| decimal(
                i256::from_i128(n),
                scale
            ))
        }
        &Decimal256(_, scale) => each!(array.as_primitive::<Decimal256Type>(), |n| decimal(
            n, scale
        )),
        Float32 | Float64 => {
            let wide = cast(array, &Float64)?;
            each!(wide.as_primitive::<Float64Type>(), |x| {
                let canonical = if x.is_nan() { f64::NAN } else { x + 0.0 };
                whole(Tag::Float as u16, canonical.to_bits().into())
            })
        }
        Date32 => ticks(array, Tag::Date, 1)?,
        Timestamp(unit, None) => ticks(array, Tag::Timestamp, nanoseconds(unit))?,
        Timestamp(unit, Some(_)) => ticks(array, Tag::ZonedTimestamp, nanoseconds(unit))?,
        Time32(unit) => ticks(&cast(array, &Int32)?, Tag::Time, nanoseconds(unit))?,
        Time64(unit) => ticks(array, Tag::Time, nanoseconds(unit))?,
        Duration(unit) => ticks(array, Tag::Duration, nanoseconds(unit))?,
        other if canonical_type(other) != *other => digests(&cast(array, &canonical_type(other))?)?,
        _ => {
            let formatter = ArrayFormatter::try_new(array, &FormatOptions::new())?;
            let texts = (0..array.len()).map(|row| formatter.value(row).try_to_string());
            let digests = texts.map(|text| Ok(hashed(Tag::Other, text?.as_bytes())));
            digests.collect::<Result<_, ArrowError>>()?
        }
    })
}

fn whole(tag: u16, value: i128) -> u128 {
    u128::from(tag) << WHOLE_BITS | value as u128 & ((1 << WHOLE_BITS) - 1)
}

fn hashed(tag: Tag, bytes: &[u8]) -> u128 {
    xxh3_128_with_seed(bytes, tag as u64)
}

fn ticks(array: &ArrayRef, tag: Tag, factor: i128) -> Result<Vec<u128>, ArrowError> {
    let ticks = cast(array, &DataType::Int64)?;
    let ticks = ticks.as_primitive::<Int64Type>().values().iter();
    Ok(ticks
        .map(|&n| whole(tag as u16, i128::from(n) * factor))
        .collect())
}

fn nanoseconds(unit: &TimeUnit) -> i128 {
    match unit {
        TimeUnit::Second => 1_000_000_000,
        TimeUnit::Millisecond => 1_000_000,
        TimeUnit::Microsecond => 1_000,
        TimeUnit::Nanosecond => 1,
    }
}

/// Trailing zeros are dropped, so that 1.50 is 1.5 and 2.0 is the integer 2.
fn decimal(mut digits: i256, mut scale: i8) -> u128 {
    let ten = i256::from_i128(10);
    while scale < 0 {
        (digits, scale) = (digits.wrapping_mul(ten), scale + 1);
    }
    // Dividing 64 bits is many times faster.
    if let Some(mut small) = digits.to_i128().and_then(|n| i64::try_from(n).ok()) {
        while scale > 0 && small % 10 == 0 {
            (small, scale) = (small / 10, scale - 1);
        }
        return whole(Tag::Exact as u16 + scale as u16, small.into());
    }
    while scale > 0 && digits % ten == i256::ZERO {
        (digits, scale) = (digits / ten, scale - 1);
    }
    let tag = Tag::Exact as u16 + scale as u16;
    match digits
        .to_i128()
        .filter(|n| n.unsigned_abs() < 1 << (WHOLE_BITS - 1))
    {
        Some(digits) => whole(tag, digits),
        None => xxh3_128_with_seed(&digits.to_le_bytes(), tag.into()),
    }
}
