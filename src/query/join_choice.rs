//! Chooses how each join of a plan runs. A hash join is fast but cannot spill, so it is kept for
//! inputs that are sure to fit; DataFusion's own choice rests on estimates, and is for all joins.

use std::sync::Arc;

use arrow::compute::SortOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::execution_plan::CardinalityEffect;
use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode, SortMergeJoinExec};
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::{ExecutionPlan, StatisticsArgs, StatisticsContext};

/// Up to this many rows, one thread builds a hash table faster than the other input is partitioned.
const SHARED_TABLE_ROWS: usize = 1 << 20;
/// What a hash table takes for each row, besides the row.
const BYTES_PER_ENTRY: usize = 40;
/// A guess at a value whose width varies.
const BYTES_PER_TEXT: usize = 64;

/// Runs right after DataFusion's `JoinSelection`, on a plan whose equi-joins are all hash joins.
#[derive(Debug)]
pub struct JoinChoice {
    /// The bytes that the hash tables of one plan may take together.
    pub budget: usize,
    /// Whether a join of two inputs of unknown size must be able to spill.
    pub cautious: bool,
}

impl PhysicalOptimizerRule for JoinChoice {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let mut budget = self.budget;
        let chosen = plan.transform_up(|plan| {
            let join = plan.downcast_ref::<HashJoinExec>();
            // A merge join cannot stand in for these.
            match join.filter(|join| !join.null_aware && !join.contains_projection()) {
                Some(join) => self.choose(join, &mut budget).map(Transformed::yes),
                None => Ok(Transformed::no(plan)),
            }
        });
        Ok(chosen?.data)
    }

    fn name(&self) -> &str {
        "join_choice"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

impl JoinChoice {
    fn choose(&self, join: &HashJoinExec, budget: &mut usize) -> Result<Arc<dyn ExecutionPlan>> {
        let sides = [(join.left(), false), (join.right(), true)].into_iter();
        let sides = sides.filter(|(_, swap)| !swap || join.join_type().supports_swap());
        let tables = sides.filter_map(|(input, swap)| {
            let rows = most_rows(input)?;
            Some((rows.saturating_mul(row_bytes(input)), rows, swap))
        });
        let tables: Vec<_> = tables.collect();
        match tables.iter().min().filter(|(bytes, ..)| bytes < budget) {
            Some(&(bytes, rows, swap)) => {
                *budget -= bytes;
                let mode = match rows <= SHARED_TABLE_ROWS {
                    true => PartitionMode::CollectLeft,
                    false => PartitionMode::Partitioned,
                };
                match swap {
                    true => join.swap_inputs(mode),
                    false => join.builder().with_partition_mode(mode).build_exec(),
                }
            }
            None if tables.is_empty() && !self.cautious => join.builder().build_exec(),
            None => Ok(Arc::new(SortMergeJoinExec::try_new(
                Arc::clone(join.left()),
                Arc::clone(join.right()),
                join.on().to_vec(),
                join.filter().cloned(),
                *join.join_type(),
                vec![SortOptions::default(); join.on().len()],
                join.null_equality(),
            )?)),
        }
    }
}

/// A bound on the rows of `plan`, if its tables know their sizes and nothing multiplies them.
fn most_rows(plan: &Arc<dyn ExecutionPlan>) -> Option<usize> {
    match (plan.children().as_slice(), plan.cardinality_effect()) {
        ([], _) => {
            let statistics =
                StatisticsContext::new().compute(plan.as_ref(), &StatisticsArgs::new());
            statistics.ok()?.num_rows.get_value().copied()
        }
        ([input], CardinalityEffect::Equal | CardinalityEffect::LowerEqual) => most_rows(input),
        (inputs, _) if plan.is::<UnionExec>() => inputs.iter().copied().map(most_rows).sum(),
        _ => None,
    }
}

fn row_bytes(plan: &Arc<dyn ExecutionPlan>) -> usize {
    let schema = plan.schema();
    let widths = schema.fields().iter().map(|field| match field.data_type() {
        arrow::datatypes::DataType::Boolean => 1,
        other => other.primitive_width().unwrap_or(BYTES_PER_TEXT),
    });
    BYTES_PER_ENTRY + widths.sum::<usize>()
}
