//! Bodies that are SQL queries, and SQL expressions over a body.

use std::collections::HashSet;
use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Column, DFSchemaRef};
use datafusion::logical_expr::{EmptyRelation, Expr, LogicalPlan, Projection};
use datafusion::sql::sqlparser::ast::{self, Query, SelectItem, SetExpr};

use super::head::BodyValue;
use super::{Sources, diagnose};
use crate::error::{Error, Result};
use crate::model::{Table, Value};
use crate::sql::{Fragment, InsertTarget, quote_name};

/// The query of `INSERT INTO table query`.
pub struct QueryBody {
    pub plan: LogicalPlan,
    pub sql: String,
    pub columns: Vec<BodyValue>,
}

pub async fn bind(
    query: &Fragment<Box<Query>>,
    into: &InsertTarget,
    target: &Table,
    tables: &[Table],
    sources: &Sources<'_>,
) -> Result<QueryBody> {
    let mut ast = query.ast.clone();
    let written = match alias_repeats(&mut ast.body) {
        true => ast.to_string(),
        false => query.text.sql(),
    };
    let plan = sources.plan(ast, &query.text, tables).await?;

    // DataFusion names a computed column after its expression, which nobody would want to type.
    let filled: Vec<_> = match &into.columns {
        Some(columns) => columns.iter().map(|column| &column.text).collect(),
        None => target.columns.iter().map(|column| &column.name).collect(),
    };
    let mut names = Names::default();
    let mut aliases = Vec::new();
    let mut columns = Vec::new();
    let mut renamed = false;
    for (index, (table, field)) in plan.schema().iter().enumerate() {
        let is_computed = field.name().contains(['(', '"']) || field.name() == "NULL";
        let name = names.unique(
            filled
                .get(index)
                .filter(|_| is_computed)
                .unwrap_or(&field.name()),
        );
        renamed |= name != *field.name();
        aliases.push(quote_name(&name));
        columns.push(BodyValue {
            expr: Expr::Column(Column::from((table, field))),
            value: Value {
                sql: quote_name(&name),
                data_type: field.data_type().clone(),
            },
        });
    }
    let sql = match renamed {
        true => format!("({written}) AS body ({})", aliases.join(", ")),
        false => format!("({written})"),
    };
    Ok(QueryBody { plan, sql, columns })
}

/// Column names that are made distinct by a number.
#[derive(Default)]
pub struct Names(HashSet<String>);

impl Names {
    pub fn contains(&self, name: &str) -> bool {
        self.0.contains(name)
    }

    pub fn unique(&mut self, wanted: &str) -> String {
        let (mut name, mut number) = (wanted.to_owned(), 1);
        while !self.0.insert(name.clone()) {
            number += 1;
            name = format!("{wanted}_{number}");
        }
        name
    }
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

/// The expressions that `plan` is seen to put in its column at `index`.
pub fn literals(plan: &LogicalPlan, index: usize) -> Vec<&Expr> {
    match plan {
        LogicalPlan::Projection(projection) => vec![&projection.expr[index]],
        LogicalPlan::Values(values) => values.values.iter().map(|row| &row[index]).collect(),
        _ => Vec::new(),
    }
}

/// Plans an expression that is computed from one row of `schema`.
pub fn expression(
    written: &Fragment<ast::Expr>,
    schema: &DFSchemaRef,
    sources: &Sources,
) -> Result<BodyValue> {
    let not_per_row = |what: &str| {
        Error::new(format!(
            "{what} cannot be computed from one row of the body"
        ))
        .hint("compute it in the body's query, and use its column here")
        .at(written.text.span())
    };
    let subquery = ast::visit_expressions(&written.ast, |expr| match expr {
        ast::Expr::Subquery(_) | ast::Expr::InSubquery { .. } | ast::Expr::Exists { .. } => {
            ControlFlow::Break(())
        }
        _ => ControlFlow::Continue(()),
    });
    if subquery.is_break() {
        return Err(not_per_row("a subquery"));
    }
    let explain = |error| diagnose(error, &written.text, sources.state);
    let ast = ast::ExprWithAlias {
        expr: written.ast.clone(),
        alias: None,
    };
    let expr = sources
        .state
        .create_logical_expr_from_sql_expr(ast, schema)
        .map_err(explain)?;
    let mut refused = None;
    expr.exists(|part| {
        refused = match part {
            Expr::AggregateFunction(_) => Some("an aggregate"),
            Expr::WindowFunction(_) => Some("a window function"),
            Expr::Unnest(_) => Some("unnest"),
            Expr::Placeholder(_) => Some("a parameter"),
            _ => None,
        };
        Ok(refused.is_some())
    })?;
    if let Some(what) = refused {
        return Err(not_per_row(what));
    }

    // Only the analyser knows the type that an expression has once its operands are coerced.
    let row = LogicalPlan::EmptyRelation(EmptyRelation {
        produce_one_row: false,
        schema: schema.clone(),
    });
    let analyzed = Projection::try_new(vec![expr.clone()], Arc::new(row))
        .and_then(|projection| sources.analyze(LogicalPlan::Projection(projection)))
        .map_err(explain)?;
    let data_type = analyzed.schema().field(0).data_type().clone();
    let sql = match &written.ast {
        ast::Expr::Identifier(_)
        | ast::Expr::CompoundIdentifier(_)
        | ast::Expr::Value(_)
        | ast::Expr::Function(_)
        | ast::Expr::Cast { .. }
        | ast::Expr::Nested(_) => written.text.sql(),
        _ => format!("({})", written.text.sql()),
    };
    Ok(BodyValue {
        expr,
        value: Value { sql, data_type },
    })
}
