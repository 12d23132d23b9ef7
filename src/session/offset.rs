//! Keeps `ORDER BY b OFFSET 5` sorted where `b` is not selected. Without a `LIMIT`, DataFusion drops
//! that sort in a subquery or a body, and skips any five rows.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::AnalyzerRule;

/// Skips the rows before their sort keys are projected away.
#[derive(Debug)]
pub struct OffsetAfterSort;

impl AnalyzerRule for OffsetAfterSort {
    fn name(&self) -> &str {
        "offset_after_sort"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let swapped = plan.transform_down_with_subqueries(|plan| {
            if let LogicalPlan::Limit(limit) = &plan
                && limit.skip.is_some()
                && let LogicalPlan::Projection(projection) = &*limit.input
                && matches!(*projection.input, LogicalPlan::Sort(_))
            {
                let (mut limit, mut projection) = (limit.clone(), projection.clone());
                limit.input = projection.input;
                projection.input = Arc::new(LogicalPlan::Limit(limit));
                return Ok(Transformed::yes(LogicalPlan::Projection(projection)));
            }
            Ok(Transformed::no(plan))
        });
        Ok(swapped?.data)
    }
}
