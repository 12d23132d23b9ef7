//! The `PRIORITY` of a mapping, as an expression over its body's plan.

use datafusion::common::DFSchemaRef;
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::Sources;
use super::expression::expression;
use super::head::BodyValue;
use super::rule_body::RuleBody;
use crate::error::{Error, Result};
use crate::sql::OverVariables;

pub fn over_columns(
    priority: Option<&OverVariables>,
    plan: &LogicalPlan,
    sources: &Sources,
) -> Result<Option<Expr>> {
    let Some(priority) = priority else {
        return Ok(None);
    };
    if let Some(variable) = priority.variables.first() {
        return Err(Error::new("only a rule has ?variables")
            .hint("write the name of one of the body's columns")
            .at(variable.span.clone()));
    }
    rank(priority, plan.schema(), sources).map(Some)
}

pub fn over_variables(
    priority: &OverVariables,
    body: &RuleBody,
    sources: &Sources,
) -> Result<Expr> {
    let expr = rank(priority, &body.schema_for(priority)?, sources).map_err(|error| {
        error.hint("the PRIORITY of a rule is an expression over its ?variables")
    })?;
    body.over_columns(expr)
}

fn rank(priority: &OverVariables, schema: &DFSchemaRef, sources: &Sources) -> Result<Expr> {
    let BodyValue { expr, value } = expression(&priority.expression, schema, sources)?;
    if value.data_type.is_nested() {
        return Err(Error::new(format!(
            "a priority of type {} cannot be ranked",
            value.data_type
        ))
        .hint("use a number, a date, a timestamp or text")
        .at(priority.expression.text.span()));
    }
    Ok(expr)
}
