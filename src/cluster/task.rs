//! `TaskExec`: runs the tasks of one step on the executors.
//!
//! A partition does not know its own number, so each is told what to do by a table in the plan.

use std::fmt;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, StringArray};
use arrow::datatypes::{DataType, Field, Schema};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan};
use futures::{StreamExt, TryStreamExt, stream};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::fetch::{Fetcher, JobOutput};
use crate::analysis::{Analysis, Description};
use crate::error::{Error, Result};
use crate::exec::Envelope;
use crate::exec::operator::{Base, operator_methods, partition_count};
use crate::output::Staging;
use crate::steps::{Dispatch, Grid, Order, Output, SCHEMA, Setup, Task};

type Plan = Arc<dyn ExecutionPlan>;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Duty {
    /// The table has each partition's task number, and a second input has its assignments.
    Dispatch(Arc<Dispatch>),
    /// The table has a list of orders for each partition.
    Orders(Arc<(Description, Option<Staging>)>),
}

/// A scan that has one of `values` in each partition.
pub fn table_of<T: Serialize>(values: impl Iterator<Item = T>) -> Result<Plan> {
    let schema = Arc::new(Schema::new(vec![Field::new("task", DataType::Utf8, false)]));
    let mut partitions = Vec::new();
    for value in values {
        let text = serde_json::to_string(&value)
            .map_err(|error| Error::new(format!("cannot encode a task: {error}")))?;
        let column: ArrayRef = Arc::new(StringArray::from(vec![text]));
        partitions.push(vec![RecordBatch::try_new(
            Arc::clone(&schema),
            vec![column],
        )?]);
    }
    Ok(MemorySourceConfig::try_new_exec(&partitions, schema, None)?)
}

async fn value_in<T: DeserializeOwned>(mut table: SendableRecordBatchStream) -> Result<T> {
    let row = table.try_next().await?;
    let text = (row.as_ref()).map_or("", |row| row.column(0).as_string::<i32>().value(0));
    serde_json::from_str(text).map_err(|error| Error::new(format!("cannot decode a task: {error}")))
}

#[derive(Debug)]
pub struct TaskExec {
    base: Base,
    pub grid: Grid,
    pub duty: Duty,
}

impl TaskExec {
    pub fn new(grid: Grid, duty: Duty, inputs: Vec<Plan>) -> Self {
        let (schema, partitions) = (Arc::clone(&SCHEMA), partition_count(&inputs[0]));
        let base = Base::new(inputs, schema, partitions, EmissionType::Incremental);
        Self { base, grid, duty }
    }

    fn with_inputs(&self, inputs: Vec<Plan>) -> Self {
        Self::new(self.grid, self.duty.clone(), inputs)
    }
}

impl DisplayAs for TaskExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for TaskExec {
    operator_methods!();

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> datafusion::error::Result<SendableRecordBatchStream> {
        let input = |index: usize| self.base.inputs[index].execute(partition, Arc::clone(&context));
        let (table, grid) = (input(0)?, self.grid);
        let sharers = partition_count(&self.base.inputs[0]);
        let output = match self.duty.clone() {
            Duty::Dispatch(how) => {
                let assignments = input(1)?;
                let output = async move {
                    let task = Task::idle(value_in(table).await?, grid, context, sharers);
                    Result::<_>::Ok(task.dispatch(how, assignments))
                };
                stream::once(output).boxed()
            }
            Duty::Orders(chase) => {
                stream::once(carry_out(chase, table, grid, context, sharers)).boxed()
            }
        };
        Ok(self.base.stream(output.try_flatten()))
    }
}

/// Runs a partition's orders, one after the other.
async fn carry_out(
    chase: Arc<(Description, Option<Staging>)>,
    table: SendableRecordBatchStream,
    grid: Grid,
    context: Arc<TaskContext>,
    sharers: usize,
) -> Result<Output> {
    let orders: Vec<Order<JobOutput>> = value_in(table).await?;
    let analysis = Analysis::new(chase.0.clone())?;
    let setup = Arc::new(Setup {
        envelope: Arc::new(Envelope::new(&analysis)),
        analysis: Arc::new(analysis),
        staging: chase.1.clone(),
    });
    let fetcher = Fetcher::new(context.session_config().get_extension());
    let output = stream::iter(orders).flat_map(move |order| {
        let inputs = order.inputs.into_iter().map(|it| fetcher.parcels(it));
        let task = Task::idle(order.number, grid, Arc::clone(&context), sharers);
        task.work(Arc::clone(&setup), order.work, inputs.collect())
    });
    Ok(output.boxed())
}
