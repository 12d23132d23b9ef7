//! The first half of `SaturationChaseExec`: reads all assignments and gives each its bucket.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use datafusion::common::runtime::JoinSet;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::memory_pool::human_readable_size;
use datafusion::physical_plan::ExecutionPlan;
use futures::TryStreamExt;
use parking_lot::Mutex;

use super::operator::partition_count;
use super::queue::Queue;
use super::run::Run;
use crate::analysis::Routing;
use crate::error::{Error, ErrorKind, Result};
use crate::shuffle::{
    BlockId, Lane, Packed, Packer, Piece, Sets, Sorted, Store, join_linked, mix, sort_links,
};

pub struct Gather {
    run: Arc<Run>,
    store: Store,
    /// For each component, how many assignments wait for their sets to be found.
    unrouted: Vec<AtomicUsize>,
}

impl Gather {
    pub fn new(run: Run) -> Arc<Self> {
        // While one worker spills this much, the others may gather as much again.
        let store = Store::new(&run.context, run.memory / 5 * 2, run.metrics.spill.clone());
        let unrouted = run
            .analysis
            .components
            .iter()
            .map(|_| AtomicUsize::new(0))
            .collect();
        Arc::new(Self {
            run: Arc::new(run),
            store,
            unrouted,
        })
    }

    pub fn into_queue(self: Arc<Self>) -> Result<Arc<Queue>> {
        Queue::new(Arc::clone(&self.run), &self.store)
    }

    pub async fn read_mappings(
        self: &Arc<Self>,
        inputs: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<()> {
        let mut tasks = JoinSet::new();
        for (mapping, input) in inputs.iter().enumerate() {
            // The partitions of a join wait for each other, so those of one input start together.
            for partition in 0..partition_count(input) {
                let stream = input.execute(partition, Arc::clone(&self.run.context))?;
                tasks.spawn(Arc::clone(self).read(mapping, stream));
            }
            join(&mut tasks, self.run.workers - 1).await?;
        }
        join(&mut tasks, 0).await?;
        for (number, component) in self.run.analysis.components.iter().enumerate() {
            if component.routing == Routing::BySet {
                self.route_by_set(number).await?;
            }
        }
        Ok(())
    }

    #[cfg(feature = "cluster")]
    pub async fn read_shuffled(
        &self,
        input: &Arc<dyn ExecutionPlan>,
        partition: usize,
    ) -> Result<()> {
        let metrics = &self.run.metrics;
        let mut parcels = input.execute(partition, Arc::clone(&self.run.context))?;
        while let Some(batch) = parcels.try_next().await? {
            metrics.timed(&metrics.shuffle_time, || {
                crate::shuffle::parcel::decode(&batch)?
                    .into_iter()
                    .try_for_each(|(id, packed)| {
                        metrics.assignments.add(packed.rows());
                        self.keep(id, packed)
                    })
            })?;
        }
        Ok(())
    }

    async fn read(
        self: Arc<Self>,
        mapping: usize,
        mut assignments: SendableRecordBatchStream,
    ) -> Result<()> {
        let Run {
            analysis,
            metrics,
            progress,
            memory,
            workers,
            ..
        } = &*self.run;
        let mut packer = Packer::new(&analysis.layouts[mapping].routes, memory / 8 / workers);
        let reservation = self.run.reservation("staging");
        let keep = |packed: Vec<(BlockId, Packed)>| {
            packed
                .into_iter()
                .try_for_each(|(id, packed)| self.keep(id, packed))
        };
        while let Some(batch) = assignments.try_next().await? {
            progress.add_read(batch.num_rows());
            metrics.assignments.add(batch.num_rows());
            metrics.timed(&metrics.shuffle_time, || keep(packer.push(&batch)?))?;
            reservation.resize(packer.memory());
        }
        metrics.timed(&metrics.shuffle_time, || keep(packer.finish()))
    }

    fn keep(&self, id: BlockId, packed: Packed) -> Result<()> {
        let chunk = match packed {
            Packed::Routed(sorted) => return self.store.push(Lane::Routed(id), sorted),
            Packed::Unrouted(chunk) => chunk,
        };
        let first = self.unrouted[id.0].fetch_add(chunk.rows(), Relaxed);
        if u32::try_from(first + chunk.rows()).is_err() {
            return Err(Error::new(
                "tables with several link keys can have at most 4 billion assignments on one machine",
            ));
        }
        for links in sort_links(self.run.analysis.route(id), &chunk, first as u32) {
            self.store.push(Lane::Links(id.0), links)?;
        }
        self.store
            .push(Lane::Unrouted(id), Sorted::whole(chunk, first as u32))
    }

    /// Finds the connected components of the link keys, and gives each its bucket. The assignments'
    /// values take no part in the search.
    async fn route_by_set(self: &Arc<Self>, component: usize) -> Result<()> {
        let count = self.unrouted[component].load(Relaxed);
        let reservation = self.run.reservation("sets");
        if reservation.try_grow(count * 4).is_err() {
            self.store.spill_all()?;
            reservation.try_grow(count * 4).map_err(|_| {
                let size = human_readable_size(count * 4);
                Error::new(format!("finding the Saturation Sets of {count} assignments takes {size}, which the memory limit does not leave"))
                    .with_kind(ErrorKind::OutOfMemory)
                    .hint("raise --memory-limit")
            })?;
        }
        let sets = Arc::new(Sets::new(count as u32));
        let mut buckets: Vec<Vec<Piece>> = Vec::new();
        for piece in self.store.take(Lane::Links(component)) {
            match buckets
                .last_mut()
                .filter(|bucket| bucket[0].bucket == piece.bucket)
            {
                Some(bucket) => bucket.push(piece),
                None => buckets.push(vec![piece]),
            }
        }
        let shared = Arc::clone(&sets);
        self.in_parallel(buckets, move |_, pieces| join_linked(&shared, &pieces))
            .await?;
        let blocks = 0..self.run.analysis.components[component].blocks.len();
        let waiting = blocks.flat_map(|block| {
            self.store
                .take(Lane::Unrouted((component, block)))
                .into_iter()
                .map(move |piece| (block, piece))
        });
        let mut waiting: Vec<(usize, Piece)> = waiting.collect();
        // Those in memory are taken first, which frees it.
        waiting.sort_by_key(|(_, piece)| !piece.is_spilled());
        self.in_parallel(waiting, move |gather, (block, piece)| {
            let roots = sets.roots(piece.bucket..piece.bucket + piece.rows() as u32);
            let mut decoded = Vec::new();
            let (chunk, _) = Piece::read(std::slice::from_ref(&piece), &mut decoded)?.remove(0);
            let sorted = Sorted::by_hash(chunk, roots.into_iter().map(|root| mix(root.into())));
            drop((piece, decoded));
            (sorted.into_iter())
                .try_for_each(|sorted| gather.store.push(Lane::Routed((component, block)), sorted))
        })
        .await
    }

    /// Works through `items`, from the last, on all workers.
    async fn in_parallel<T: Send + 'static>(
        self: &Arc<Self>,
        items: Vec<T>,
        work: impl Fn(&Self, T) -> Result<()> + Send + Sync + 'static,
    ) -> Result<()> {
        let mut tasks = JoinSet::new();
        let workers = self.run.workers.min(items.len());
        let shared = Arc::new((Mutex::new(items), work));
        for _ in 0..workers {
            let (gather, shared) = (Arc::clone(self), Arc::clone(&shared));
            tasks.spawn(async move {
                let ((items, work), metrics) = (&*shared, &gather.run.metrics);
                let next = || items.lock().pop();
                while let Some(item) = next() {
                    metrics.timed(&metrics.shuffle_time, || work(&gather, item))?;
                    tokio::task::yield_now().await;
                }
                Ok(())
            });
        }
        join(&mut tasks, 0).await
    }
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
