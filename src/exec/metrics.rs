//! What `EXPLAIN ANALYZE` shows for `SaturationChaseExec`.

use datafusion::physical_plan::metrics::{
    Count, ExecutionPlanMetricsSet, Gauge, MetricBuilder, SpillMetrics, Time,
};

use crate::model::Strategy;

pub struct Metrics {
    pub assignments: Count,
    pub merges: Count,
    /// Unknowns that went from stage to stage.
    pub handles: Count,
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
            handles: builder().counter("handles", partition),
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
