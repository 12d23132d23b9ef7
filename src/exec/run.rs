//! What both halves of one execution of `SaturationChaseExec` need.

use std::sync::Arc;

use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::physical_plan::metrics::{
    Count, ExecutionPlanMetricsSet, Gauge, MetricBuilder, SpillMetrics, Time,
};

use super::envelope::Envelope;
use crate::analysis::Analysis;
use crate::model::Strategy;
use crate::progress::Progress;

pub struct Run {
    pub analysis: Arc<Analysis>,
    pub envelope: Arc<Envelope>,
    pub context: Arc<TaskContext>,
    pub progress: Arc<Progress>,
    pub metrics: Metrics,
    /// The partitions that work on this run, and the bytes they may use together.
    pub workers: usize,
    pub memory: usize,
}

impl Run {
    pub fn reservation(&self, purpose: &str) -> MemoryReservation {
        MemoryConsumer::new(format!("SaturationChaseExec[{purpose}]"))
            .register(self.context.memory_pool())
    }
}

pub struct Metrics {
    pub assignments: Count,
    pub merges: Count,
    pub units: Count,
    pub facts: Count,
    /// The sets and the largest of them, if the strategy finds them one by one.
    pub sets: Option<(Count, Gauge)>,
    pub tgd_firings: Count,
    pub elapsed: Time,
    pub shuffle_time: Time,
    pub chase_time: Time,
    pub spill: SpillMetrics,
}

impl Metrics {
    pub fn new(set: &ExecutionPlanMetricsSet, partition: usize, strategy: Strategy) -> Self {
        let builder = || MetricBuilder::new(set);
        Self {
            assignments: builder().counter("assignments", partition),
            merges: builder().counter("merges", partition),
            units: builder().counter("work_units", partition),
            facts: builder().output_rows(partition),
            sets: (strategy == Strategy::Interleaved).then(|| {
                (
                    builder().counter("sets", partition),
                    builder().gauge("largest_set", partition),
                )
            }),
            tgd_firings: builder().counter("target_tgd_firings", partition),
            elapsed: builder().elapsed_compute(partition),
            shuffle_time: builder().subset_time("shuffle_time", partition),
            chase_time: builder().subset_time("chase_time", partition),
            spill: SpillMetrics::new(set, partition),
        }
    }

    /// Runs `work`, and counts its time in `part` and in the total.
    pub fn timed<T>(&self, part: &Time, work: impl FnOnce() -> T) -> T {
        let _timers = (self.elapsed.timer(), part.timer());
        work()
    }
}
