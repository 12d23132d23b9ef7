//! Union-find that many threads can use at once.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::rows::climb;

/// A parent is never greater than its child, so no order of updates can close a cycle, and every
/// value that a thread may read is an ancestor. That is why relaxed ordering is enough.
pub struct Sets(Vec<AtomicU32>);

impl Sets {
    pub fn new(count: u32) -> Self {
        Self((0..count).map(AtomicU32::new).collect())
    }

    /// Adds a member in a set of its own.
    #[cfg(feature = "cluster")]
    pub fn add(&mut self) -> u32 {
        let member = self.0.len() as u32;
        self.0.push(AtomicU32::new(member));
        member
    }

    #[inline]
    fn parent(&self, member: u32) -> u32 {
        self.0[member as usize].load(Relaxed)
    }

    #[inline]
    pub fn find(&self, mut member: u32) -> u32 {
        loop {
            let parent = self.parent(member);
            let grandparent = self.parent(parent);
            if parent == grandparent {
                return parent;
            }
            self.0[member as usize].store(grandparent, Relaxed);
            member = grandparent;
        }
    }

    /// Joins the sets of each pair.
    pub fn union_all(&self, pairs: &mut [[u32; 2]]) {
        for pairs in pairs.chunks_mut(256) {
            self.find_all(pairs.as_flattened_mut());
            pairs.iter().for_each(|&[a, b]| self.union(a, b));
        }
    }

    #[inline]
    pub fn union(&self, mut a: u32, mut b: u32) {
        loop {
            (a, b) = (self.find(a), self.find(b));
            let (low, high) = (a.min(b), a.max(b));
            if a == b
                || self.0[high as usize]
                    .compare_exchange(high, low, Relaxed, Relaxed)
                    .is_ok()
            {
                return;
            }
        }
    }

    /// The root of each of `members`.
    pub fn roots(&self, members: std::ops::Range<u32>) -> Vec<u32> {
        let mut roots: Vec<u32> = members.collect();
        self.find_all(&mut roots);
        roots
    }

    fn find_all(&self, members: &mut [u32]) {
        let parents = &self.0[..];
        climb(
            members,
            |member| parents[member as usize].load(Relaxed),
            |member, ancestor| parents[member as usize].store(ancestor, Relaxed),
        );
    }
}
