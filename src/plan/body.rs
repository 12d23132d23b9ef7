//! The plan that feeds a mapping's `AssignmentExec`.

use std::collections::HashSet;

use arrow::datatypes::DataType;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNode;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_plan::{StatisticsArgs, StatisticsContext};

use super::planner::physical_plan;
use crate::analysis::{Analysis, AssignmentColumn, Firing};
use crate::error::Result;
use crate::exec::AssignmentSpec;
use crate::model::plain_type;
use crate::program::Body;

pub async fn assignment_input(
    state: &SessionState,
    analysis: &Analysis,
    mapping: usize,
    body: &Body,
    priority: Option<Expr>,
) -> Result<(AssignmentSpec, LogicalPlan)> {
    let head: Vec<Expr> = body.values.iter().cloned().chain(priority).collect();
    let mut columns = body.plan.schema().columns();
    let used: HashSet<_> = head.iter().flat_map(Expr::column_refs).collect();
    if used.len() < columns.len()
        && body.rejected.is_empty()
        && !may_need_firings(state, analysis, mapping, body).await?
    {
        columns.clear();
    }
    let body_columns = columns.iter().map(|column| column.name.clone()).collect();
    let input = project(
        state,
        &body.plan,
        columns.into_iter().map(Expr::Column).chain(head),
    )?;
    let spec = AssignmentSpec::new(analysis, mapping, body_columns, body.rejected.clone());
    Ok((spec, input))
}

fn project(
    state: &SessionState,
    plan: &LogicalPlan,
    expressions: impl Iterator<Item = Expr>,
) -> Result<LogicalPlan> {
    let named = expressions
        .enumerate()
        .map(|(index, expression)| expression.unalias().alias(format!("__chase_{index}")));
    Ok(state.optimize(
        &LogicalPlanBuilder::from(plan.clone())
            .project(named)?
            .build()?,
    )?)
}

/// The columns that the head does not use still tell firings apart, so they are read unless the
/// sources show that no key is NULL, which makes such firings merge anyway.
async fn may_need_firings(
    state: &SessionState,
    analysis: &Analysis,
    mapping: usize,
    body: &Body,
) -> Result<bool> {
    let layout = &analysis.layouts[mapping];
    let Firing::WhenNull(watched) = &layout.firing else {
        return Ok(true);
    };
    let keys = watched
        .iter()
        .filter_map(|&column| match layout.columns[column] {
            AssignmentColumn::Value { value, .. } => Some(null_alike(&body.values[value]).clone()),
            _ => None,
        });
    let keys = project(state, &body.plan, keys)?;
    if !keys
        .schema()
        .fields()
        .iter()
        .any(|field| field.is_nullable())
    {
        return Ok(false);
    }
    // Estimates for joins and the like do not always admit that they are inexact.
    if keys.exists(|plan| {
        Ok(!matches!(
            plan,
            LogicalPlan::TableScan(_) | LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_)
        ))
    })? {
        return Ok(true);
    }
    let keys = physical_plan(state, &keys).await?;
    let statistics = StatisticsContext::new().compute(keys.as_ref(), &StatisticsArgs::new())?;
    Ok(statistics
        .column_statistics
        .iter()
        .any(|column| column.null_count != Precision::Exact(0)))
}

/// An expression that is NULL exactly where `expression` is, and more likely to have statistics.
fn null_alike(expression: &Expr) -> &Expr {
    match expression {
        Expr::Alias(alias) => null_alike(&alias.expr),
        Expr::Cast(cast) => null_alike(&cast.expr),
        Expr::ScalarFunction(call)
            if matches!(
                (call.name(), call.args.len()),
                ("lower" | "upper" | "btrim", 1)
            ) =>
        {
            null_alike(&call.args[0])
        }
        other => other,
    }
}

/// For each column of the body, the value that is that column and its plain type, if all have one.
pub fn body_row(body: &Body) -> Option<Vec<(usize, DataType)>> {
    let schema = body.plan.schema();
    let column_of =
        |value: &Expr| schema.maybe_index_of_column(value.clone().unalias().try_as_col()?);
    let columns: Vec<Option<usize>> = body.values.iter().map(column_of).collect();
    let values = (0..schema.fields().len())
        .map(|index| columns.iter().position(|&column| column == Some(index)));
    let values: Vec<usize> = values.collect::<Option<_>>()?;
    let types = schema
        .fields()
        .iter()
        .map(|field| plain_type(field.data_type()));
    Some(values.into_iter().zip(types).collect())
}

pub fn has_join(body: &Body) -> bool {
    body.plan
        .exists(|plan| Ok(matches!(plan, LogicalPlan::Join(_))))
        .unwrap_or(false)
}
