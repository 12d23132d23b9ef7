//! The buckets, memory and threads of a search for redundant blocks.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::execution::SessionState;
use datafusion::execution::memory_pool::{MemoryReservation, human_readable_size};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, SpillMetrics};
use futures::TryStreamExt;

use super::members::Members;
use super::reservation;
use crate::error::{Error, ErrorKind, Result};
use crate::output::{Draft, streams};
use crate::rows::Chunk;
use crate::shuffle::{CHUNK_ROWS, Lane, Pages, Sorted, Store};

pub struct Workspace {
    state: SessionState,
    pub store: Store,
    pub threads: usize,
    chunk_rows: usize,
    memory: MemoryReservation,
}

impl Workspace {
    pub fn new(draft: &Draft) -> Arc<Self> {
        let (state, limit) = (draft.state().clone(), draft.memory_limit());
        let metrics = SpillMetrics::new(&ExecutionPlanMetricsSet::new(), 0);
        let pages = Pages::new(Arc::clone(&state.runtime_env().disk_manager), metrics);
        let threads = state.config().target_partitions().max(1);
        Arc::new(Self {
            store: Store::new(&state.task_ctx(), limit / 4, Arc::new(pages)),
            threads,
            chunk_rows: (limit / threads / 2048).clamp(1024, CHUNK_ROWS),
            memory: reservation(draft),
            state,
        })
    }

    /// Memory for what cannot spill.
    pub fn reserve(&self, bytes: usize) -> Result<MemoryReservation> {
        let memory = self.memory.new_empty();
        if memory.try_grow(bytes).is_ok() {
            return Ok(memory);
        }
        self.store.spill_all()?;
        memory.try_grow(bytes).map(|()| memory).map_err(|_| {
            let size = human_readable_size(bytes);
            Error::new(format!(
                "the search for the core takes {size} or more, which the memory limit does not leave"
            ))
            .with_kind(ErrorKind::OutOfMemory)
            .hint("raise --memory-limit; rows that share invented values, and the rows that they could become, are searched in memory")
        })
    }

    /// Reads `members` on all threads. `sort` is given the number of a batch's first row, the batch,
    /// and a sorter for each of `lanes`.
    pub async fn scan<const N: usize>(
        self: &Arc<Self>,
        members: &Arc<Members>,
        lanes: [Lane; N],
        sort: impl Fn(u32, &RecordBatch, &mut [Sorter; N]) -> Result<()> + Clone + Send + Sync + 'static,
    ) -> Result<()> {
        let work = |mut batches: streams::Numbered| {
            let (own, members, sort) = (Arc::clone(self), Arc::clone(members), sort.clone());
            async move {
                let mut sorters = lanes.map(Sorter::new);
                while let Some((first, batch)) = batches.try_next().await? {
                    let first = members.numbers.start + first as u32;
                    sort(first, &batch, &mut sorters)?;
                    (sorters.iter_mut()).try_for_each(|it| it.flush(&own.store, own.chunk_rows))?;
                }
                (sorters.iter_mut()).try_for_each(|it| it.flush(&own.store, 1))
            }
        };
        let all = streams::read_numbered(&self.state, &*members.provider).await?;
        let work = Vec::from_iter(all.into_iter().map(work));
        streams::in_parallel(work).await.map(drop)
    }
}

/// Gathers rows until there are enough to be worth sorting by bucket.
pub struct Sorter {
    lane: Lane,
    rows: Chunk,
    hashes: Vec<u64>,
}

impl Sorter {
    fn new(lane: Lane) -> Self {
        Self {
            lane,
            rows: Chunk::default(),
            hashes: Vec::new(),
        }
    }

    pub fn push(&mut self, rows: &Chunk, hashes: impl Iterator<Item = u64>) {
        self.rows.extend(rows, 0..rows.rows());
        self.hashes.extend(hashes);
    }

    fn flush(&mut self, store: &Store, least: usize) -> Result<()> {
        if self.hashes.len() < least {
            return Ok(());
        }
        let sorted = Sorted::by_hash(&self.rows, self.hashes.drain(..));
        self.rows.clear();
        (sorted.into_iter()).try_for_each(|it| store.push(self.lane, it))
    }
}
