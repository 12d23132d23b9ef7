//! A cell as one text, equal for two cells exactly if they hold the same constant or unknown.
//!
//! A constant is quoted, as in `'7'`, and an unknown is `_:` and its label in hexadecimal. So an
//! ordinary hash join on terms joins unknowns by identity, and a term can be shown as it is.

use std::fmt::Write;
use std::sync::{Arc, LazyLock};

use arrow::array::{Array, ArrayRef, AsArray, StringBuilder};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use datafusion::prelude::{Expr, coalesce, concat, concat_ws, lit, md5};

/// The term of `value`; where that is NULL, the term of `label`; failing both, `fallback`.
pub fn term(value: Expr, label: Expr, fallback: Expr) -> Expr {
    static TERM: LazyLock<ScalarUDF> =
        LazyLock::new(|| Term(Signature::any(3, Volatility::Immutable)).into());
    TERM.call(vec![value, label, fallback])
}

/// The term of a value that is a constant or NULL.
pub fn constant(value: Expr) -> Expr {
    term(value, null(), null())
}

/// The term of a plain NULL that `description` tells apart from all others.
pub fn plain_null(description: Expr) -> Expr {
    concat(vec![lit("_:f"), md5(description)])
}

pub fn is_constant(term: Expr) -> Expr {
    term.lt(lit("_"))
}

/// True for a constant or an invented value, whose label has its first bit clear.
pub fn is_not_plain_null(term: Expr) -> Expr {
    term.lt(lit("_:8"))
}

/// One text for a list of terms, different for different lists.
pub fn tuple(terms: impl IntoIterator<Item = Expr>) -> Expr {
    let shown: Vec<_> = terms
        .into_iter()
        .map(|term| coalesce(vec![term, lit("NULL")]))
        .collect();
    if shown.is_empty() {
        return lit("");
    }
    concat_ws(lit(", "), shown)
}

pub fn null() -> Expr {
    lit(ScalarValue::Null)
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Term(Signature);

impl ScalarUDFImpl for Term {
    fn name(&self) -> &str {
        "term"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Utf8)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let argument = |index: usize| call.args[index].to_array(call.number_rows);
        let (values, labels, fallbacks) = (canonical(argument(0)?)?, argument(1)?, argument(2)?);
        let options = FormatOptions::default();
        let formatter = |array| ArrayFormatter::try_new(array, &options);
        let (value, label, fallback) = (
            formatter(values.as_ref())?,
            formatter(labels.as_ref())?,
            formatter(fallbacks.as_ref())?,
        );
        let nulls = [&values, &labels, &fallbacks].map(|array| array.logical_nulls());
        let decimal = values.data_type().is_decimal();

        let mut terms = StringBuilder::new();
        let mut text = String::new();
        for row in 0..call.number_rows {
            let present = |index: usize| nulls[index].as_ref().is_none_or(|n| n.is_valid(row));
            if present(0) {
                text.clear();
                value.value(row).write(&mut text)?;
                write_quoted(&mut terms, if decimal { trim_zeros(&text) } else { &text })?;
            } else if present(1) {
                write!(terms, "_:{}", label.value(row))?;
            } else if present(2) {
                fallback.value(row).write(&mut terms)?;
            } else {
                terms.append_null();
                continue;
            }
            terms.append_value("");
        }
        Ok(ColumnarValue::Array(Arc::new(terms.finish())))
    }
}

/// Makes equal values print alike, whatever their width, sign of zero or time zone.
fn canonical(values: ArrayRef) -> Result<ArrayRef> {
    Ok(match values.data_type() {
        float if float.is_floating() => {
            let wide = cast(&values, &DataType::Float64)?;
            let wide = wide.as_primitive::<Float64Type>();
            Arc::new(wide.unary::<_, Float64Type>(|x| x + 0.0))
        }
        DataType::Timestamp(unit, Some(_)) => {
            cast(&values, &DataType::Timestamp(*unit, Some("+00:00".into())))?
        }
        _ => values,
    })
}

fn trim_zeros(decimal: &str) -> &str {
    if decimal.contains('.') {
        decimal.trim_end_matches('0').trim_end_matches('.')
    } else {
        decimal
    }
}

fn write_quoted(out: &mut impl Write, text: &str) -> std::fmt::Result {
    for part in text.split('\'') {
        out.write_char('\'')?;
        out.write_str(part)?;
        out.write_char('\'')?;
    }
    Ok(())
}
