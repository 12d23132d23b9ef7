//! Chases one unit, and sends its rows where they belong.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use arrow::array::RecordBatch;
use datafusion::execution::memory_pool::MemoryReservation;

use super::execution::{Caller, Execution, Held};
use super::feeds::Feeds;
use crate::analysis::{BlockId, Pass, Routing, StageId};
use crate::chase::{Instance, Portion, Solution, Supervisor};
use crate::error::{Error, Result};
use crate::index::IndexVec;
use crate::report::{Report, list_rejections};
use crate::shuffle::Piece;

/// A unit with more assignments than this is worth several threads.
pub const LARGE: usize = 1 << 17;

/// Whole buckets of one stage.
pub struct Unit {
    pub stage: StageId,
    pub pieces: IndexVec<BlockId, Vec<Piece>>,
    pub rows: usize,
    /// What chasing it is expected to take.
    pub memory: usize,
}

/// What the units of all waves have in common.
pub struct Units {
    pub execution: Arc<Execution>,
    pub feeds: Feeds,
    /// How many of this wave have not been started.
    pub unstarted: AtomicUsize,
    /// There is no solution, so only conflicts are still of interest.
    failed: AtomicBool,
}

impl Units {
    pub fn new(feeds: Feeds, execution: Arc<Execution>) -> Self {
        Self {
            execution,
            feeds,
            unstarted: AtomicUsize::new(0),
            failed: AtomicBool::new(false),
        }
    }

    pub fn wants_rows(&self) -> bool {
        !self.failed.load(Relaxed) && self.execution.analysis.description.trace.is_none()
    }

    /// `reservation` holds the unit's memory, and afterwards that of its solution.
    pub fn chase(
        &self,
        unit: Unit,
        reservation: &MemoryReservation,
        caller: &Caller,
        report: &mut Report,
    ) -> Result<Solution> {
        let (
            execution,
            Unit {
                stage,
                pieces,
                rows,
                ..
            },
        ) = (&*self.execution, unit);
        let (analysis, metrics) = (&*execution.analysis, &execution.metrics);
        let watch = Watch {
            units: self,
            reservation,
            caller,
            stage,
            rows,
        };
        let (solution, statistics) = metrics.timed(&metrics.chase_time, || {
            let mut decoded = vec![Vec::new(); pieces.len()];
            let slices = (pieces.iter().zip(&mut decoded))
                .map(|(pieces, decoded)| Piece::read(pieces, decoded));
            let slices = slices.collect::<Result<_>>()?;
            let mut instance = Instance::load(
                analysis,
                stage,
                &slices,
                execution.take_interner(stage),
                &watch,
            )?;
            drop(slices);
            drop((decoded, pieces));
            (instance.chase()?.into_iter()).try_for_each(|findings| execution.note(findings))?;
            for (limit, handles) in &instance.counts().shared {
                execution.tally(*limit, handles)?;
            }
            let keep =
                &mut |rows: RecordBatch| execution.hold(Held::Conflicts, rows.columns().to_vec());
            match (analysis.description.pass, instance.is_broken()) {
                (Pass::Hopeful, true) => return Err(Error::unproven()),
                // What holds for all firings together holds for each with those before it.
                (Pass::Screen, false) => {}
                (Pass::Screen, true) => list_rejections(&instance, keep)?,
                _ => report.add_instance(&instance, keep)?,
            }
            let statistics = instance.statistics();
            instance
                .into_solution()
                .map(|solution| (solution, statistics))
        })?;
        report.add_solution(analysis, &solution);
        self.failed.fetch_or(!report.failure.is_empty(), Relaxed);
        reservation.resize(solution.memory());
        execution.progress.add_chased(rows);
        metrics.units.add(1);
        metrics.merges.add(statistics.merges);
        metrics.tgd_firings.add(statistics.tgd_firings);
        if let Some((sets, largest)) = &metrics.sets {
            sets.add(statistics.sets);
            largest.set_max(statistics.largest_set);
        }
        Ok(solution)
    }

    /// Returns a portion's table and rows if they are final. Otherwise they wait for their labels.
    pub fn gather(
        &self,
        solution: &Solution,
        portion: Portion,
    ) -> Result<Option<(usize, RecordBatch)>> {
        let (execution, analysis) = (&*self.execution, &*self.execution.analysis);
        let _timer = execution.metrics.elapsed.timer();
        let (stage, relation) = (&analysis.stages[solution.stage()], portion.0);
        let (table, columns) = (
            stage.relations[relation].table,
            solution.gather(analysis, portion)?,
        );
        self.feeds.push(execution, table, &columns)?;
        if stage.pending(relation).next().is_some() {
            return execution
                .hold(Held::Rows(solution.stage(), relation), columns)
                .map(|()| None);
        }
        Ok(Some((
            table,
            RecordBatch::try_new(Arc::clone(&analysis.schemas[table]), columns)?,
        )))
    }
}

/// Watches over the kernel while it chases one unit.
struct Watch<'a> {
    units: &'a Units,
    reservation: &'a MemoryReservation,
    caller: &'a Caller,
    stage: StageId,
    rows: usize,
}

impl Supervisor for Watch<'_> {
    fn threads(&self) -> usize {
        let execution = &self.units.execution;
        // Tgds can make a large unit of a small one.
        let may_grow = execution.analysis.stages[self.stage].routing == Routing::Whole;
        match (self.rows > LARGE, self.units.unstarted.load(Relaxed)) {
            (true, 0) => execution.workers,
            (false, 0) if may_grow => execution.workers,
            // The sooner the other units are done, the sooner their memory is free.
            (true, _) => execution.workers.div_ceil(2),
            (false, _) => 1,
        }
    }

    fn check(&self, bytes: usize) -> Result<()> {
        self.caller.check()?;
        let execution = &self.units.execution;
        if bytes > self.reservation.size() && !execution.reserve(self.reservation, bytes)? {
            return Err(execution.too_large(self.stage, Some(self.rows), bytes));
        }
        Ok(())
    }
}
