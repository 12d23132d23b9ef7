//! How far a running chase has come. Operators count; a front end polls.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

#[derive(Debug, Default)]
pub struct Progress {
    read: AtomicU64,
    total: AtomicU64,
    chased: AtomicU64,
    step: Mutex<Option<Step>>,
}

/// What a running statement is doing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Phase {
    /// Sources are being read; how many rows they hold is not known yet.
    Reading { rows: u64 },
    /// `done` of `total` rows have been chased.
    Chasing { done: u64, total: u64 },
    /// The chase runs in steps, as it does on a cluster.
    Step(Step),
}

/// One step of a chase. It prints as `stage 2, round 3: connecting ids`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Step {
    /// The first and the last that it works for, as `EXPLAIN CHASE` numbers them.
    pub(crate) stages: Option<(usize, usize)>,
    pub(crate) round: Option<usize>,
    pub(crate) activity: &'static str,
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let stages = self.stages.map(|(first, last)| match first == last {
            true => format!("stage {first}"),
            false => format!("stages {first} to {last}"),
        });
        let round = self.round.map(|round| format!("round {round}"));
        match &Vec::from_iter(stages.into_iter().chain(round)).join(", ")[..] {
            "" => f.write_str(self.activity),
            place => write!(f, "{place}: {}", self.activity),
        }
    }
}

impl Progress {
    pub fn phase(&self) -> Phase {
        if let Some(step) = *self.step.lock() {
            return Phase::Step(step);
        }
        match self.total.load(Relaxed) {
            0 => Phase::Reading {
                rows: self.read.load(Relaxed),
            },
            total => Phase::Chasing {
                done: self.chased.load(Relaxed),
                total,
            },
        }
    }

    pub fn begin_step(&self, step: Step) {
        *self.step.lock() = Some(step);
    }

    pub fn reset(&self) {
        *self.step.lock() = None;
        for counter in [&self.read, &self.total, &self.chased] {
            counter.store(0, Relaxed);
        }
    }

    pub fn add_read(&self, rows: usize) {
        self.read.fetch_add(rows as u64, Relaxed);
    }

    pub fn add_total(&self, assignments: usize) {
        self.total.fetch_add(assignments as u64, Relaxed);
    }

    pub fn add_chased(&self, assignments: usize) {
        self.chased.fetch_add(assignments as u64, Relaxed);
    }
}
