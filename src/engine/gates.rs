//! Warnings that compare a chase with what is around it: its sources, and the result it replaces.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder, TableScan, lit};
use datafusion::physical_plan::{
    ExecutionPlanProperties, StatisticsArgs, StatisticsContext, collect,
};

use crate::error::Result;
use crate::program::Program;
use crate::warnings::{WarningKind, Warnings, warn};

/// Warns of each table that a mapping reads and that has no rows.
pub async fn empty_sources(state: &SessionState, program: &Program) -> Result<()> {
    let mut sources: BTreeMap<String, (TableScan, Vec<&str>)> = BTreeMap::new();
    for (mapping, body) in program.scenario.mappings.iter().zip(&program.bodies) {
        let mut recursive = Vec::new();
        body.plan.apply_with_subqueries(|plan| {
            match plan {
                LogicalPlan::RecursiveQuery(query) => recursive.push(query.name.clone()),
                LogicalPlan::TableScan(scan)
                    if !recursive.contains(&scan.table_name.to_string()) =>
                {
                    let entry = sources.entry(scan.table_name.to_string());
                    let (_, readers) = entry.or_insert_with(|| (scan.clone(), Vec::new()));
                    readers.push(&mapping.name);
                    readers.dedup();
                }
                _ => {}
            }
            Ok(TreeNodeRecursion::Continue)
        })?;
    }
    // The chase reads the same files, and has the better words for their warnings and errors.
    let mut quiet = state.clone();
    quiet.config_mut().set_extension(Arc::<Warnings>::default());
    quiet.config_mut().options_mut().execution.target_partitions = 1;
    for (name, (scan, readers)) in sources {
        if is_empty(&quiet, scan).await.unwrap_or(false) {
            let readers = match readers[..] {
                [one] => format!("mapping {one} reads"),
                _ => format!("the mappings {} read", readers.join(", ")),
            };
            let text = format!("the source {name}, which {readers}, has no rows");
            warn(state.config(), WarningKind::EmptySource, text);
        }
    }
    Ok(())
}

/// Reads one row, unless statistics have the answer.
async fn is_empty(state: &SessionState, scan: TableScan) -> Result<bool> {
    let first = LogicalPlanBuilder::from(LogicalPlan::TableScan(scan)).project([lit(1)])?;
    let rows = state.create_physical_plan(first.plan()).await?;
    // A row that is taken from a stream would be missing from the chase.
    if rows.boundedness().is_unbounded() {
        return Ok(false);
    }
    let statistics = StatisticsContext::new().compute(rows.as_ref(), &StatisticsArgs::new())?;
    if let Precision::Exact(count) = statistics.num_rows {
        return Ok(count == 0);
    }
    let first = first.limit(0, Some(1))?.build()?;
    let batches = collect(state.create_physical_plan(&first).await?, state.task_ctx()).await?;
    Ok(batches.iter().all(|batch| batch.num_rows() == 0))
}

/// Warns if `table` has under half the rows that it had.
pub fn shrink(state: &SessionState, table: &str, before: u64, now: u64) {
    if now * 2 < before {
        let text = format!("{table} shrinks from {before} rows to {now}");
        warn(state.config(), WarningKind::Shrink, text);
    }
}
