//! Rows as JSON objects, in which different rows have different texts.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, StringArray, StringBuilder};
use arrow::datatypes::Field;
use arrow::json::writer::{EncoderOptions, make_encoder};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use serde_json::Value;

use super::normalize_floats;
use crate::error::Result;

/// A value for which JSON has no form, such as NaN, is written as text.
pub fn rows_as_json(names: &[String], columns: &[ArrayRef], rows: usize) -> Result<StringArray> {
    let mut texts = vec![Vec::new(); rows];
    let options = EncoderOptions::default().with_explicit_nulls(true);
    for (name, column) in names.iter().zip(columns) {
        let column = normalize_floats(Arc::clone(column));
        let field = Arc::new(Field::new(name, column.data_type().clone(), true));
        let mut encoder = make_encoder(&field, &column, &options).ok();
        let formatter = ArrayFormatter::try_new(&column, &FormatOptions::new())?;
        let (key, nulls) = (Value::from(&name[..]).to_string(), column.logical_nulls());
        for (row, text) in texts.iter_mut().enumerate() {
            text.push(if text.is_empty() { b'{' } else { b',' });
            text.extend(key.bytes().chain([b':']));
            let start = text.len();
            if nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
                text.extend(b"null");
                continue;
            }
            (encoder.iter_mut()).for_each(|encoder| encoder.encode(row, text));
            if matches!(&text[start..], b"" | b"null") {
                text.truncate(start);
                text.extend(
                    Value::from(formatter.value(row).try_to_string()?)
                        .to_string()
                        .bytes(),
                );
            }
        }
    }
    let mut objects = StringBuilder::new();
    for mut text in texts {
        text.extend(text.is_empty().then_some(b'{').into_iter().chain([b'}']));
        objects.append_value(String::from_utf8_lossy(&text));
    }
    Ok(objects.finish())
}
