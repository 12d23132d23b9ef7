//! The body and head of `INSERT INTO table query`.

use std::collections::{HashMap, HashSet};

use arrow::datatypes::{DataType, Field};
use datafusion::common::{Column, DFSchema, DFSchemaRef};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use datafusion::sql::sqlparser::ast::{self, Query, SelectItem, SetExpr};

use super::expression::{coerce, has_subquery};
use super::head::{BodyValue, Filled, Head, check_literal};
use super::table::Place;
use super::{Sources, diagnose};
use crate::error::Result;
use crate::model::{Table, Value};
use crate::sql::{DistinctNames, Fragment, InsertTarget, quote_name};

/// Adds the fact to `head`, and returns the body as a plan and as SQL.
pub async fn bind(
    head: &mut Head<'_>,
    into: &InsertTarget,
    query: &Fragment<Box<Query>>,
    tables: &[Table],
    sources: &Sources<'_>,
) -> Result<(LogicalPlan, String)> {
    let filled = Filled::new(tables, into)?;
    let mut ast = query.ast.clone();
    let mut sql = match alias_repeats(&mut ast.body) {
        true => format!("({ast})"),
        false => format!("({})", query.text.sql()),
    };
    let plan = match listed_rows(&ast) {
        Some(rows) => values(rows, &filled, query, sources)
            .map_err(|error| head.blame(error, query.text.span()))?,
        None => sources.plan(ast, &query.text, tables).await?,
    };
    let schema = plan.schema();
    filled
        .check_count(schema.fields().len())
        .map_err(|error| error.at(query.text.span()))?;

    let (mut names, mut aliases, mut terms) = (DistinctNames::default(), Vec::new(), Vec::new());
    let mut renamed = false;
    for (index, ((table, field), place)) in schema.iter().zip(filled.places()).enumerate() {
        // DataFusion names a computed column after its expression, which nobody would want to type.
        let is_computed = field.name().contains(['(', '"', '.']) || field.name() == "NULL";
        let name = names.unique(if is_computed {
            place.name()
        } else {
            field.name()
        });
        renamed |= name != *field.name();
        aliases.push(quote_name(&name));
        let column = BodyValue {
            expr: Expr::Column(Column::from((table, field))),
            value: Value {
                sql: quote_name(&name),
                data_type: field.data_type().clone(),
            },
        };
        let selected = match &plan {
            LogicalPlan::Projection(projection) => check_literal(&projection.expr[index], place),
            _ => Ok(()),
        };
        let term = selected.and_then(|()| head.value(column, Some(place)));
        terms.push(term.map_err(|error| head.blame(error, query.text.span()))?);
    }
    head.atoms.push(filled.atom(terms));
    if renamed {
        sql += &format!(" AS body ({})", aliases.join(", "));
    }
    Ok((plan, sql))
}

/// The rows of a query that is `VALUES` and nothing else, and reads no table.
fn listed_rows(query: &Query) -> Option<Vec<&[ast::Expr]>> {
    let is_bare = query.with.is_none()
        && query.limit_clause.is_none()
        && query.fetch.is_none()
        && query.pipe_operators.is_empty()
        && !has_subquery(query);
    match query.body.as_ref() {
        SetExpr::Values(values) if is_bare => Some(
            values
                .rows
                .iter()
                .map(|row| row.content.as_slice())
                .collect(),
        ),
        _ => None,
    }
}

/// Casts each value straight to its column's type, as `INSERT` does. On its own, `VALUES` would
/// first make the rows alike, and turn `'007'` beside `7` into a number.
fn values(
    rows: Vec<&[ast::Expr]>,
    filled: &Filled,
    query: &Fragment<Box<Query>>,
    sources: &Sources,
) -> Result<LogicalPlan> {
    let explain = |error| diagnose(error, &query.text, sources.state);
    let nothing = DFSchemaRef::new(DFSchema::empty());
    let cell = |(written, place): (&ast::Expr, Place)| {
        let ast = ast::ExprWithAlias {
            expr: written.clone(),
            alias: None,
        };
        let expr = sources
            .state
            .create_logical_expr_from_sql_expr(ast, &nothing)
            .map_err(explain)?;
        let (expr, data_type) = coerce(expr, &nothing, sources).map_err(explain)?;
        let value = BodyValue {
            expr,
            value: Value {
                sql: written.to_string(),
                data_type,
            },
        };
        value.check_fits(place).map(|()| value.expr)
    };
    let rows = rows.into_iter().map(|row| {
        filled.check_count(row.len())?;
        row.iter().zip(filled.places()).map(cell).collect()
    });
    let rows = rows.collect::<Result<_>>()?;
    let field = |place: Place| {
        Field::new(
            place.name(),
            place.scalar_type().cloned().unwrap_or(DataType::Null),
            true,
        )
    };
    let schema =
        DFSchema::from_unqualified_fields(filled.places().map(field).collect(), HashMap::new())?;
    let plan = LogicalPlanBuilder::values_with_schema(rows, &schema.into())
        .and_then(LogicalPlanBuilder::build);
    plan.and_then(|plan| sources.analyze(plan)).map_err(explain)
}

/// Lets `SELECT id, id` and `SELECT NULL, NULL` fill two columns, which DataFusion would refuse
/// for their equal names. Returns whether it changed anything.
fn alias_repeats(query: &mut SetExpr) -> bool {
    let select = match query {
        SetExpr::Select(select) => select,
        SetExpr::Query(inner) => return alias_repeats(&mut inner.body),
        SetExpr::SetOperation { left, right, .. } => {
            return alias_repeats(left) | alias_repeats(right);
        }
        _ => return false,
    };
    let mut seen = HashSet::new();
    let mut changed = false;
    for (index, item) in select.projection.iter_mut().enumerate() {
        if let SelectItem::UnnamedExpr(expr) = item
            && !seen.insert(expr.to_string())
        {
            let alias = ast::Ident::new(format!("column{}", index + 1));
            *item = SelectItem::ExprWithAlias {
                expr: expr.clone(),
                alias,
            };
            changed = true;
        }
    }
    changed
}
