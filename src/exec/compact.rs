//! `CompactExec`: copies strings out of the Parquet pages that they point into. An operator that
//! keeps batches is charged whole pages for each, and so spills ten times too early or cannot start.

use std::fmt;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan};
use futures::StreamExt;

use super::operator::{Base, operator_methods};
use crate::error::Result;

/// Compacts what the sorts and hash joins of a finished plan keep, if the options put memory before speed.
pub fn compact_kept_batches(
    plan: Arc<dyn ExecutionPlan>,
    options: &ConfigOptions,
) -> Result<Arc<dyn ExecutionPlan>> {
    if options.optimizer.prefer_hash_join {
        return Ok(plan);
    }
    let is_view =
        |data_type: &DataType| matches!(data_type, DataType::Utf8View | DataType::BinaryView);
    let compacted = plan.transform_up(|plan| {
        let keeps_batches = plan.is::<SortExec>() || plan.is::<HashJoinExec>();
        let mut inputs: Vec<_> = plan.children().into_iter().cloned().collect();
        if !keeps_batches
            || !inputs[0]
                .schema()
                .fields()
                .iter()
                .any(|field| is_view(field.data_type()))
        {
            return Ok(Transformed::no(plan));
        }
        inputs[0] = Arc::new(CompactExec::new(vec![Arc::clone(&inputs[0])]));
        replace_children_if_necessary(plan, inputs).map(Transformed::yes)
    });
    Ok(compacted?.data)
}

#[derive(Debug)]
struct CompactExec {
    base: Base,
}

impl CompactExec {
    fn new(inputs: Vec<Arc<dyn ExecutionPlan>>) -> Self {
        let base = Base {
            properties: Arc::clone(inputs[0].properties()),
            inputs,
            metrics: Default::default(),
        };
        Self { base }
    }

    fn with_inputs(&self, inputs: Vec<Arc<dyn ExecutionPlan>>) -> Self {
        Self::new(inputs)
    }
}

impl DisplayAs for CompactExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for CompactExec {
    operator_methods!();

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> datafusion::error::Result<SendableRecordBatchStream> {
        let input = self.base.inputs[0].execute(partition, context)?;
        Ok(self.base.stream(input.map(|batch| {
            let (schema, columns, _) = batch?.into_parts();
            Ok(RecordBatch::try_new(
                schema,
                columns.into_iter().map(compact).collect(),
            )?)
        })))
    }
}

fn compact(array: ArrayRef) -> ArrayRef {
    match array.data_type() {
        DataType::Utf8View => Arc::new(array.as_string_view().gc()),
        DataType::BinaryView => Arc::new(array.as_binary_view().gc()),
        _ => array,
    }
}
