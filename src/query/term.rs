//! A cell as one 128-bit number, its *term*, which two cells share if they hold the same constant or
//! the same unknown. An ordinary join on terms thus joins unknowns by identity, on one narrow column.
//!
//! | Term | Is |
//! |---|---|
//! | Negative | A constant, by its digest |
//! | Below [`FIRST_PLAIN_NULL`] | An invented value, by its label |
//! | From there on | A plain NULL, by its label |
//!
//! Two different values share a term about as seldom as two unknowns share a label.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Decimal128Array};
use arrow::buffer::NullBuffer;
use arrow::datatypes::{DataType, Decimal128Type};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use datafusion::prelude::{Expr, lit};
use xxhash_rust::xxh3::xxh3_128;

use super::digest::digests;

/// DataFusion joins, groups and sorts this faster than 16 bytes of binary.
pub const TERM_TYPE: DataType = DataType::Decimal128(38, 0);

const FIRST_PLAIN_NULL: i128 = 1 << 126;

/// The term of `value`; where that is NULL, the term of `label`; failing both, the term `fallback`.
pub fn term(value: Expr, label: Expr, fallback: Expr) -> Expr {
    Function::Cell.call(vec![value, label, fallback])
}

/// The term of a value that is a constant or NULL.
pub fn constant(value: Expr) -> Expr {
    term(value, null(), null())
}

/// One term for a list of terms, in which NULL equals NULL.
pub fn tuple(terms: impl IntoIterator<Item = Expr>) -> Expr {
    Function::Tuple.call(terms.into_iter().collect())
}

/// One term for a list of terms, or NULL if one of them is.
pub fn key(terms: impl IntoIterator<Item = Expr>) -> Expr {
    match <[Expr; 1]>::try_from(Vec::from_iter(terms)) {
        Ok([only]) => only,
        Err(terms) => Function::Key.call(terms),
    }
}

/// The term of a plain NULL that the terms of `description` tell apart from all others.
pub fn plain_null(description: Vec<Expr>) -> Expr {
    Function::PlainNull.call(description)
}

pub fn is_constant(term: Expr) -> Expr {
    term.lt(literal(0))
}

/// True for a constant or an invented value.
pub fn is_not_plain_null(term: Expr) -> Expr {
    term.lt(literal(FIRST_PLAIN_NULL))
}

pub fn literal(term: i128) -> Expr {
    lit(ScalarValue::Decimal128(Some(term), 38, 0))
}

pub fn null() -> Expr {
    lit(ScalarValue::Null)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Function {
    Cell,
    Tuple,
    Key,
    PlainNull,
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Udf(Function, Signature);

impl Function {
    fn call(self, arguments: Vec<Expr>) -> Expr {
        if arguments.is_empty() {
            return literal(i128::from(-1));
        }
        let signature = Signature::variadic_any(Volatility::Immutable);
        ScalarUDF::from(Udf(self, signature)).call(arguments)
    }
}

impl ScalarUDFImpl for Udf {
    fn name(&self) -> &str {
        match self.0 {
            Function::Cell => "term",
            Function::Tuple => "tuple",
            Function::Key => "key",
            Function::PlainNull => "plain_null",
        }
    }

    fn signature(&self) -> &Signature {
        &self.1
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(TERM_TYPE)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let rows = call.number_rows;
        let arrays = call.args.iter().map(|argument| argument.to_array(rows));
        let arrays = arrays.collect::<Result<Vec<_>>>()?;
        let (terms, nulls) = match self.0 {
            Function::Cell => cells(&arrays[0], &arrays[1], &arrays[2])?,
            Function::Tuple => (tuples(&arrays, rows, as_constant), None),
            Function::Key => {
                let union = |all: Option<NullBuffer>, array: &ArrayRef| {
                    NullBuffer::union(all.as_ref(), array.nulls())
                };
                (
                    tuples(&arrays, rows, as_constant),
                    arrays.iter().fold(None, union),
                )
            }
            Function::PlainNull => {
                let plain = |hash| (hash >> 2) as i128 | FIRST_PLAIN_NULL;
                (tuples(&arrays, rows, plain), None)
            }
        };
        let terms = Decimal128Array::new(terms.into(), nulls).with_data_type(TERM_TYPE);
        Ok(ColumnarValue::Array(Arc::new(terms)))
    }
}

fn as_constant(digest: u128) -> i128 {
    digest as i128 | i128::MIN
}

/// `labels` and `fallbacks` may be of the type NULL.
fn cells(
    values: &ArrayRef,
    labels: &ArrayRef,
    fallbacks: &ArrayRef,
) -> Result<(Vec<i128>, Option<NullBuffer>)> {
    let mut terms: Vec<i128> = digests(values)?.into_iter().map(as_constant).collect();
    let labels = labels.as_fixed_size_binary_opt();
    let fallbacks = fallbacks.as_primitive_opt::<Decimal128Type>();
    let constants = values.logical_nulls();
    let Some(constants) = constants
        .as_ref()
        .filter(|_| labels.is_some() || fallbacks.is_some())
    else {
        return Ok((terms, constants));
    };
    let mut valid = vec![true; terms.len()];
    for row in (!constants.inner()).set_indices() {
        let label = labels.filter(|labels| labels.is_valid(row));
        let label = label.and_then(|labels| labels.value(row).try_into().ok());
        let term = label.map(|label| (u128::from_be_bytes(label) >> 1) as i128);
        let fallback = || {
            fallbacks
                .filter(|all| all.is_valid(row))
                .map(|all| all.value(row))
        };
        match term.or_else(fallback) {
            Some(term) => terms[row] = term,
            None => valid[row] = false,
        }
    }
    Ok((terms, valid.contains(&false).then(|| valid.into())))
}

fn tuples(columns: &[ArrayRef], rows: usize, term: impl Fn(u128) -> i128) -> Vec<i128> {
    let width = 16 * columns.len();
    let mut messages = vec![0; width * rows];
    for (index, column) in columns.iter().enumerate() {
        let column = column.as_primitive::<Decimal128Type>();
        for (message, term) in messages.chunks_exact_mut(width).zip(column) {
            message[16 * index..][..16].copy_from_slice(&term.unwrap_or(0).to_le_bytes());
        }
    }
    messages
        .chunks_exact(width)
        .map(xxh3_128)
        .map(term)
        .collect()
}
