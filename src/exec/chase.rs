//! `SaturationChaseExec`: chases the buckets that its input fills, stage by stage.

use std::fmt;
use std::sync::Arc;

use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::{EmissionType, reset_plan_states};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan};
use futures::{TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::envelope::Envelope;
use super::exchange::{ExchangeExec, Orders};
use super::execution::Execution;
use super::metrics::Metrics;
use super::operator::{Base, memory_limit, operator_methods, partition_count};
use super::waves::Waves;
use crate::analysis::Analysis;
use crate::error::Result;

pub struct SaturationChaseExec {
    base: Base,
    pub analysis: Arc<Analysis>,
    pub envelope: Arc<Envelope>,
    /// For the [`ExchangeExec`] below. All partitions share its buckets.
    orders: Orders,
    current: Mutex<Current>,
}

type SharedWaves = Arc<OnceCell<Result<Arc<Waves>>>>;

/// The execution that partitions join as they start. One that starts again begins the next.
#[derive(Default)]
struct Current {
    waves: SharedWaves,
    started: Vec<usize>,
    is_repeat: bool,
}

impl SaturationChaseExec {
    /// The chase of these mappings' assignments, with the exchange between.
    pub fn of_mappings(
        analysis: Arc<Analysis>,
        envelope: Arc<Envelope>,
        partitions: usize,
        mappings: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Self {
        let exchange = ExchangeExec::new(mappings);
        let orders = exchange.orders.clone();
        Self::new(
            analysis,
            envelope,
            orders,
            partitions,
            vec![Arc::new(exchange)],
        )
    }

    fn new(
        analysis: Arc<Analysis>,
        envelope: Arc<Envelope>,
        orders: Orders,
        partitions: usize,
        inputs: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Self {
        Self {
            base: Base::new(
                inputs,
                Arc::clone(&envelope.schema),
                partitions,
                EmissionType::Final,
            ),
            analysis,
            envelope,
            orders,
            current: Mutex::default(),
        }
    }

    fn with_inputs(&self, inputs: Vec<Arc<dyn ExecutionPlan>>) -> Self {
        let (analysis, envelope) = (Arc::clone(&self.analysis), Arc::clone(&self.envelope));
        Self::new(
            analysis,
            envelope,
            self.orders.clone(),
            self.partitions(),
            inputs,
        )
    }

    pub fn partitions(&self) -> usize {
        self.base.properties.partitioning.partition_count()
    }

    /// The waves that a partition works on, and whether the input has run before.
    fn join(&self, partition: usize) -> (SharedWaves, bool) {
        let mut current = self.current.lock();
        if current.started.contains(&partition) {
            *current = Current {
                is_repeat: true,
                ..Current::default()
            };
        }
        current.started.push(partition);
        let joined = (Arc::clone(&current.waves), current.is_repeat);
        // The plan may outlive the execution, and must not keep its memory.
        if current.started.len() == self.partitions() {
            current.waves = SharedWaves::default();
        }
        joined
    }
}

impl fmt::Debug for SaturationChaseExec {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}

impl DisplayAs for SaturationChaseExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let strategy = format!("{:?}", self.analysis.options().strategy).to_lowercase();
        let (stages, partitions) = (self.analysis.stages.len(), self.partitions());
        write!(
            f,
            "SaturationChaseExec: strategy={strategy}, stages={stages}, partitions={partitions}"
        )
    }
}

impl ExecutionPlan for SaturationChaseExec {
    operator_methods!();

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> datafusion::error::Result<SendableRecordBatchStream> {
        let (analysis, envelope) = (Arc::clone(&self.analysis), Arc::clone(&self.envelope));
        let (child, orders, metrics) = (
            Arc::clone(&self.base.inputs[0]),
            self.orders.clone(),
            self.base.metrics.clone(),
        );
        let memory = memory_limit(&context);
        let (workers, (waves, is_repeat)) = (self.partitions(), self.join(partition));
        let fill = move || async move {
            let metrics = Metrics::new(&metrics, partition, analysis.options().strategy);
            let execution = Arc::new(Execution::new(
                analysis,
                Arc::clone(&context),
                metrics,
                workers,
                memory,
            ));
            let child = if is_repeat {
                reset_plan_states(child)?
            } else {
                child
            };
            orders.place(Arc::clone(&execution));
            for partition in 0..partition_count(&child) {
                let mut filling = child.execute(partition, Arc::clone(&context))?;
                while filling.try_next().await?.is_some() {}
            }
            Waves::new(execution, envelope)
        };
        let ready = async move { waves.get_or_init(fill).await.clone().map(Waves::work) };
        Ok(self.base.stream(stream::once(ready).try_flatten()))
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::{ArrayRef, RecordBatch, StringArray, new_null_array};
    use datafusion::datasource::memory::MemorySourceConfig;
    use datafusion::physical_plan::collect;

    use super::*;
    use crate::analysis::testing::Sketch;
    use crate::model::LABEL_TYPE;
    use crate::report::Report;

    #[tokio::test]
    async fn a_plan_gives_its_rows_each_time_it_is_executed() {
        let analysis = Arc::new(Sketch::new("t(k)").keys("t(k)").mapping("t(k)").analysis());
        let keys = Arc::new(StringArray::from(vec!["a", "b", "a"])) as ArrayRef;
        let columns = [("k", keys), ("firing", new_null_array(&LABEL_TYPE, 3))];
        let batch = RecordBatch::try_from_iter(columns).unwrap();
        let input = MemorySourceConfig::try_new_exec(&[vec![batch.clone()]], batch.schema(), None);
        let envelope = Arc::new(Envelope::new(&analysis));
        let plan = SaturationChaseExec::of_mappings(analysis, envelope, 3, vec![input.unwrap()]);
        let plan: Arc<dyn ExecutionPlan> = Arc::new(plan);
        for _ in 0..2 {
            let (mut report, mut rows) = (Report::default(), 0);
            for batch in collect(Arc::clone(&plan), Arc::default()).await.unwrap() {
                let tables = Envelope::open(&batch, &mut report).unwrap();
                rows += tables
                    .iter()
                    .map(|(_, rows)| rows.num_rows())
                    .sum::<usize>();
            }
            assert_eq!((rows, report.tables[&0].rows), (2, 2));
        }
    }
}
