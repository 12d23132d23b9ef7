//! Values as text. Binary values, and so labels, are in hex.

use arrow::array::RecordBatch;
use arrow::util::display::{ArrayFormatter, FormatOptions};

use crate::error::Result;

pub const NULL: &str = "NULL";

pub fn column_names(batch: &RecordBatch) -> Vec<String> {
    let fields = batch.schema_ref().fields();
    fields.iter().map(|field| field.name().clone()).collect()
}

pub fn formatters<'a>(batch: &'a RecordBatch, null: &'a str) -> Result<Vec<ArrayFormatter<'a>>> {
    let options = FormatOptions::new().with_null(null);
    (batch.columns().iter())
        .map(|column| Ok(ArrayFormatter::try_new(column, &options)?))
        .collect()
}

pub fn text_rows(batch: &RecordBatch) -> Result<Vec<Vec<String>>> {
    let columns = formatters(batch, NULL)?;
    let row = |row| {
        (columns
            .iter()
            .map(|column| Ok(column.value(row).try_to_string()?)))
        .collect()
    };
    (0..batch.num_rows()).map(row).collect()
}

/// `line` with its control characters spelled out, so that data cannot drive the terminal.
pub fn printable(line: &str) -> String {
    let mut text = String::with_capacity(line.len());
    for character in line.chars() {
        if character.is_control() {
            text.extend(character.escape_debug());
        } else {
            text.push(character);
        }
    }
    text
}
