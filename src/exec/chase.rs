//! `SaturationChaseExec`: sorts assignments into unions of Saturation Sets, and chases those.

use std::fmt;
use std::sync::Arc;

use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan};
use futures::{TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use tokio::sync::OnceCell;

use super::envelope::Envelope;
use super::gather::Gather;
use super::operator::{Base, memory_limit, operator_methods};
use super::queue::Queue;
use super::run::{Metrics, Run};
use crate::analysis::Analysis;
use crate::error::Result;

/// How assignments reach the partition that chases them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Exchange {
    /// There is one input per mapping. This many partitions share their buckets, and each takes
    /// the next when it is free.
    Shared(usize),
    /// There is one input, of packed assignments that a shuffle has partitioned by bucket.
    #[cfg(feature = "cluster")]
    Shuffled,
}

pub struct SaturationChaseExec {
    base: Base,
    pub analysis: Arc<Analysis>,
    pub envelope: Arc<Envelope>,
    pub exchange: Exchange,
    shared: Arc<OnceCell<Result<Arc<Queue>>>>,
}

impl SaturationChaseExec {
    pub fn new(
        analysis: Arc<Analysis>,
        envelope: Arc<Envelope>,
        exchange: Exchange,
        inputs: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Self {
        let partitions = match exchange {
            Exchange::Shared(partitions) => partitions,
            #[cfg(feature = "cluster")]
            Exchange::Shuffled => super::operator::partition_count(&inputs[0]),
        };
        let base = Base::new(
            inputs,
            Arc::clone(&envelope.schema),
            partitions,
            EmissionType::Final,
        );
        Self {
            base,
            analysis,
            envelope,
            exchange,
            shared: Arc::default(),
        }
    }

    fn with_inputs(&self, inputs: Vec<Arc<dyn ExecutionPlan>>) -> Self {
        Self::new(
            Arc::clone(&self.analysis),
            Arc::clone(&self.envelope),
            self.exchange,
            inputs,
        )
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
        let (components, partitions) = (
            self.analysis.components.len(),
            self.base.properties.partitioning.partition_count(),
        );
        write!(
            f,
            "SaturationChaseExec: strategy={strategy}, components={components}, partitions={partitions}"
        )
    }
}

impl ExecutionPlan for SaturationChaseExec {
    operator_methods!();

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; self.base.inputs.len()]
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> datafusion::error::Result<SendableRecordBatchStream> {
        let (analysis, envelope) = (Arc::clone(&self.analysis), Arc::clone(&self.envelope));
        let (inputs, metrics, exchange) = (
            self.base.inputs.clone(),
            self.base.metrics.clone(),
            self.exchange,
        );
        let (workers, sharers, queue) = match exchange {
            Exchange::Shared(partitions) => (partitions, 1, Arc::clone(&self.shared)),
            #[cfg(feature = "cluster")]
            Exchange::Shuffled => (
                1,
                self.base.properties.partitioning.partition_count(),
                Arc::default(),
            ),
        };
        let prepare = move || async move {
            let gather = Gather::new(Run {
                metrics: Metrics::new(&metrics, partition, analysis.options().strategy),
                progress: context.session_config().get_extension().unwrap_or_default(),
                memory: memory_limit(&context) / sharers,
                analysis,
                envelope,
                context,
                workers,
            });
            match exchange {
                Exchange::Shared(_) => gather.read_mappings(inputs).await?,
                #[cfg(feature = "cluster")]
                Exchange::Shuffled => gather.read_shuffled(&inputs[0], partition).await?,
            }
            gather.into_queue()
        };
        let ready = async move { queue.get_or_init(prepare).await.clone().map(Queue::work) };
        Ok(self.base.stream(stream::once(ready).try_flatten()))
    }
}
