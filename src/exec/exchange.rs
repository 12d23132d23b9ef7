//! `ExchangeExec`: reads the assignments of all mappings into the buckets of one execution of the
//! `SaturationChaseExec` above it.
//!
//! No batch passes between the two. The buckets are shared in memory, so that any partition can take
//! the next, and they spill on their own. The operator's stream ends when all are filled.

use std::collections::VecDeque;
use std::fmt;
use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion::common::runtime::JoinSet;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::metrics::BaselineMetrics;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::execution::Execution;
use super::operator::{Base, operator_methods, partition_count};
use crate::error::{Error, Result};
use crate::rows::BUCKETS;
use crate::shuffle::Dispatcher;

/// The executions that wait for their buckets to be filled. An optimiser may put other operators
/// between the chase and its exchange, so the two cannot rely on seeing each other.
#[derive(Clone, Default)]
pub struct Orders(Arc<Mutex<VecDeque<Arc<Execution>>>>);

impl Orders {
    pub(super) fn place(&self, execution: Arc<Execution>) {
        self.0.lock().push_back(execution);
    }
}

impl fmt::Debug for Orders {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Orders")
    }
}

#[derive(Debug)]
pub struct ExchangeExec {
    base: Base,
    pub(super) orders: Orders,
}

impl ExchangeExec {
    /// There is one input for each mapping.
    pub fn new(inputs: Vec<Arc<dyn ExecutionPlan>>) -> Self {
        Self {
            base: Base::new(inputs, Arc::new(Schema::empty()), 1, EmissionType::Final),
            orders: Orders::default(),
        }
    }

    fn with_inputs(&self, inputs: Vec<Arc<dyn ExecutionPlan>>) -> Self {
        Self {
            orders: self.orders.clone(),
            ..Self::new(inputs)
        }
    }
}

impl DisplayAs for ExchangeExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write!(
            f,
            "ExchangeExec: partitioning=by link key, buckets={BUCKETS}"
        )
    }
}

impl ExecutionPlan for ExchangeExec {
    operator_methods!();

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; self.base.inputs.len()]
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> datafusion::error::Result<SendableRecordBatchStream> {
        let order = self.orders.0.lock().pop_front();
        let execution = order
            .ok_or_else(|| Error::new("an ExchangeExec only runs for its SaturationChaseExec"))?;
        let (inputs, metrics) = (
            self.base.inputs.clone(),
            BaselineMetrics::new(&self.base.metrics, partition),
        );
        let fill = async move {
            let mut tasks = JoinSet::new();
            for (mapping, input) in inputs.iter().enumerate() {
                // The partitions of a join wait for each other, so those of one input start together.
                for partition in 0..partition_count(input) {
                    let stream = input.execute(partition, Arc::clone(&context))?;
                    tasks.spawn(read(
                        Arc::clone(&execution),
                        mapping,
                        stream,
                        metrics.clone(),
                    ));
                }
                join(&mut tasks, execution.workers - 1).await?;
            }
            join(&mut tasks, 0).await
        };
        let errors = stream::once(fill).filter_map(|done| async { done.err().map(Err) });
        Ok(self.base.stream(errors))
    }
}

async fn read(
    execution: Arc<Execution>,
    mapping: usize,
    mut assignments: SendableRecordBatchStream,
    metrics: BaselineMetrics,
) -> Result<()> {
    let (layout, handles) = (
        &execution.analysis.layouts[mapping],
        Arc::clone(&execution.handles),
    );
    let mut dispatcher = Dispatcher::new(layout, handles, execution.worker_budget());
    let reservation = execution.reservation("staging");
    while let Some(batch) = assignments.try_next().await? {
        let _timer = metrics.elapsed_compute().timer();
        execution.progress.add_read(batch.num_rows());
        execution.metrics.assignments.add(batch.num_rows());
        metrics.record_output(batch.num_rows());
        if batch.num_rows() > 0 {
            (dispatcher.push(batch.columns())?.into_iter())
                .try_for_each(|it| execution.keep(it))?;
            reservation.resize(dispatcher.memory());
        }
    }
    let _timer = metrics.elapsed_compute().timer();
    dispatcher.finish().try_for_each(|it| execution.keep(it))
}

/// Waits until at most `leaving` tasks are left.
async fn join(tasks: &mut JoinSet<Result<()>>, leaving: usize) -> Result<()> {
    while tasks.len() > leaving
        && let Some(joined) = tasks.join_next().await
    {
        joined.map_err(|error| Error::new(format!("a worker of the chase failed: {error}")))??;
    }
    Ok(())
}
