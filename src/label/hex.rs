//! Labels as text: 32 hexadecimal digits.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, StringArray};
use arrow::buffer::OffsetBuffer;
use arrow::compute::cast;
use arrow::datatypes::DataType;
use datafusion::logical_expr::{ColumnarValue, Expr, Volatility, create_udf};

use crate::error::{Error, Result};
use crate::model::LABEL_TYPE;

const DIGITS: usize = 32;

/// The label that `text` spells, in either letter case.
pub fn parse(text: &str) -> Option<u128> {
    let mut bytes = [0; 16];
    hex::decode_to_slice(text, &mut bytes).ok()?;
    Some(u128::from_be_bytes(bytes))
}

/// Each word of `text` that spells a label, with its offset.
pub fn spelled_in(text: &str) -> impl Iterator<Item = (usize, u128)> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric());
    let labels = words.filter_map(|word| Some((word, parse(word)?)));
    labels.map(|(word, label)| (word.as_ptr().addr() - text.as_ptr().addr(), label))
}

pub fn to_hex(labels: &ArrayRef) -> ArrayRef {
    let mut digits = vec![0; labels.len() * DIGITS];
    let (pairs, _) = digits.as_chunks_mut::<2>();
    for (pair, byte) in pairs.iter_mut().zip(super::cells(labels).as_flattened()) {
        *pair = [byte >> 4, byte & 15].map(|digit| b"0123456789abcdef"[usize::from(digit)]);
    }
    let offsets = OffsetBuffer::from_repeated_length(DIGITS, labels.len());
    Arc::new(StringArray::new(
        offsets,
        digits.into(),
        labels.logical_nulls(),
    ))
}

/// The labels that an array of any kind of text spells. An array of labels is returned as it is.
pub fn from_hex(texts: &ArrayRef) -> Result<ArrayRef> {
    if *texts.data_type() == LABEL_TYPE {
        return Ok(Arc::clone(texts));
    }
    let texts = cast(texts, &DataType::Utf8)?;
    let cell = |text: Option<&str>| {
        let Some(text) = text else { return Ok([0; 16]) };
        let invalid = || Error::new(format!("'{text}' is not an id, which has 32 hex digits"));
        parse(text).map(u128::to_be_bytes).ok_or_else(invalid)
    };
    let cells = texts.as_string::<i32>().iter().map(cell);
    Ok(super::array(cells.collect::<Result<_>>()?, &texts))
}

/// `value`, which is a label or else text of the type `from`, as the other of the two.
pub fn respell(value: Expr, from: &DataType) -> Expr {
    let is_label = *from == LABEL_TYPE;
    let (name, to) = match is_label {
        true => ("id_to_text", DataType::Utf8),
        false => ("id_from_text", LABEL_TYPE),
    };
    let call = move |arguments: &[ColumnarValue]| {
        let values = &ColumnarValue::values_to_arrays(arguments)?[0];
        Ok(ColumnarValue::Array(match is_label {
            true => to_hex(values),
            false => from_hex(values)?,
        }))
    };
    let from = vec![from.clone()];
    create_udf(name, from, to, Volatility::Immutable, Arc::new(call)).call(vec![value])
}
