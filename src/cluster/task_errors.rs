//! Brings a task's error to the client in the words that a local run would use. Ballista reports it
//! as debug text, from which only this crate's errors can be read back.

use std::fmt;
use std::sync::Arc;

use ballista_core::error::BallistaError;
use ballista_core::execution_plans::{ShuffleWriterExec, SortShuffleWriterExec};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PhysicalExpr, PlanProperties,
};
use futures::TryStreamExt;

use super::fetch::unfetched;
use crate::error::Error;

type Plan = Arc<dyn ExecutionPlan>;

pub fn remote_error(report: &str) -> Error {
    let mut text = report.to_owned();
    for _ in 0..4 {
        let Some((_, rest)) = text.split_once("ChaseError(") else {
            break;
        };
        match serde_json::Deserializer::from_str(rest)
            .into_iter::<String>()
            .next()
        {
            Some(Ok(message)) => return Error::new(message),
            _ => {
                text = text
                    .replace("\\\\", "\0")
                    .replace("\\\"", "\"")
                    .replace('\0', "\\")
            }
        }
    }
    // An executor that is being stopped removes its shuffle files from under Ballista's writer.
    if report.contains("No such file or directory") {
        return unfetched(&report.trim());
    }
    Error::new(format!("the job failed on the cluster: {}", report.trim()))
}

/// If `plan` is the top of a task, makes it fail with this crate's errors.
pub fn with_readable_errors(plan: Plan) -> Result<Plan> {
    if !plan.is::<ShuffleWriterExec>() && !plan.is::<SortShuffleWriterExec>() {
        return Ok(plan);
    }
    let input = Arc::new(ReadableErrorsExec(Arc::clone(plan.children()[0])));
    replace_children_if_necessary(plan, vec![input])
}

/// It has no metrics, because a task must report exactly those of the scheduler's plan.
#[derive(Debug)]
struct ReadableErrorsExec(Plan);

impl DisplayAs for ReadableErrorsExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for ReadableErrorsExec {
    fn name(&self) -> &str {
        Self::static_name()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.0.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.0]
    }

    fn with_new_children(self: Arc<Self>, mut inputs: Vec<Plan>) -> Result<Plan> {
        Ok(Arc::new(Self(inputs.remove(0))))
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let batches = self.0.execute(partition, context).map_err(readable)?;
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            batches.map_err(readable),
        )))
    }
}

fn readable(error: DataFusionError) -> DataFusionError {
    match error.find_root() {
        // Ballista runs a task again after these.
        DataFusionError::IoError(_) => error,
        DataFusionError::External(inner) if inner.is::<BallistaError>() => error,
        _ => DataFusionError::External(Box::new(Error::from(error))),
    }
}
