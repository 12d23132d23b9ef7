//! The order of work in one execution. Stages that do not wait for each other form a wave, and a
//! wave starts when the last unit of the one before is done. After the last, all labels are final,
//! and the rows that waited for them are written.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, FixedSizeBinaryArray, RecordBatch};
use arrow::buffer::Buffer;
use arrow::datatypes::UInt32Type;
use futures::{Stream, stream};
use tokio::sync::OnceCell;

use super::envelope::Envelope;
use super::execution::{Caller, Execution, Held, blocking};
use super::feeds::Feeds;
use super::queue::{Queue, Tables};
use super::routing;
use super::unit::Units;
use crate::analysis::{Analysis, SharedId, StageId};
use crate::error::Result;
use crate::index::{Idx, each};
use crate::label::Handle;
use crate::report::Report;

pub struct Waves {
    units: Arc<Units>,
    envelope: Arc<Envelope>,
    /// The first partition to get to a wave prepares it.
    queues: Vec<OnceCell<Result<Arc<Queue>>>>,
    settled: OnceCell<Result<()>>,
}

/// Where one partition is.
#[derive(Default)]
struct Worker {
    wave: usize,
    report: Report,
}

impl Waves {
    /// All assignments of the mappings are in the execution's store.
    pub fn new(execution: Arc<Execution>, envelope: Arc<Envelope>) -> Result<Arc<Self>> {
        execution.open_shared_classes()?;
        let count = execution
            .analysis
            .stages
            .last()
            .map_or(0, |stage| stage.wave + 1);
        Ok(Arc::new(Self {
            units: Arc::new(Units::new(Feeds::new(&execution.analysis), execution)),
            envelope,
            queues: (0..count).map(|_| OnceCell::new()).collect(),
            settled: OnceCell::new(),
        }))
    }

    /// One partition's envelopes. The last holds its report.
    pub fn work(self: Arc<Self>) -> impl Stream<Item = Result<RecordBatch>> + Send {
        stream::try_unfold(Some((self, Worker::default())), |state| async move {
            let Some((waves, mut worker)) = state else {
                return Ok(None);
            };
            if let Some(tables) = waves.next_tables(&mut worker).await? {
                let rows = tables.iter().map(|(_, batch)| batch.num_rows());
                waves.units.execution.metrics.facts.add(rows.sum());
                return Ok(Some((waves.envelope.wrap(tables)?, Some((waves, worker)))));
            }
            let execution = &waves.units.execution;
            (worker.report).label_handles(|class, handle| {
                u128::from_be_bytes(execution.shared(class).labels([handle].into_iter())[0])
            });
            Ok(Some((waves.envelope.wrap_report(&worker.report)?, None)))
        })
    }

    async fn next_tables(&self, worker: &mut Worker) -> Result<Option<Tables>> {
        while let Some(queue) = self.queues.get(worker.wave) {
            let (units, wave) = (Arc::clone(&self.units), worker.wave);
            let prepare = || blocking(move |caller| prepare(units, wave, &caller));
            let queue = queue.get_or_init(prepare).await.clone()?;
            match queue.next_tables(&mut worker.report).await? {
                Some(tables) => return Ok(Some(tables)),
                None => worker.wave += 1,
            }
        }
        let execution = Arc::clone(&self.units.execution);
        let settle = || async {
            worker
                .report
                .merge(blocking(move |caller| settle_all(&execution, &caller)).await?);
            Ok(())
        };
        self.settled.get_or_init(settle).await.clone()?;
        tokio::task::yield_now().await;
        let execution = &self.units.execution;
        let _timer = execution.metrics.elapsed.timer();
        match execution.waiting.pop()?.filter(|_| self.units.wants_rows()) {
            Some((held, arrays)) => {
                let (analysis, envelope) = (&execution.analysis, &self.envelope);
                Ok(Some(vec![release(
                    analysis,
                    envelope,
                    &**execution,
                    held,
                    arrays,
                )?]))
            }
            None => Ok(None),
        }
    }
}

/// One wave alone, as a task of a chase in steps has it.
pub struct Wave {
    units: Arc<Units>,
    queue: Arc<Queue>,
}

impl Wave {
    /// All its assignments are in the execution's store.
    pub async fn prepare(execution: Execution, wave: usize) -> Result<Self> {
        let feeds = Feeds::new(&execution.analysis);
        let units = Arc::new(Units::new(feeds, Arc::new(execution)));
        let own = Arc::clone(&units);
        let queue = blocking(move |caller| prepare(own, wave, &caller)).await?;
        Ok(Self { units, queue })
    }

    pub async fn next_tables(&self, report: &mut Report) -> Result<Option<Tables>> {
        let tables = self.queue.next_tables(report).await?;
        if tables.is_none() {
            self.units.feeds.finish(&self.units.execution)?;
        }
        Ok(tables)
    }
}

/// The labels of shared unknowns after the last wave, as they are stored.
pub trait FinalLabels {
    fn of(&self, class: SharedId, handles: impl Iterator<Item = Handle>) -> Result<Vec<[u8; 16]>>;
}

impl FinalLabels for Execution {
    fn of(&self, class: SharedId, handles: impl Iterator<Item = Handle>) -> Result<Vec<[u8; 16]>> {
        Ok(self.shared(class).labels(handles))
    }
}

/// The table of a batch that has waited, and its finished rows.
pub fn release(
    analysis: &Analysis,
    envelope: &Envelope,
    labels: &impl FinalLabels,
    held: Held,
    mut arrays: Vec<ArrayRef>,
) -> Result<(usize, RecordBatch)> {
    let table = match held {
        Held::Conflicts => envelope.tables.len() - 1,
        Held::Rows(stage, relation) => {
            let stage = &analysis.stages[stage];
            let handles = arrays.split_off(arrays.len() - stage.pending(relation).count());
            for ((column, class), handles) in stage.pending(relation).zip(handles) {
                arrays[column] = final_labels(labels, class, &handles, &arrays[column])?;
            }
            stage.relations[relation].table
        }
    };
    Ok((
        table,
        RecordBatch::try_new(Arc::clone(&envelope.tables[table]), arrays)?,
    ))
}

/// Gives every assignment of a wave its bucket, and queues the buckets.
fn prepare(units: Arc<Units>, wave: usize, caller: &Caller) -> Result<Arc<Queue>> {
    let (execution, metrics) = (&*units.execution, &units.execution.metrics);
    let stages = execution
        .analysis
        .stages
        .indexed()
        .filter(|(_, stage)| stage.wave == wave);
    let stages: Vec<StageId> = stages.map(|(id, _)| id).collect();
    metrics.timed(&metrics.shuffle_time, || {
        units.feeds.finish(execution)?;
        if wave > 0 {
            execution.check_tallies()?;
        }
        for &stage in &stages {
            let classes = execution.analysis.stages[stage].classes.iter();
            for class in classes
                .filter(|class| class.read && execution.relay.is_none())
                .filter_map(|class| class.shared)
            {
                execution.settle(class, caller)?;
            }
            routing::route_loose(execution, stage, caller)?;
        }
        Result::<()>::Ok(())
    })?;
    Queue::new(Arc::clone(&units), &stages).map(Arc::new)
}

/// Returns a report of the shared unknowns.
fn settle_all(execution: &Execution, caller: &Caller) -> Result<Report> {
    let (metrics, mut report) = (&execution.metrics, Report::default());
    metrics.timed(&metrics.shuffle_time, || execution.check_tallies())?;
    for class in each(SharedId(0)..SharedId::new(execution.analysis.shared_classes)) {
        metrics.timed(&metrics.shuffle_time, || execution.settle(class, caller))?;
        (execution.shared(class))
            .with_unknowns(|all| report.add_shared(&execution.analysis, class, all));
    }
    Ok(report)
}

/// The labels of `handles`, and those of `own` in the rows that have no handle.
fn final_labels(
    all: &impl FinalLabels,
    class: SharedId,
    handles: &ArrayRef,
    own: &ArrayRef,
) -> Result<ArrayRef> {
    let handles = handles.as_primitive::<UInt32Type>();
    let labels = match handles.nulls().filter(|nulls| nulls.null_count() > 0) {
        None => all.of(class, handles.values().iter().map(|&it| Handle(it)))?,
        Some(nulls) => {
            let mut labels = own
                .as_fixed_size_binary()
                .value_data()
                .as_chunks()
                .0
                .to_vec();
            let found = all.of(
                class,
                nulls.valid_indices().map(|row| Handle(handles.value(row))),
            )?;
            (nulls.valid_indices().zip(found)).for_each(|(row, label)| labels[row] = label);
            labels
        }
    };
    let bytes = Buffer::from_vec(labels.into_flattened());
    Ok(Arc::new(FixedSizeBinaryArray::try_new(16, bytes, None)?))
}
