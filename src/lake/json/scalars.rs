//! Makes arrays of the JSON values that are not taken apart any further.

use std::borrow::Cow;
use std::sync::Arc;

use arrow::array::{ArrayRef, new_empty_array};
use arrow::json::ReaderBuilder;

use super::objects::unquote;
use crate::lake::text::{Column, Fault, Typing, Window, excerpt, without_exponent};

pub fn array(column: &Column, typing: &Typing, window: &mut Window) -> Result<ArrayRef, Fault> {
    let kind = column.field.data_type();
    let has_numbers = || column.values.iter().flatten().any(|value| is_number(value));
    match kind.is_nested() || kind.is_binary() || kind.is_temporal() && has_numbers() {
        true => as_arrow_writes(column).map_err(|row| typing.misfit(column, row)),
        false => from_text(column, typing, window),
    }
}

fn is_number(value: &str) -> bool {
    matches!(value.as_bytes(), [b'-' | b'0'..=b'9', ..])
}

fn from_text(column: &Column, typing: &Typing, window: &mut Window) -> Result<ArrayRef, Fault> {
    let data_type = column.field.data_type();
    // Writers that have only doubles give `7.0` for an integer, and `1e-05` for a decimal.
    let is_exact = !typing.inferred && (data_type.is_integer() || data_type.is_decimal());
    let texts = column.values.iter().enumerate().map(|(row, value)| {
        let text = value.map(|value| match value.starts_with('"') {
            true => unquote(value),
            false if is_exact && is_number(value) && value.contains(['.', 'e', 'E']) => {
                without_exponent(value).map(Cow::Owned)
            }
            false => Some(Cow::Borrowed(value)),
        });
        text.map(|text| text.ok_or(row)).transpose()
    });
    let texts: Vec<_> = texts.collect::<Result<_, _>>().map_err(|row| {
        match column.values[row].filter(|value| !is_number(value)) {
            Some(value) => Fault::new(format!("{} has half of a surrogate pair", excerpt(value)))
                .at(column.offsets[row])
                .hint("a character such as an emoji was cut in two; remove its \\u escape"),
            None => typing.misfit(column, row),
        }
    })?;
    let values: Vec<_> = texts.iter().map(Option::as_deref).collect();
    let column = Column {
        values: &values,
        ..*column
    };
    typing.array(&column, window)
}

/// Reads what has no form of its own in JSON: maps, bytes as hex, and times as counts of their
/// unit. The error is the row that does not fit.
fn as_arrow_writes(column: &Column) -> Result<ArrayRef, usize> {
    let read = |values: &[Option<&str>]| {
        let lines = values.iter().map(|value| match value.unwrap_or("null") {
            // Arrow would drop a fraction.
            number if is_number(number) => without_exponent(number).filter(|n| !n.contains('.')),
            other => Some(other.to_owned()),
        });
        let text = lines.collect::<Option<Vec<_>>>()?.join("\n") + "\n";
        let builder = ReaderBuilder::new_with_field(column.field.clone());
        let reader = builder.with_batch_size(values.len()).build(text.as_bytes());
        Some(Arc::clone(reader.ok()?.next()?.ok()?.column(0)))
    };
    if column.values.is_empty() {
        return Ok(new_empty_array(column.field.data_type()));
    }
    let misfit = || {
        column
            .values
            .chunks(1)
            .position(|value| read(value).is_none())
    };
    read(column.values).ok_or_else(|| misfit().unwrap_or(0))
}
