//! The buckets of one wave, from which each partition takes the next few to chase. The rows of a
//! large unit are shared out again, so that all cores write them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arrow::array::RecordBatch;
use datafusion::execution::memory_pool::MemoryReservation;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::execution::{Caller, Execution, blocking};
use super::unit::{LARGE, Unit, Units};
use crate::analysis::StageId;
use crate::chase::{Portion, Solution};
use crate::error::Result;
use crate::report::Report;
use crate::shuffle::Lane;

/// Rows of the result, each batch with its table.
pub type Tables = Vec<(usize, RecordBatch)>;

pub struct Queue {
    units: Arc<Units>,
    /// The next to be chased is last.
    unstarted: Mutex<Vec<Unit>>,
    portions: Mutex<Vec<(Arc<Chased>, Vec<Portion>)>>,
    /// Each unit under way holds a clone until its last portion is gathered.
    under_way: Arc<()>,
    changed: Notify,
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

/// For each bucket of a stage, its assignments and the memory that chasing them should take.
type Buckets = BTreeMap<u32, (usize, usize)>;

fn measure(execution: &Execution, id: StageId) -> Buckets {
    let (stage, mut buckets) = (&execution.analysis.stages[id], Buckets::new());
    for (block, plan) in stage.blocks.indexed() {
        let working = plan.working_bytes(stage);
        execution
            .store
            .for_each_piece(Lane::Routed((id, block)), |piece| {
                let (rows, memory) = buckets.entry(piece.bucket).or_default();
                *rows += piece.rows();
                *memory += 2 * piece.bytes() + piece.rows() * working;
            });
    }
    buckets
}

/// Takes a stage's buckets from the store, and joins neighbours that are small.
fn take_units(execution: &Execution, stage: StageId, buckets: Buckets, units: &mut Vec<Unit>) {
    let blocks = &execution.analysis.stages[stage].blocks;
    let take = |block| {
        execution
            .store
            .take(Lane::Routed((stage, block)))
            .into_iter()
            .peekable()
    };
    let mut lanes = Vec::from_iter(blocks.indexes().map(take));
    let most_rows = execution.context.session_config().batch_size();
    for (bucket, (rows, memory)) in buckets {
        let has_room = |it: &mut Unit| {
            it.stage == stage
                && it.rows + rows <= most_rows
                && it.memory + memory <= execution.worker_budget()
        };
        let mut unit = units.pop_if(has_room).unwrap_or_else(|| Unit {
            stage,
            pieces: blocks.map(|_| Vec::new()),
            rows: 0,
            memory: 0,
        });
        for (lane, pieces) in lanes.iter_mut().zip(unit.pieces.iter_mut()) {
            pieces.extend(std::iter::from_fn(|| {
                lane.next_if(|piece| piece.bucket == bucket)
            }));
        }
        (unit.rows, unit.memory) = (unit.rows + rows, unit.memory + memory);
        units.push(unit);
    }
}

impl Queue {
    pub fn new(units: Arc<Units>, stages: &[StageId]) -> Result<Self> {
        let execution = &*units.execution;
        let buckets = Vec::from_iter(stages.iter().map(|&stage| measure(execution, stage)));
        let largest = buckets
            .iter()
            .flat_map(Buckets::values)
            .map(|it| it.1)
            .max();
        if execution.held_bytes() + largest.unwrap_or(0) > execution.memory / 4 * 3 {
            execution.spill_all()?;
        }
        let mut unstarted = Vec::new();
        for (&stage, buckets) in stages.iter().zip(buckets) {
            take_units(execution, stage, buckets, &mut unstarted);
        }
        execution
            .progress
            .add_total(unstarted.iter().map(|unit| unit.rows).sum());
        // Large units start first: none is left to run alone at the end, when the result has taken memory.
        let is_large = |unit: &Unit| unit.rows > LARGE || unit.memory > execution.worker_budget();
        unstarted.sort_by_key(|unit| if is_large(unit) { unit.memory } else { 0 });
        Ok(Self {
            units,
            unstarted: Mutex::new(unstarted),
            portions: Mutex::default(),
            under_way: Arc::default(),
            changed: Notify::new(),
        })
    }

    /// Works until it has rows of the result, or all units of the wave are done.
    pub async fn next_tables(&self, report: &mut Report) -> Result<Option<Tables>> {
        loop {
            tokio::task::yield_now().await;
            let changed = self.changed.notified();
            let tables = match self.next_task()? {
                Task::Gather(chased, portions) => self.gather(&chased, portions),
                Task::Chase(unit, lease) => self.chase(unit, lease, report).await,
                Task::Wait => {
                    changed.await;
                    continue;
                }
                Task::Done => return Ok(None),
            };
            self.changed.notify_waiters();
            if !tables.as_ref().is_ok_and(Vec::is_empty) {
                return tables.map(Some);
            }
        }
    }

    fn next_task(&self) -> Result<Task> {
        let (execution, mut unstarted) = (&self.units.execution, self.unstarted.lock());
        let is_alone = Arc::strong_count(&self.under_way) == 1;
        if let Some((chased, portions)) = self.portions.lock().pop() {
            return Ok(Task::Gather(chased, portions));
        }
        let reservation = execution.reservation("chase");
        let fits = match unstarted.last() {
            None => false,
            Some(unit) if is_alone => execution.reserve(&reservation, unit.memory)?,
            Some(unit) => reservation.try_grow(unit.memory).is_ok(),
        };
        match unstarted.pop_if(|_| fits) {
            Some(unit) => {
                self.units.unstarted.store(unstarted.len(), Relaxed);
                let _under_way = Arc::clone(&self.under_way);
                Ok(Task::Chase(
                    unit,
                    Lease {
                        reservation,
                        _under_way,
                    },
                ))
            }
            None if !is_alone => Ok(Task::Wait),
            None => (unstarted.last()).map_or(Ok(Task::Done), |unit| {
                Err(execution.too_large(unit.stage, Some(unit.rows), unit.memory))
            }),
        }
    }

    /// Returns the unit's first rows, and queues the rest.
    async fn chase(&self, unit: Unit, lease: Lease, report: &mut Report) -> Result<Tables> {
        let execution = &self.units.execution;
        // A long chase would hold up a cancellation, so it gets its own thread.
        let (solution, lease) =
            if unit.rows > LARGE || execution.analysis.stages[unit.stage].has_rules() {
                let units = Arc::clone(&self.units);
                let (solution, lease, own) = blocking(move |caller| {
                    let mut own = Report::default();
                    Ok((
                        units.chase(unit, &lease.reservation, &caller, &mut own)?,
                        lease,
                        own,
                    ))
                })
                .await?;
                report.merge(own);
                (solution, lease)
            } else {
                (
                    self.units
                        .chase(unit, &lease.reservation, &Caller::PATIENT, report)?,
                    lease,
                )
            };
        if !self.units.wants_rows() {
            return Ok(Vec::new());
        }
        let mut groups = solution
            .portions(execution.context.session_config().batch_size() * 4)
            .into_iter();
        let first = groups.next().unwrap_or_default();
        let chased = Arc::new(Chased {
            solution,
            _lease: lease,
        });
        (self.portions.lock()).extend(groups.rev().map(|portions| (Arc::clone(&chased), portions)));
        self.gather(&chased, first)
    }

    fn gather(&self, chased: &Chased, portions: Vec<Portion>) -> Result<Tables> {
        let gathered = portions
            .into_iter()
            .map(|it| self.units.gather(&chased.solution, it));
        gathered.filter_map(Result::transpose).collect()
    }
}
