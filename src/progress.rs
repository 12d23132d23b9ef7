//! How far a running chase has come. Operators count; a front end polls.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Debug, Default)]
pub struct Progress {
    read: AtomicU64,
    total: AtomicU64,
    chased: AtomicU64,
}

/// What a running statement is doing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Phase {
    /// Sources are being read; how many rows they hold is not known yet.
    Reading { rows: u64 },
    /// `done` of `total` rows have been chased.
    Chasing { done: u64, total: u64 },
}

impl Progress {
    pub fn phase(&self) -> Phase {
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

    pub fn reset(&self) {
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
