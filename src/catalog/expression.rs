//! SQL expressions over one row of a body.

use std::ops::ControlFlow;
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::DFSchemaRef;
use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::{EmptyRelation, Expr, ExprSchemable, LogicalPlan, Projection};
use datafusion::sql::sqlparser::ast;

use super::head::BodyValue;
use super::{Sources, diagnose};
use crate::error::{Error, Result};
use crate::model::Value;
use crate::sql::Fragment;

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
    if has_subquery(&written.ast) {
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
    let (expr, data_type) = coerce(expr, schema, sources).map_err(explain)?;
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

/// The expression with its operands coerced, and its type. Before that, `CASE` claims the type of
/// its first branch, and whatever asks for the type is misled.
pub fn coerce(
    expr: Expr,
    schema: &DFSchemaRef,
    sources: &Sources,
) -> datafusion::error::Result<(Expr, DataType)> {
    if let Expr::Column(_) | Expr::Literal(..) = expr {
        let data_type = expr.get_type(schema)?;
        return Ok((expr, data_type));
    }
    let row = LogicalPlan::EmptyRelation(EmptyRelation {
        produce_one_row: false,
        schema: schema.clone(),
    });
    let projection = Projection::try_new(vec![expr], Arc::new(row))?;
    let analyzed = sources.analyze(LogicalPlan::Projection(projection))?;
    let data_type = analyzed.schema().field(0).data_type().clone();
    Ok((analyzed.expressions().swap_remove(0).unalias(), data_type))
}

pub fn has_subquery(tree: &impl ast::Visit) -> bool {
    let subquery = ast::visit_expressions(tree, |expr| match expr {
        ast::Expr::Subquery(_) | ast::Expr::InSubquery { .. } | ast::Expr::Exists { .. } => {
            ControlFlow::Break(())
        }
        _ => ControlFlow::Continue(()),
    });
    subquery.is_break()
}
