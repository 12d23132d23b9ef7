//! Turns a column of text into an array, and lets no digit go without a word.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, PrimitiveBuilder, StringArray, StringViewBuilder};
use arrow::compute::cast;
use arrow::compute::kernels::cast_utils::Parser;
use arrow::datatypes::{
    DataType, Date32Type, Field, Float32Type, Float64Type, Int32Type, Int64Type,
};
use serde::{Deserialize, Serialize};

use super::types::{keeps_digits, looks_like, with_decimal_point};
use super::{Fault, Loss, Window, excerpt};

/// How a table's values get their types.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Typing {
    /// Whether the columns come from the files rather than from the table's definition. A declared
    /// type may round a value, with a warning. An inferred one may not.
    pub inferred: bool,
    /// The numeric columns that a mapping turns into text. Each of their values must be spelled
    /// in the file as a double prints.
    pub used_as_text: BTreeSet<String>,
}

/// The values of one column in one window.
pub struct Column<'a> {
    /// A field of a struct is named by its path, as `address.zip`.
    pub field: &'a Field,
    pub values: &'a [Option<&'a str>],
    /// Where each value is in the window.
    pub offsets: &'a [usize],
    pub decimal_comma: bool,
    /// What to do about a value that does not fit a declared type.
    pub hint: fn(&str) -> &'static str,
}

impl Typing {
    pub fn array(&self, column: &Column, window: &mut Window) -> Result<ArrayRef, Fault> {
        let (name, data_type) = (column.field.name(), column.field.data_type());
        let misfit = |row| self.misfit(column, row);
        let with_points;
        let mut values = Cow::Borrowed(column.values);
        if column.decimal_comma && data_type.is_numeric() {
            with_points = decimal_points(column.values).map_err(misfit)?;
            values = with_points.iter().collect();
        }
        let array = convert(&values, data_type).map_err(misfit)?;
        let first = |test: &dyn Fn(&str) -> bool| values.iter().position(|v| v.is_some_and(test));
        if data_type.is_string() {
            // Text keeps everything.
        } else if self.inferred {
            let changed = first(&|v| !looks_like(v, data_type) || !keeps_digits(v, data_type));
            changed.map_or(Ok(()), |row| Err(misfit(row)))?;
        } else if let Some(row) = first(&|value| !keeps_digits(value, data_type)) {
            window.warn(Loss::Digits, name, || rounded(column, row));
        }
        if !column.field.is_nullable()
            && let Some(row) = values.iter().position(Option::is_none)
        {
            return Err(misfit(row));
        }
        if self.used_as_text.contains(name) {
            check_spelling(column, &array)?;
        }
        Ok(array)
    }

    pub fn misfit(&self, column: &Column, row: usize) -> Fault {
        let (name, data_type) = (column.field.name(), column.field.data_type());
        let Some(value) = column.values[row] else {
            let what = format!("the column \"{name}\" is NOT NULL, and has no value");
            return Fault::new(what).at(column.offsets[row]);
        };
        let shown = excerpt(value);
        let what = format!("{shown} does not fit the column \"{name}\" of type {data_type}");
        Fault::new(what).at(column.offsets[row]).hint(if self.inferred {
            "the type was inferred from the first rows: declare the table's columns, or raise the \
             option schema_infer_max_rec"
        } else if data_type.is_temporal() {
            "dates are read as 2024-12-31; declare other forms as VARCHAR, and convert them with \
             to_date or to_timestamp"
        } else {
            (column.hint)(value)
        })
    }
}

fn rounded(column: &Column, row: usize) -> Fault {
    let (name, data_type) = (column.field.name(), column.field.data_type());
    let value = excerpt(column.values[row].unwrap_or_default());
    Fault::new(format!(
        "{value} loses digits in the column \"{name}\" of type {data_type}"
    ))
    .at(column.offsets[row])
    .hint("to keep them, declare a wider type or VARCHAR")
}

fn check_spelling(column: &Column, numbers: &ArrayRef) -> Result<(), Fault> {
    let printed = cast(&cast(numbers, &DataType::Float64)?, &DataType::Utf8)?;
    let printed = printed.as_string::<i32>();
    let mut pairs = column.values.iter().zip(printed);
    let Some(row) = pairs.position(|(value, printed)| *value != printed) else {
        return Ok(());
    };
    let (name, printed) = (column.field.name(), excerpt(printed.value(row)));
    let value = excerpt(column.values[row].unwrap_or_default());
    Err(Fault::new(format!(
        "the column \"{name}\" was inferred as a number, so a mapping that uses it as text or as \
         an id would take {value} for {printed}"
    ))
    .at(column.offsets[row])
    .hint(format!(
        "declare the table's columns, with \"{name}\" as VARCHAR to keep its spelling, or as DOUBLE \
         if only its value counts"
    )))
}

// In the functions below, the error is the row that does not fit.

fn decimal_points(values: &[Option<&str>]) -> Result<StringArray, usize> {
    let numbers = values.iter().enumerate().map(|(row, value)| {
        let number = value.map(|value| with_decimal_point(value, true).ok_or(row));
        number.transpose()
    });
    numbers.collect()
}

fn convert(values: &[Option<&str>], data_type: &DataType) -> Result<ArrayRef, usize> {
    match data_type {
        DataType::Utf8View => {
            let mut builder = StringViewBuilder::with_capacity(values.len());
            builder.extend(values.iter().copied());
            Ok(Arc::new(builder.finish()))
        }
        DataType::Int32 => parse::<Int32Type>(values),
        DataType::Int64 => parse::<Int64Type>(values),
        DataType::Float32 => parse::<Float32Type>(values),
        DataType::Float64 => parse::<Float64Type>(values),
        DataType::Date32 => parse::<Date32Type>(values),
        _ => {
            let texts = StringArray::from_iter(values.iter().copied());
            let first = |_| values.iter().position(Option::is_some).unwrap_or(0);
            let array = cast(&texts, data_type).map_err(first)?;
            if array.null_count() == texts.null_count() {
                return Ok(array);
            }
            let lost = |row: &usize| array.is_null(*row) != texts.is_null(*row);
            Err((0..texts.len()).find(lost).unwrap_or(0))
        }
    }
}

fn parse<T: Parser>(values: &[Option<&str>]) -> Result<ArrayRef, usize> {
    let mut builder = PrimitiveBuilder::<T>::with_capacity(values.len());
    for (row, value) in values.iter().enumerate() {
        match value {
            Some(value) => builder.append_value(T::parse(value).ok_or(row)?),
            None => builder.append_null(),
        }
    }
    Ok(Arc::new(builder.finish()))
}
