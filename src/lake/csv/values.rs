//! Turns a column of cells into an array, refusing any value that its type would change.

use std::borrow::Cow;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, PrimitiveBuilder, StringArray, StringViewBuilder};
use arrow::compute::cast;
use arrow::compute::kernels::cast_utils::Parser;
use arrow::datatypes::{
    DataType, Date32Type, Field, Float32Type, Float64Type, Int32Type, Int64Type, TimeUnit,
};
use regex::Regex;

use super::records::Cells;
use super::{Fault, excerpt};

/// A double keeps integers of this many digits apart.
const EXACT_DIGITS: usize = 15;

#[derive(Clone)]
pub struct Values {
    pub null: Option<Regex>,
    /// Whether text is trimmed too; other types always are.
    pub padded: bool,
    pub decimal_comma: bool,
    pub inferred: bool,
}

impl Values {
    pub fn array(&self, cells: Cells, index: usize, field: &Field) -> Result<ArrayRef, Fault> {
        let (column, data_type) = (cells.column(index), field.data_type());
        let rows = column.len();
        let texts = column.clone().map(|cell| self.text(cell));
        let array = match data_type {
            DataType::Utf8 => Ok(Arc::new(StringArray::from_iter(texts)) as ArrayRef),
            DataType::Utf8View => {
                let mut builder = StringViewBuilder::with_capacity(rows);
                builder.extend(texts);
                Ok(Arc::new(builder.finish()) as ArrayRef)
            }
            DataType::Int32 => self.parse::<Int32Type>(column.clone()),
            DataType::Int64 => self.parse::<Int64Type>(column.clone()),
            DataType::Float32 => self.parse::<Float32Type>(column.clone()),
            DataType::Float64 => self.parse::<Float64Type>(column.clone()),
            DataType::Date32 => self.parse::<Date32Type>(column.clone()),
            DataType::Dictionary(..) | DataType::LargeUtf8 => convert(texts.collect(), data_type),
            _ if data_type.is_binary() => convert(texts.collect(), data_type),
            _ => self.cast(column.clone(), data_type),
        };
        let fault = |row: usize| {
            let cell = column.clone().nth(row).unwrap_or_default();
            self.misfit(cell, field).at(cells.lines[row])
        };
        let array = array.map_err(fault)?;
        if !field.is_nullable() && array.null_count() > 0 {
            return Err(fault(
                (0..rows).find(|row| array.is_null(*row)).unwrap_or(0),
            ));
        }
        Ok(array)
    }

    fn text<'a>(&self, cell: &'a str) -> Option<&'a str> {
        let cell = if self.padded { cell.trim_ascii() } else { cell };
        let null = (self.null.as_ref()).map_or(cell.is_empty(), |null| null.is_match(cell));
        (!null).then_some(cell)
    }

    /// The cell as a value that is not text; `None` for NULL.
    pub fn trimmed<'a>(&self, cell: &'a str) -> Option<&'a str> {
        self.text(cell)
            .map(str::trim_ascii)
            .filter(|cell| !cell.is_empty())
    }

    /// `None` where a point might group thousands.
    pub fn with_decimal_point<'a>(&self, number: &'a str) -> Option<Cow<'a, str>> {
        match self.decimal_comma {
            false => Some(number.into()),
            true => (!number.contains('.')).then(|| number.replace(',', ".").into()),
        }
    }

    fn spelling<'a>(&self, value: &'a str, data_type: &DataType) -> Option<Cow<'a, str>> {
        let value = match data_type.is_numeric() {
            true => self.with_decimal_point(value)?,
            false => value.into(),
        };
        (!self.inferred || survives(&value, data_type)).then_some(value)
    }

    /// The error is the row that does not fit.
    fn parse<'a, T: Parser>(
        &self,
        column: impl ExactSizeIterator<Item = &'a str>,
    ) -> Result<ArrayRef, usize> {
        let mut builder = PrimitiveBuilder::<T>::with_capacity(column.len());
        let data_type = T::DATA_TYPE;
        for (row, cell) in column.enumerate() {
            let parse = |value| T::parse(&self.spelling(value, &data_type)?);
            match self.trimmed(cell) {
                Some(value) => builder.append_value(parse(value).ok_or(row)?),
                None => builder.append_null(),
            }
        }
        Ok(Arc::new(builder.finish()))
    }

    fn cast<'a>(
        &self,
        column: impl Iterator<Item = &'a str>,
        data_type: &DataType,
    ) -> Result<ArrayRef, usize> {
        let values = column.enumerate().map(|(row, cell)| {
            let value = self.trimmed(cell);
            value
                .map(|value| self.spelling(value, data_type).ok_or(row))
                .transpose()
        });
        convert(values.collect::<Result<_, _>>()?, data_type)
    }

    fn misfit(&self, cell: &str, field: &Field) -> Fault {
        let (name, data_type, value) = (field.name(), field.data_type(), excerpt(cell));
        if self.trimmed(cell).is_none() {
            return Fault::new(format!(
                "the column \"{name}\" is NOT NULL, and its cell is empty"
            ));
        }
        let what = format!("{value} does not fit the column \"{name}\" of type {data_type}");
        Fault::new(what).hint(if self.inferred {
            "the type was inferred from the first rows: declare the table's columns, or raise the \
             option schema_infer_max_rec"
        } else if data_type.is_temporal() {
            "dates are read as 2024-12-31; declare other forms as VARCHAR, and convert them with \
             to_date or to_timestamp"
        } else if data_type.is_numeric() && cell.contains(',') && !self.decimal_comma {
            "if the comma is a decimal mark, add OPTIONS (decimal_comma true)"
        } else {
            "declare the column as VARCHAR or, if this means no value, match it with the option \
             null_regex"
        })
    }
}

fn convert(texts: StringArray, data_type: &DataType) -> Result<ArrayRef, usize> {
    let array = cast(&texts, data_type).map_err(|_| 0_usize)?;
    match array.null_count() > texts.null_count() {
        true => Err((0..texts.len())
            .take_while(|i| array.is_null(*i) == texts.is_null(*i))
            .count()),
        false => Ok(array),
    }
}

/// Whether a type that nobody declared keeps `value` apart from others: `007` is not `7`.
pub fn survives(value: &str, data_type: &DataType) -> bool {
    let digits = |text: &str| text.bytes().take_while(u8::is_ascii_digit).count();
    match data_type {
        DataType::Int64 | DataType::Float64 => {
            let number = value.strip_prefix('-').unwrap_or(value);
            let whole = || digits(number) == number.len();
            !matches!(number.as_bytes(), [b'+', ..] | [b'0', b'0'..=b'9', ..])
                && (number.len() <= EXACT_DIGITS || data_type.is_integer() || !whole())
        }
        DataType::Date32 => value.len() <= "2024-12-31".len(),
        DataType::Timestamp(TimeUnit::Microsecond, _) => {
            (value.split_once('.')).is_none_or(|(_, fraction)| digits(fraction) <= 6)
        }
        _ => true,
    }
}
