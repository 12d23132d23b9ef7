//! One task, from its order to its receipt.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use arrow::array::RecordBatch;
use arrow::buffer::Buffer;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation, human_readable_size};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use futures::channel::mpsc::{UnboundedReceiver, unbounded};
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream, PollNext};
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::connect::{self, Round};
use super::dispatch::Dispatch;
use super::grid::{Grid, Ids, Topic};
use super::inbox::Parcels;
use super::outbox::Outbox;
use super::parcel::{push_note, take_note};
use super::route::{self, Sighting};
use super::{chase, merge, release};
use crate::analysis::Analysis;
use crate::error::{Error, ErrorKind, Result};
use crate::exec::Envelope;
use crate::exec::operator::memory_limit;
use crate::output::Staging;

/// What the tasks of a run know about its chase.
#[derive(Debug)]
pub struct Setup {
    pub analysis: Arc<Analysis>,
    pub envelope: Arc<Envelope>,
    /// Where they write its rows. Without it, those are sent to the driver.
    pub staging: Option<Staging>,
}

/// What a task does with its inputs. Answers come before the rows that wait for them.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Work {
    /// Nothing but its receipt.
    Probe,
    Merge,
    Connect(Round),
    Observe,
    Forward {
        /// Under this number it counts out the ids of assignments.
        sender: u32,
        sightings: Vec<Sighting>,
    },
    Match,
    Route {
        wave: usize,
    },
    Chase {
        wave: usize,
        /// The buckets that the assignments come in are too large.
        splits: bool,
    },
    Release,
}

/// What a task tells the driver. It is the last thing that it sends.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Receipt {
    pub task: u32,
    /// The memory that a task has where this one ran, and the most that it was seen to hold.
    pub memory: usize,
    pub(super) peak: usize,
    /// The ids that it has counted out: of what, as which sender, and how many.
    pub(super) ids: Vec<(Ids, u32, u32)>,
    /// The assignments that it has dispatched, each once for every id that it holds or will get.
    pub(super) cells: usize,
    pub(super) sightings: Vec<Sighting>,
    /// Its ids did not fit after all, and it has sent nothing.
    pub(super) declined: Option<Ids>,
    pub(super) metrics: BTreeMap<String, usize>,
}

impl Receipt {
    pub fn read(mut parcel: Buffer) -> Result<Self> {
        take_note(&mut parcel)
    }
}

pub struct Task {
    pub(super) number: u32,
    pub(super) grid: Grid,
    pub(super) context: Arc<TaskContext>,
    pub(super) memory: usize,
    pub(super) outbox: Mutex<Outbox>,
    pub(super) metrics: ExecutionPlanMetricsSet,
    peak: AtomicUsize,
}

/// Batches of addressed parcels. Polling them runs the task.
pub type Output = BoxStream<'static, Result<RecordBatch>>;

/// A task that has not been given its work yet.
pub struct Idle(Arc<Task>, UnboundedReceiver<RecordBatch>);

impl Task {
    /// `sharers` tasks use the context's memory pool at once.
    pub fn idle(number: u32, grid: Grid, context: Arc<TaskContext>, sharers: usize) -> Idle {
        let (memory, (sender, receiver)) = (memory_limit(&context) / sharers, unbounded());
        let task = Self {
            number,
            grid,
            context,
            memory,
            outbox: Mutex::new(Outbox::new(grid, number, memory, sender)),
            metrics: ExecutionPlanMetricsSet::new(),
            peak: AtomicUsize::new(0),
        };
        Idle(Arc::new(task), receiver)
    }

    /// Lets what was sent leave, and a cancellation take effect.
    pub(super) async fn pause(&self) {
        self.note_peak();
        tokio::task::yield_now().await;
    }

    pub(super) fn note_peak(&self) {
        (self.peak).fetch_max(self.context.memory_pool().reserved(), Relaxed);
    }

    pub(super) fn reservation(&self, purpose: &str) -> MemoryReservation {
        MemoryConsumer::new(format!("StepsExec[{purpose}]")).register(self.context.memory_pool())
    }

    pub(super) fn reserve(
        &self,
        reservation: &MemoryReservation,
        bytes: usize,
        what: &str,
    ) -> Result<()> {
        let reserved = reservation.try_resize(bytes);
        reserved.map_err(|_| self.too_large(bytes, what))
    }

    pub(super) fn too_large(&self, bytes: usize, what: &str) -> Error {
        let [size, limit] = [bytes, self.memory].map(human_readable_size);
        Error::new(format!(
            "a task needs {size} for {what}, and has only {limit} in all"
        ))
        .with_kind(ErrorKind::OutOfMemory)
        .hint("raise --memory-limit or lower --threads; on a cluster, those of the executors")
    }

    fn sign(&self, mut receipt: Receipt) -> Result<()> {
        (receipt.task, receipt.peak) = (self.number, self.peak.load(Relaxed));
        receipt.memory = memory_limit(&self.context);
        for metric in self.metrics.clone_inner().iter().map(|it| it.value()) {
            *receipt.metrics.entry(metric.name().to_owned()).or_default() += metric.as_usize();
        }
        let mut outbox = self.outbox.lock();
        outbox.send(Topic::Receipts, 0, |out| push_note(&receipt, out))?;
        outbox.close()
    }
}

impl Idle {
    pub fn dispatch(self, how: Arc<Dispatch>, assignments: SendableRecordBatchStream) -> Output {
        let task = Arc::clone(&self.0);
        self.run(async move { how.run(&task, assignments).await }.boxed())
    }

    pub fn work(self, setup: Arc<Setup>, work: Work, inputs: Vec<Parcels>) -> Output {
        let task = Arc::clone(&self.0);
        let mut inputs = inputs.into_iter();
        let mut input = || match inputs.next() {
            Some(parcels) => parcels.fuse().boxed(),
            None => stream::empty().boxed(),
        };
        let work = match work {
            Work::Probe => async { Ok(Receipt::default()) }.boxed(),
            Work::Connect(round) => {
                let inputs = [input(), input()];
                let requests = round.reasons.iter().map(|&it| (it, input())).collect();
                connect::run(task, setup, round, inputs, requests).boxed()
            }
            Work::Merge => merge::run(task, setup, input()).boxed(),
            Work::Observe => route::observe(task, setup, [input(), input()]).boxed(),
            Work::Forward { sender, sightings } => {
                route::forward(task, setup, sender, sightings, [input(), input()]).boxed()
            }
            Work::Match => route::match_links(task, input()).boxed(),
            Work::Route { wave } => route::route(task, wave, [input(), input()]).boxed(),
            Work::Chase { wave, splits } => chase::run(task, setup, wave, splits, input()).boxed(),
            Work::Release => release::run(task, setup, [input(), input()]).boxed(),
        };
        self.run(work)
    }

    fn run(self, work: BoxFuture<'static, Result<Receipt>>) -> Output {
        let Self(task, batches) = self;
        let signed = async move { task.sign(work.await?) };
        let failure = stream::once(signed).filter_map(|done| async { done.err().map(Err) });
        // The work only takes more input when all that it has sent is taken.
        stream::select_with_strategy(batches.map(Ok), failure, |(): &mut ()| PollNext::Left).boxed()
    }
}
