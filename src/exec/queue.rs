//! The second half of `SaturationChaseExec`: a queue of buckets, from which each partition takes the
//! next to chase. The facts of a large one are shared out again, so that all cores write them.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use arrow::array::RecordBatch;
use datafusion::common::runtime::SpawnedTask;
use datafusion::execution::memory_pool::{MemoryReservation, human_readable_size};
use futures::{Stream, stream};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::run::Run;
use crate::analysis::Routing;
use crate::chase::{self, Portion, Report, Solution, Supervisor};
use crate::error::{Error, ErrorKind, Result};
use crate::shuffle::{Lane, Piece, Store};

/// A unit with more assignments than this would hold up a cancellation, so it gets its own thread.
const LARGE: usize = 1 << 17;

type Facts = Vec<(usize, RecordBatch)>;

/// Whole buckets of one component.
#[derive(Default)]
struct Unit {
    component: usize,
    /// By block.
    pieces: Vec<Vec<Piece>>,
    rows: usize,
    /// What chasing it is expected to take.
    memory: usize,
}

pub struct Queue {
    run: Arc<Run>,
    /// The next to be chased is last.
    units: Arc<Mutex<Vec<Unit>>>,
    portions: Mutex<Vec<(Arc<Chased>, Vec<Portion>)>>,
    /// Each unit under way holds a clone until its last portion is gathered.
    under_way: Arc<()>,
    changed: Notify,
    /// There is no solution, so only conflicts are still of interest.
    failed: AtomicBool,
}

struct Chased {
    solution: Solution,
    _lease: Lease,
}

/// The memory of a unit under way.
struct Lease {
    reservation: MemoryReservation,
    _under_way: Arc<()>,
}

enum Task {
    Gather(Arc<Chased>, Vec<Portion>),
    Chase(Unit, Lease),
    Wait,
    Done,
}

impl Queue {
    pub fn new(run: Arc<Run>, store: &Store) -> Result<Arc<Self>> {
        let mut buckets: BTreeMap<(usize, u32), (usize, usize)> = BTreeMap::new();
        store.for_each_piece(|lane, piece| {
            if let Lane::Routed((component, block)) = lane {
                let (rows, memory) = buckets.entry((component, piece.bucket)).or_default();
                *rows += piece.rows();
                *memory += 2 * piece.bytes()
                    + piece.rows() * run.analysis.components[component].blocks[block].working_bytes;
            }
        });
        let largest = buckets
            .values()
            .map(|&(_, memory)| memory)
            .max()
            .unwrap_or(0);
        if store.resident_bytes() + largest > run.memory / 4 * 3 {
            store.spill_all()?;
        }
        let (most_rows, most_memory) = (
            run.context.session_config().batch_size(),
            run.memory / 8 / run.workers,
        );
        let mut units = Vec::new();
        for (component, plan) in run.analysis.components.iter().enumerate() {
            let lanes = (0..plan.blocks.len()).map(|block| {
                store
                    .take(Lane::Routed((component, block)))
                    .into_iter()
                    .peekable()
            });
            let mut lanes: Vec<_> = lanes.collect();
            let empty = || Unit {
                component,
                pieces: plan.blocks.iter().map(|_| Vec::new()).collect(),
                ..Unit::default()
            };
            let mut unit = empty();
            for (&(_, bucket), &(rows, memory)) in
                buckets.range((component, 0)..=(component, u32::MAX))
            {
                if unit.rows > 0
                    && (unit.rows + rows > most_rows || unit.memory + memory > most_memory)
                {
                    units.push(std::mem::replace(&mut unit, empty()));
                }
                for (lane, pieces) in lanes.iter_mut().zip(&mut unit.pieces) {
                    pieces.extend(std::iter::from_fn(|| {
                        lane.next_if(|piece| piece.bucket == bucket)
                    }));
                }
                (unit.rows, unit.memory) = (unit.rows + rows, unit.memory + memory);
            }
            units.extend((unit.rows > 0).then_some(unit));
        }
        run.progress
            .add_total(units.iter().map(|unit| unit.rows).sum());
        // Large units start first: none is left to run alone at the end, when the result has taken memory.
        let is_large = |unit: &Unit| unit.rows > LARGE || unit.memory > most_memory;
        units.sort_by_key(|unit| if is_large(unit) { unit.memory } else { 0 });
        let (portions, under_way, changed, failed) = Default::default();
        Ok(Arc::new(Self {
            run,
            units: Arc::new(Mutex::new(units)),
            portions,
            under_way,
            changed,
            failed,
        }))
    }

    /// One partition's envelopes. The last holds its report.
    pub fn work(self: Arc<Self>) -> impl Stream<Item = Result<RecordBatch>> + Send {
        stream::try_unfold(
            (self, Some(Report::default())),
            |(queue, report)| async move {
                let Some(mut report) = report else {
                    return Ok(None);
                };
                Ok(Some(match queue.next_facts(&mut report).await? {
                    Some(facts) => (queue.run.envelope.wrap(facts)?, (queue, Some(report))),
                    None => (queue.run.envelope.wrap_report(&report)?, (queue, None)),
                }))
            },
        )
    }

    async fn next_facts(&self, report: &mut Report) -> Result<Option<Facts>> {
        loop {
            tokio::task::yield_now().await;
            let changed = self.changed.notified();
            let facts = match self.next_task()? {
                Task::Gather(chased, portions) => self.gather(&chased, portions)?,
                Task::Chase(unit, lease) => self.chase(unit, lease, report).await?,
                Task::Wait => {
                    changed.await;
                    continue;
                }
                Task::Done => return Ok(None),
            };
            self.changed.notify_waiters();
            if !facts.is_empty() {
                return Ok(Some(facts));
            }
        }
    }

    fn next_task(&self) -> Result<Task> {
        let mut units = self.units.lock();
        let others = Arc::strong_count(&self.under_way) > 1;
        if let Some((chased, portions)) = self.portions.lock().pop() {
            return Ok(Task::Gather(chased, portions));
        }
        let reservation = self.run.reservation("chase");
        let next = units.pop_if(|unit| reservation.try_grow(unit.memory).is_ok());

        match next {
            Some(unit) => Ok(Task::Chase(
                unit,
                Lease {
                    reservation,
                    _under_way: Arc::clone(&self.under_way),
                },
            )),
            None if others => Ok(Task::Wait),
            None => units.last().map_or(Ok(Task::Done), |unit| {
                Err(too_large(&self.run, unit.component, unit.rows, unit.memory))
            }),
        }
    }

    /// Returns the unit's first facts, and queues the rest.
    async fn chase(&self, unit: Unit, lease: Lease, report: &mut Report) -> Result<Facts> {
        let Run {
            analysis,
            envelope,
            context,
            progress,
            ..
        } = &*self.run;
        let (rows, alive) = (unit.rows, Arc::new(()));
        let watch = Watch {
            run: Arc::clone(&self.run),
            lease,
            caller: Arc::downgrade(&alive),
            waiting: Arc::downgrade(&self.units),
            component: unit.component,
            rows,
        };
        let (mut solution, lease) =
            if rows > LARGE || analysis.components[unit.component].has_rules() {
                let task = SpawnedTask::spawn_blocking(move || {
                    let mut own = Report::default();
                    watch.chase(unit, &mut own).map(|chased| (chased, own))
                });
                let (chased, own) = task
                    .join_unwind()
                    .await
                    .map_err(|error| Error::new(error.to_string()))??;
                report.merge(own);
                chased
            } else {
                watch.chase(unit, report)?
            };
        progress.add_chased(rows);
        if !report.failure.is_empty() {
            self.failed.store(true, Relaxed);
        }
        if self.failed.load(Relaxed) || analysis.description.trace.is_some() {
            return Ok(Vec::new());
        }
        let conflicts = solution
            .conflicts
            .take()
            .map(|conflicts| (envelope.tables.len() - 1, conflicts));
        let mut groups = solution
            .portions(context.session_config().batch_size() * 4)
            .into_iter();
        let first = groups.next().unwrap_or_default();
        let chased = Arc::new(Chased {
            solution,
            _lease: lease,
        });
        self.portions
            .lock()
            .extend(groups.rev().map(|portions| (Arc::clone(&chased), portions)));
        let mut facts = self.gather(&chased, first)?;
        facts.extend(conflicts);
        Ok(facts)
    }

    fn gather(&self, chased: &Chased, portions: Vec<Portion>) -> Result<Facts> {
        let _timer = self.run.metrics.elapsed.timer();
        self.run
            .metrics
            .facts
            .add(portions.iter().map(|(_, rows)| rows.len()).sum());
        portions
            .into_iter()
            .map(|portion| chased.solution.gather(&self.run.analysis, portion))
            .collect()
    }
}

/// Watches over the kernel while it chases one unit.
struct Watch {
    run: Arc<Run>,
    lease: Lease,
    /// Gone once the statement is cancelled.
    caller: Weak<()>,
    waiting: Weak<Mutex<Vec<Unit>>>,
    component: usize,
    rows: usize,
}

impl Watch {
    fn chase(self, unit: Unit, report: &mut Report) -> Result<(Solution, Lease)> {
        let metrics = &self.run.metrics;
        let solution = metrics.timed(&metrics.chase_time, || {
            let mut decoded = vec![Vec::new(); unit.pieces.len()];
            let slices = unit
                .pieces
                .iter()
                .zip(&mut decoded)
                .map(|(pieces, decoded)| Piece::read(pieces, decoded));
            let loaded = chase::Unit::load(
                &self.run.analysis,
                unit.component,
                &slices.collect::<Result<Vec<_>>>()?,
                &self,
            )?;
            drop((decoded, unit));
            loaded.chase(report)
        })?;
        self.lease.reservation.resize(solution.memory());
        let statistics = solution.statistics;
        metrics.units.add(1);
        metrics.merges.add(statistics.merges);
        metrics.tgd_firings.add(statistics.tgd_firings);
        if let Some((sets, largest)) = &metrics.sets {
            sets.add(statistics.sets);
            largest.set_max(statistics.largest_set);
        }
        Ok((solution, self.lease))
    }
}

impl Supervisor for Watch {
    fn threads(&self) -> usize {
        if self.rows <= LARGE {
            return 1;
        }
        match self
            .waiting
            .upgrade()
            .is_some_and(|units| !units.lock().is_empty())
        {
            // The sooner the other units are done, the sooner their memory is free.
            true => self.run.workers.div_ceil(2),
            false => self.run.workers,
        }
    }

    fn check(&self, bytes: usize) -> Result<()> {
        if self.caller.strong_count() == 0 {
            return Err(Error::new("the chase was cancelled"));
        }
        let reservation = &self.lease.reservation;
        if bytes > reservation.size() && reservation.try_resize(bytes).is_err() {
            return Err(too_large(&self.run, self.component, self.rows, bytes));
        }
        Ok(())
    }
}

fn too_large(run: &Run, component: usize, rows: usize, bytes: usize) -> Error {
    let component = &run.analysis.components[component];
    let tables = component
        .relations
        .iter()
        .filter(|relation| run.analysis.is_declared(relation.table));
    let mut names: Vec<&str> = tables
        .map(|relation| run.analysis.scenario.tables[relation.table].name.as_str())
        .collect();
    if names.len() > 5 {
        names.truncate(4);
        names.push("...");
    }
    let (names, size) = (names.join(", "), human_readable_size(bytes));
    let error = Error::new(format!(
        "a Saturation Set of {names} does not fit in memory: it has up to {rows} assignments and needs {size} or more"
    ));
    error.with_kind(ErrorKind::OutOfMemory).hint(match component.routing {
        Routing::Whole => "raise --memory-limit; tables that target rules connect are chased as one set",
        _ => "raise --memory-limit, or look for a placeholder key that links unrelated rows and leave it out with WHERE",
    })
}
