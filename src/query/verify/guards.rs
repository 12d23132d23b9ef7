//! The check of a limit, and the rejected firings that a mapping need not account for.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::datasource::provider_as_source;
use datafusion::functions_aggregate::expr_fn::count;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{JoinType, LogicalPlanBuilder};
use datafusion::prelude::{Expr, cast, col, lit, not};

use super::report::Finding;
use super::sample::{self, Origin};
use super::target::Target;
use crate::error::Result;
use crate::model::Limit;
use crate::output::ResultTable;
use crate::program::Body;
use crate::query::facts::SCAN;
use crate::query::relation::Relation;
use crate::query::term;
use crate::rows::rows_as_json;

/// Counts the values of the left-hand side that have too many on the right.
pub async fn limit(target: &Target, limit: &Limit) -> Result<Finding> {
    let (facts, runner) = (&target.tables[limit.table], &target.runner);
    let known = limit
        .lhs
        .iter()
        .map(|&it| not(facts.is_unlabelled(SCAN, it)));
    let constant = limit
        .rhs
        .iter()
        .map(|&it| facts.value(SCAN, it).is_not_null());
    let [lhs, rhs] = [&limit.lhs, &limit.rhs].map(|it| term::key(facts.terms(SCAN, it)));
    let groups = facts
        .scan(SCAN)?
        .filter(conjunction(known.chain(constant)).unwrap_or(lit(true)))?
        .project([lhs.clone().alias("lhs"), rhs.alias("rhs")])?
        .distinct()?
        .aggregate([col("lhs")], [count(lit(1)).alias("size")])?
        .filter(col("size").gt(lit(i64::from(limit.most))))?;
    let mut finding = Finding::default();
    if let Some((count, row)) =
        sample::count(runner, Relation::new(groups, [(0, col("lhs"))])?).await?
    {
        let [left, right] = [&limit.lhs, &limit.rhs].map(|columns| {
            Vec::from_iter(columns.iter().map(|&it| &facts.table.columns[it].name[..])).join(", ")
        });
        let key = Origin::columns(facts, &limit.lhs)?
            .show(runner, lhs, row[&0])
            .await?;
        let (table, most) = (&facts.table.name, limit.most);
        let sample = format!("{table} ({left}) = ({key}) has more than {most} values of ({right})");
        finding = Finding::violated(count, &sample);
    }
    for &column in &limit.lhs {
        if target.is_opaque(facts, column).await? {
            finding.add(Finding::needs_labels(&facts.describe(column)));
        }
    }
    Ok(finding)
}

/// A mapping's `body`, without the rows that `rejected` lists for it.
pub async fn admitted(
    target: &Target,
    rejected: &ResultTable,
    mapping: &str,
    body: &Body,
) -> Result<Body> {
    const OWN: &str = "__dfchase_row";
    const LISTED: &str = "__dfchase_listed";
    let listed =
        LogicalPlanBuilder::scan(SCAN, provider_as_source(rejected.provider.clone()), None)?
            .filter(col("mapping").eq(lit(mapping)))?
            .project([cast(col("source_row"), DataType::Utf8).alias(LISTED)])?;
    if !target.runner.has_rows(listed.clone()).await? {
        return Ok(body.clone());
    }
    let names = body.column_names();
    let json = body.row_function("source_row", DataType::Utf8, move |columns, rows| {
        Ok(Arc::new(rows_as_json(&names, columns, rows)?))
    });
    let columns = body.plan.schema().columns().into_iter().map(Expr::Column);
    let plan = LogicalPlanBuilder::from(body.plan.clone())
        .project(columns.chain([json.alias(OWN)]))?
        .join(
            listed.build()?,
            JoinType::LeftAnti,
            (vec![OWN], vec![LISTED]),
            None,
        )?
        .build()?;
    Ok(Body {
        plan,
        ..body.clone()
    })
}
