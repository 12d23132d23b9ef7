//! Runs tasks on this machine, with their parcels in spill files.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arrow::array::{AsArray, RecordBatch};
use arrow::buffer::Buffer;
use arrow::datatypes::UInt32Type;
use async_trait::async_trait;
use datafusion::common::runtime::JoinSet;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{GreedyMemoryPool, MemoryConsumer};
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, SpillMetrics};
use futures::{StreamExt, TryStreamExt, stream};

use super::grid::Grid;
use super::inbox::Parcels;
use super::outbox::parcels_in;
use super::runner::{Body, Done, Order, Runner, Sent};
use super::task::{Output, Receipt, Setup, Task};
use crate::error::{Error, Result};
use crate::exec::operator::{memory_limit, partition_count, with_pool};
use crate::shuffle::{Page, Pages};

/// A second task is only started if each can have this much.
const LEAST_MEMORY: usize = 32 << 20;

pub struct Local {
    setup: Arc<Setup>,
    context: Arc<TaskContext>,
    /// How many tasks run at once, and the memory of each.
    workers: usize,
    memory: usize,
    has_dispatched: AtomicBool,
}

/// A page for each parcel.
type Place = Arc<Vec<Page>>;

impl Local {
    pub fn new(setup: Arc<Setup>, context: Arc<TaskContext>) -> Self {
        // A result that is not written may take the rest.
        let free = memory_limit(&context).saturating_sub(context.memory_pool().reserved()) / 4 * 3;
        let partitions = context.session_config().target_partitions().max(1);
        let workers = (free / LEAST_MEMORY).clamp(1, partitions);
        Self {
            setup,
            context,
            workers,
            memory: free / workers,
            has_dispatched: AtomicBool::new(false),
        }
    }

    /// Each step has files of its own, which are gone when its parcels have been read.
    fn pages(&self) -> Arc<Pages> {
        let disk = Arc::clone(&self.context.runtime_env().disk_manager);
        let metrics = SpillMetrics::new(&ExecutionPlanMetricsSet::new(), 0);
        Arc::new(Pages::new(disk, metrics))
    }
}

#[async_trait]
impl Runner for Local {
    type Place = Place;

    async fn dispatch(&self, grid: Grid, bodies: Vec<Body>) -> Result<Done<Place>> {
        let (pages, is_repeat) = (self.pages(), self.has_dispatched.swap(true, Relaxed));
        let mut tasks = Tasks::default();
        for body in bodies {
            let plan = match is_repeat {
                true => reset_plan_states(body.plan)?,
                false => body.plan,
            };
            // The partitions of a join wait for each other, so those of one body start together.
            let partitions = partition_count(&plan);
            for (number, partition) in (body.first..).zip(0..partitions) {
                let assignments = plan.execute(partition, Arc::clone(&self.context))?;
                let task = Task::idle(number, grid, Arc::clone(&self.context), partitions);
                let output = task.dispatch(Arc::clone(&body.dispatch), assignments);
                tasks.running.spawn(keep(output, Arc::clone(&pages)));
            }
            tasks.wait(0).await?;
        }
        Ok(tasks.done.into_iter().collect())
    }

    async fn run(&self, grid: Grid, orders: Vec<Order<Place>>) -> Result<Done<Place>> {
        let (pages, mut tasks) = (self.pages(), Tasks::default());
        // Each task has a pool of its own, which is set aside in the session's if that has a limit.
        let reservation = MemoryConsumer::new("StepsExec").register(self.context.memory_pool());
        if memory_limit(&self.context) < usize::MAX / 1024 {
            reservation.grow(self.workers * self.memory);
        }
        for order in orders {
            let context = with_pool(&self.context, Arc::new(GreedyMemoryPool::new(self.memory)));
            let inputs = order.inputs.into_iter().map(|it| self.read(it)).collect();
            let task = Task::idle(order.number, grid, Arc::new(context), 1);
            let output = task.work(Arc::clone(&self.setup), order.work, inputs);
            tasks.running.spawn(keep(output, Arc::clone(&pages)));
            tasks.wait(self.workers - 1).await?;
        }
        tasks.wait(0).await?;
        Ok(tasks.done.into_iter().collect())
    }

    fn read(&self, places: Vec<Place>) -> Parcels {
        let parcels = places.into_iter().flat_map(|pages| {
            (0..pages.len()).map(move |index| {
                let mut bytes = Vec::new();
                pages[index].read(&mut bytes)?;
                Ok(Buffer::from_vec(bytes))
            })
        });
        stream::iter(parcels).boxed()
    }
}

#[derive(Default)]
struct Tasks {
    running: JoinSet<Result<Done<Place>>>,
    done: Vec<Done<Place>>,
}

impl Tasks {
    /// Waits until at most `leaving` are running.
    async fn wait(&mut self, leaving: usize) -> Result<()> {
        while self.running.len() > leaving
            && let Some(joined) = self.running.join_next().await
        {
            let failed = |error| Error::new(format!("a worker of the chase failed: {error}"));
            self.done.push(joined.map_err(failed)??);
        }
        Ok(())
    }
}

/// Runs a task, and writes what it sends to disk.
async fn keep(mut output: Output, pages: Arc<Pages>) -> Result<Done<Place>> {
    let (mut receipts, mut kept) = (Vec::new(), BTreeMap::<u32, (Vec<Page>, usize)>::new());
    while let Some(batch) = output.try_next().await? {
        pages.write(|writer| {
            for (address, parcel) in addressed(&batch) {
                if address == 0 {
                    receipts.push(Receipt::read(parcel)?);
                    continue;
                }
                writer.buffer.extend_from_slice(&parcel);
                let (pages, bytes) = kept.entry(address).or_default();
                pages.push(writer.end_page()?);
                *bytes += parcel.len();
            }
            Ok(())
        })?;
    }
    let sent = kept.into_iter().map(|(address, (pages, bytes))| Sent {
        address,
        bytes,
        place: Arc::new(pages),
    });
    let sent = sent.collect();
    Ok(Done { receipts, sent })
}

fn addressed(batch: &RecordBatch) -> impl Iterator<Item = (u32, Buffer)> {
    let addresses = batch.column(0).as_primitive::<UInt32Type>().values();
    addresses.iter().copied().zip(parcels_in(batch))
}
