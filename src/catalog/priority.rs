//! The `PRIORITY` of a mapping, as an expression over its body's plan.

use std::collections::HashMap;

use arrow::datatypes::Field;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, DFSchemaRef};
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::Sources;
use super::dependency::not_in_body;
use super::expression::expression;
use super::head::BodyValue;
use super::rule_body::RuleBody;
use crate::error::{Error, Result};
use crate::sql::Priority;

pub fn over_columns(
    priority: Option<&Priority>,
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

pub fn over_variables(priority: &Priority, body: &RuleBody, sources: &Sources) -> Result<Expr> {
    if let Some(unknown) = priority
        .variables
        .iter()
        .find(|name| body.variable(&name.text).is_none())
    {
        return Err(not_in_body(
            unknown,
            body.variables.iter().map(|(name, _)| name.as_str()),
        ));
    }
    let fields = (body.variables.iter())
        .map(|(name, bound)| Field::new(name, bound.value.data_type.clone(), true));
    let schema = DFSchema::from_unqualified_fields(fields.collect(), HashMap::new())?;
    let expr = rank(priority, &schema.into(), sources).map_err(|error| {
        error.hint("the PRIORITY of a rule is an expression over its ?variables")
    })?;
    let replaced = expr.transform_up(|expr| match &expr {
        Expr::Column(column) if let Some(bound) = body.variable(&column.name) => {
            Ok(Transformed::yes(bound.expr.clone()))
        }
        _ => Ok(Transformed::no(expr)),
    })?;
    Ok(replaced.data)
}

fn rank(priority: &Priority, schema: &DFSchemaRef, sources: &Sources) -> Result<Expr> {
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
