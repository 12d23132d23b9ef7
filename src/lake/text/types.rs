//! Which types a value may be inferred as, and which keep all its digits.

use std::borrow::Cow;
use std::fmt::LowerExp;
use std::str::FromStr;

use arrow::array::{Array, StringArray};
use arrow::compute::cast;
use arrow::compute::kernels::cast_utils::Parser;
use arrow::datatypes::{DataType, Date32Type, Float64Type, Int64Type, TimeUnit};
use datafusion::prelude::SessionConfig;

use super::excerpt;
use crate::warnings::{WarningKind, warn};

/// A double keeps any number of this many digits.
const DOUBLE_DIGITS: usize = f64::DIGITS as usize;

/// The types that all the values of a column so far fit, from the narrowest.
#[derive(Debug, Clone)]
pub struct Guess {
    candidates: Vec<DataType>,
    is_empty: bool,
    /// While all values are numbers, the first that is too long for a double.
    too_long: Option<String>,
}

impl Default for Guess {
    fn default() -> Self {
        Self {
            candidates: vec![
                DataType::Boolean,
                DataType::Int64,
                DataType::Float64,
                DataType::Date32,
                // Not seconds, since later rows may be more precise than the sample.
                DataType::Timestamp(TimeUnit::Microsecond, None),
                DataType::Timestamp(TimeUnit::Nanosecond, None),
            ],
            is_empty: true,
            too_long: None,
        }
    }
}

impl Guess {
    pub fn add(&mut self, value: &str, decimal_comma: bool) {
        self.is_empty = false;
        let Some(number) = with_decimal_point(value, decimal_comma) else {
            self.candidates
                .retain(|kind| !kind.is_numeric() && fits(value, kind));
            self.too_long = None;
            return;
        };
        let was_numeric = self.candidates.contains(&DataType::Float64);
        let spelled = |kind: &DataType| if kind.is_numeric() { &*number } else { value };
        self.candidates.retain(|kind| fits(spelled(kind), kind));
        if self.candidates.is_empty() && (was_numeric || self.too_long.is_some()) {
            let is_number =
                looks_like(&number, &DataType::Float64) && Float64Type::parse(&number).is_some();
            let first = self.too_long.take().unwrap_or_else(|| value.to_owned());
            self.too_long = is_number.then_some(first);
        }
    }

    pub fn add_text(&mut self) {
        (self.candidates, self.is_empty, self.too_long) = (Vec::new(), false, None);
    }

    /// `None` if there was no value. Numbers that have to be text get a warning.
    pub fn data_type(&self, column: &str, session: &SessionConfig) -> Option<DataType> {
        if let Some(value) = self.too_long.as_deref().map(excerpt) {
            let text = format!(
                "the column \"{column}\" is read as text, because a DOUBLE would change {value}\n\
                 hint: to compute with it, declare it as DECIMAL or DOUBLE, or cast it"
            );
            warn(session, WarningKind::SourceFile, text);
        }
        let narrowest = self.candidates.first().cloned();
        (!self.is_empty).then(|| narrowest.unwrap_or(DataType::Utf8))
    }
}

/// Whether a scan will read `value` into a column that was inferred as `data_type`.
fn fits(value: &str, data_type: &DataType) -> bool {
    let parses = || match data_type {
        DataType::Boolean => true,
        DataType::Int64 => Int64Type::parse(value).is_some(),
        DataType::Float64 => Float64Type::parse(value).is_some(),
        DataType::Date32 => Date32Type::parse(value).is_some(),
        _ => cast(&StringArray::from(vec![value]), data_type).is_ok_and(|array| array.is_valid(0)),
    };
    looks_like(value, data_type) && parses() && keeps_digits(value, data_type)
}

/// The number as parsers take it; `None` where a point might group thousands.
pub fn with_decimal_point(number: &str, decimal_comma: bool) -> Option<Cow<'_, str>> {
    match decimal_comma {
        false => Some(number.into()),
        true => (!number.contains('.')).then(|| number.replace(',', ".").into()),
    }
}

/// Whether `value` has the usual form of an inferred type. Parsers take more: `007` and `+1` as
/// numbers, `20240101` as a date, `1` as true. Those may be codes, which must be kept apart.
pub fn looks_like(value: &str, data_type: &DataType) -> bool {
    let bytes = value.as_bytes();
    let unsigned = bytes.strip_prefix(b"-").unwrap_or(bytes);
    let is_date = || matches!(bytes, [_, _, _, _, b'-', _, _, b'-', _, _, ..]);
    match data_type {
        DataType::Boolean => ["true", "false"]
            .iter()
            .any(|word| value.eq_ignore_ascii_case(word)),
        DataType::Int64 => matches!(unsigned, [b'1'..=b'9', ..]) || value == "0",
        DataType::Float64 => match unsigned {
            [b'0', b'0'..=b'9', ..] => false,
            [b'0'..=b'9' | b'.', ..] => {
                unsigned.len() <= DOUBLE_DIGITS || !unsigned.iter().all(u8::is_ascii_digit)
            }
            _ => matches!(value, "NaN" | "nan" | "inf" | "-inf"),
        },
        DataType::Date32 => is_date() && bytes.len() == 10,
        DataType::Timestamp(..) => {
            is_date() && matches!(bytes[10..], [] | [_, _, _, b':', _, _, b':', ..])
        }
        _ => true,
    }
}

/// Whether `data_type` holds every digit of `value` that is not a zero at either end.
pub fn keeps_digits(value: &str, data_type: &DataType) -> bool {
    let decimals = || {
        let fraction = value.split_once('.').unwrap_or_default().1;
        let digits = fraction.split(|c: char| !c.is_ascii_digit()).next();
        digits.unwrap_or_default().trim_end_matches('0').len()
    };
    match data_type {
        DataType::Float32 => float_keeps::<f32>(value, f32::DIGITS as usize),
        DataType::Float64 => float_keeps::<f64>(value, DOUBLE_DIGITS),
        DataType::Decimal128(_, scale) | DataType::Decimal256(_, scale) => {
            decimals() <= (*scale).max(0) as usize
        }
        DataType::Date32 => {
            let time = value.get("2024-12-31".len()..).unwrap_or_default();
            significant(time).next().is_none()
        }
        DataType::Timestamp(unit, _) | DataType::Time32(unit) | DataType::Time64(unit) => {
            decimals()
                <= match unit {
                    TimeUnit::Second => 0,
                    TimeUnit::Millisecond => 3,
                    TimeUnit::Microsecond => 6,
                    TimeUnit::Nanosecond => 9,
                }
        }
        _ => true,
    }
}

/// A float keeps a number if it can be printed with the same digits: at its shortest, as Python
/// writes it, or to that many places, as `%.17g` does.
fn float_keeps<F: ryu::Float + FromStr + LowerExp>(number: &str, safe_length: usize) -> bool {
    if number.len() <= safe_length && !number.bytes().any(is_exponent_mark) {
        return true;
    }
    let Ok(float) = number.parse::<F>() else {
        return true;
    };
    let same = |printed: &str| printed == number || significant(printed).eq(significant(number));
    same(ryu::Buffer::new().format(float)) || {
        // No double has more digits, and Rust refuses to print many more.
        let places = significant(number).count().clamp(1, 800) - 1;
        same(&format!("{float:.places$e}"))
    }
}

fn is_exponent_mark(byte: u8) -> bool {
    matches!(byte, b'e' | b'E')
}

/// The digits of a number from the first to the last that is not zero.
fn significant(number: &str) -> impl Iterator<Item = u8> {
    let end = number.bytes().position(is_exponent_mark);
    let digits = number[..end.unwrap_or(number.len())].trim_matches(|c| !matches!(c, '1'..='9'));
    digits.bytes().filter(u8::is_ascii_digit)
}

/// A JSON number as the parsers of integers and decimals take it: `1.50e3` is `1500`.
pub fn without_exponent(number: &str) -> Option<String> {
    let (mantissa, exponent) = number.split_once(['e', 'E']).unwrap_or((number, "0"));
    let exponent = isize::from(exponent.parse::<i8>().ok()?);
    let unsigned = mantissa.trim_start_matches('-');
    let sign = &mantissa[..mantissa.len() - unsigned.len()];
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let zeros = "0".repeat(exponent.unsigned_abs());
    let digits = format!("{zeros}{whole}{fraction}{zeros}");
    let point = (zeros.len() + whole.len()).checked_add_signed(exponent)?;
    let (whole, fraction) = digits.split_at(point);
    let plain = format!("{sign}{whole}.{}", fraction.trim_end_matches('0'));
    Some(plain.trim_end_matches('.').to_owned())
}
