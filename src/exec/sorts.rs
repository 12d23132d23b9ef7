//! Gives each sort of a plan a fixed share of the memory pool. Left alone, the first that merges its
//! spilled runs takes all that is free, and the other side of its join fails.

use std::fmt;
use std::sync::Arc;

use datafusion::common::resources_err;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{
    MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation, human_readable_size,
};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::sorts::sort::SortExec;

use super::operator::{partition_count, with_pool};

/// How DataFusion's names for a sort's buffer and for its merge begin.
const SORTER: &str = "ExternalSorter";

/// The context in which to execute `plan`, so that the sorts of `at_once` such plans take half of the
/// pool between them.
pub fn share_among_sorts(
    plan: &Arc<dyn ExecutionPlan>,
    at_once: usize,
    context: Arc<TaskContext>,
) -> Arc<TaskContext> {
    let (MemoryLimit::Finite(limit), sorts @ 1..) =
        (context.memory_pool().memory_limit(), count_sorts(plan))
    else {
        return context;
    };
    let pool = Arc::new(SortShares {
        pool: Arc::clone(context.memory_pool()),
        share: limit / 2 / at_once / sorts,
    });
    let mut config = context.session_config().clone();
    // A merge is sure of its share, so nothing need be set aside for it.
    config.options_mut().execution.sort_spill_reservation_bytes = 0;
    Arc::new(with_pool(&context, pool).with_session_config(config))
}

/// Each partition sorts on its own.
fn count_sorts(plan: &Arc<dyn ExecutionPlan>) -> usize {
    let (mut count, mut waiting) = (0, vec![plan]);
    while let Some(plan) = waiting.pop() {
        if plan.is::<SortExec>() {
            count += partition_count(plan);
        }
        waiting.extend(plan.children());
    }
    count
}

#[derive(Debug)]
struct SortShares {
    pool: Arc<dyn MemoryPool>,
    share: usize,
}

impl fmt::Display for SortShares {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.pool.fmt(f)
    }
}

impl MemoryPool for SortShares {
    fn try_grow(&self, reservation: &MemoryReservation, additional: usize) -> Result<()> {
        let (name, held) = (reservation.consumer().name(), reservation.size());
        if !name.starts_with(SORTER) {
            return self.pool.try_grow(reservation, additional);
        }
        if held + additional <= self.share {
            // Those that filled the pool meanwhile spill when they next ask.
            self.pool.grow(reservation, additional);
            return Ok(());
        }
        if held == 0 {
            // Spilling cannot make one batch smaller.
            return self.pool.try_grow(reservation, additional);
        }
        let share = human_readable_size(self.share);
        resources_err!("{name} needs more than its {share} of the memory pool")
    }

    fn name(&self) -> &str {
        self.pool.name()
    }

    fn register(&self, consumer: &MemoryConsumer) {
        self.pool.register(consumer);
    }

    fn unregister(&self, consumer: &MemoryConsumer) {
        self.pool.unregister(consumer);
    }

    fn grow(&self, reservation: &MemoryReservation, additional: usize) {
        self.pool.grow(reservation, additional);
    }

    fn shrink(&self, reservation: &MemoryReservation, shrink: usize) {
        self.pool.shrink(reservation, shrink);
    }

    fn reserved(&self) -> usize {
        self.pool.reserved()
    }

    fn memory_limit(&self) -> MemoryLimit {
        self.pool.memory_limit()
    }
}
