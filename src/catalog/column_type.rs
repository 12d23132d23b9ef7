//! The type of a target column, from its declaration.

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::DFSchema;
use datafusion::execution::SessionState;
use datafusion::logical_expr::ExprSchemable;
use datafusion::sql::sqlparser::ast::{self, TimezoneInfo};

use crate::error::{Error, Result};
use crate::sql::Fragment;

const TYPES: &str = "the types are SURROGATE, VARCHAR, BOOLEAN, TINYINT, SMALLINT, INT, BIGINT \
                     (each also UNSIGNED), REAL, DOUBLE, DECIMAL(p, s), DATE, TIME, TIMESTAMP \
                     (these two also with 0, 3, 6 or 9 digits), INTERVAL and BYTEA";

pub fn scalar_type(written: &Fragment<ast::DataType>, state: &SessionState) -> Result<DataType> {
    use TimezoneInfo::{Tz, WithTimeZone, WithoutTimeZone};
    // DataFusion's SQL has no TIME with digits.
    if let ast::DataType::Time(Some(digits), TimezoneInfo::None | WithoutTimeZone) = written.ast {
        match digits {
            0 => return Ok(DataType::Time32(TimeUnit::Second)),
            3 => return Ok(DataType::Time32(TimeUnit::Millisecond)),
            6 => return Ok(DataType::Time64(TimeUnit::Microsecond)),
            9 => return Ok(DataType::Time64(TimeUnit::Nanosecond)),
            _ => {}
        }
    }
    let has_zone = matches!(written.ast, ast::DataType::Timestamp(_, Tz | WithTimeZone));
    match type_of_cast(written, state)? {
        // DataFusion leaves the zone out if the session has none.
        DataType::Timestamp(unit, None) if has_zone => {
            Ok(DataType::Timestamp(unit, Some("UTC".into())))
        }
        DataType::Utf8View | DataType::LargeUtf8 => Ok(DataType::Utf8),
        DataType::BinaryView | DataType::LargeBinary => Ok(DataType::Binary),
        nested if nested.is_nested() => Err(Error::new(
            "a target column cannot have a nested type",
        )
        .hint("give the elements a table of their own, and unnest them in the mapping's query")
        .at(written.text.span())),
        scalar => Ok(scalar),
    }
}

pub fn omits_precision(written: &Fragment<ast::DataType>) -> bool {
    matches!(
        written.ast,
        ast::DataType::Timestamp(None, _) | ast::DataType::Time(None, _)
    )
}

/// The type that DataFusion gives to `CAST(NULL AS written)`.
fn type_of_cast(written: &Fragment<ast::DataType>, state: &SessionState) -> Result<DataType> {
    let expr = ast::Expr::Cast {
        kind: ast::CastKind::Cast,
        expr: Box::new(ast::Expr::value(ast::Value::Null)),
        data_type: written.ast.clone(),
        array: false,
        format: None,
    };
    let schema = DFSchema::empty();
    state
        .create_logical_expr_from_sql_expr(ast::ExprWithAlias { expr, alias: None }, &schema)
        .and_then(|cast| cast.get_type(&schema))
        .map_err(|error| {
            Error::new(error.message())
                .hint(TYPES)
                .at(written.text.span())
        })
}
