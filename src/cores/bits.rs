//! A set of row numbers that several threads fill at once.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub struct Bits(Vec<AtomicU64>);

impl Bits {
    pub fn new(count: usize) -> Self {
        Self((0..count.div_ceil(64)).map(|_| AtomicU64::new(0)).collect())
    }

    pub fn insert(&self, number: u32) {
        self.0[number as usize / 64].fetch_or(1 << (number % 64), Relaxed);
    }

    pub fn contains(&self, number: u32) -> bool {
        self.0[number as usize / 64].load(Relaxed) >> (number % 64) & 1 == 1
    }
}
