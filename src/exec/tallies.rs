//! Counts the rows of each shared id, for a limit on it. The rows of one id are in many units, and
//! bringing them together would take a shuffle; adding up numbers by handle does not.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use datafusion::execution::memory_pool::MemoryReservation;

use super::execution::Execution;
use crate::analysis::SharedId;
use crate::error::{Error, Result};
use crate::index::{Idx, each};
use crate::label::Handle;
use crate::rows::{AHEAD, prefetch};
use crate::threads;

const BATCH: usize = 1 << 13;

pub struct Tally {
    /// By its number in the scenario.
    pub limit: usize,
    class: SharedId,
    /// By handle.
    rows: Vec<AtomicU32>,
    _memory: MemoryReservation,
}

impl Tally {
    /// One for each limit that needs it. All handles are given out.
    pub fn all(execution: &Execution) -> Result<Vec<Self>> {
        let (analysis, mut all) = (&execution.analysis, Vec::new());
        for stage in &analysis.stages {
            for &(limit, relation) in &stage.limits {
                let Some(class) =
                    stage.counts_by_handle(&analysis.scenario.limits[limit], relation)
                else {
                    continue;
                };
                let (handles, memory) = (
                    execution.handles.counts()[class],
                    execution.reservation("limits"),
                );
                if !execution.reserve(&memory, handles * 4)? {
                    return Err(Error::unproven());
                }
                all.push(Self {
                    limit,
                    class,
                    rows: (0..handles).map(|_| AtomicU32::new(0)).collect(),
                    _memory: memory,
                });
            }
        }
        Ok(all)
    }

    pub fn add(&self, handles: &[Handle]) {
        for (at, handle) in handles.iter().enumerate() {
            (handles.get(at + AHEAD).iter()).for_each(|it| prefetch(&self.rows, it.index()));
            self.rows[handle.index()].fetch_add(1, Relaxed);
        }
    }

    /// Moves each count to the root of its handle, and fails if one is then too high. No unit may
    /// be under way.
    pub fn check(&self, execution: &Execution) -> Result<()> {
        let most = execution.analysis.scenario.limits[self.limit].most;
        let starts = (0..self.rows.len()).step_by(BATCH).collect();
        threads::for_each(execution.workers, starts, |start| {
            let handles = each(Handle::new(start)..Handle::new(self.rows.len().min(start + BATCH)));
            let counted =
                Vec::from_iter(handles.filter(|it| self.rows[it.index()].load(Relaxed) > 0));
            let roots = execution.shared(self.class).roots(counted.iter().copied());
            for (handle, root) in counted.into_iter().zip(roots) {
                let moved = match handle == root {
                    true => 0,
                    false => self.rows[handle.index()].swap(0, Relaxed),
                };
                if self.rows[root.index()]
                    .fetch_add(moved, Relaxed)
                    .saturating_add(moved)
                    > most
                {
                    return Err(Error::unproven());
                }
            }
            Ok(())
        })
    }
}
