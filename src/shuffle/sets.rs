//! Union-find that many threads can use at once.

use std::marker::PhantomData;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use crate::index::Idx;
use crate::rows::{AHEAD, climb, prefetch};

/// A parent is never greater than its child, so no order of updates can close a cycle, and every
/// value that a thread may read is an ancestor. That is why relaxed ordering is enough.
pub struct Sets<I> {
    parents: Vec<AtomicU32>,
    /// Every parent is a root.
    is_flat: AtomicBool,
    members: PhantomData<fn(I)>,
}

/// No union may be under way.
impl<I> Clone for Sets<I> {
    fn clone(&self) -> Self {
        let parents = self.parents.iter().map(|it| it.load(Relaxed).into());
        Self {
            parents: parents.collect(),
            is_flat: self.is_flat.load(Relaxed).into(),
            members: PhantomData,
        }
    }
}

impl<I: Idx> Sets<I> {
    pub fn new(count: usize) -> Self {
        Self {
            parents: (0..count as u32).map(AtomicU32::new).collect(),
            is_flat: AtomicBool::new(true),
            members: PhantomData,
        }
    }

    pub fn len(&self) -> usize {
        self.parents.len()
    }

    #[inline]
    fn parent(&self, member: I) -> I {
        I::new(self.parents[member.index()].load(Relaxed) as usize)
    }

    #[inline]
    fn shorten(&self, member: I, ancestor: I) {
        self.parents[member.index()].store(ancestor.index() as u32, Relaxed);
    }

    #[inline]
    pub fn is_root(&self, member: I) -> bool {
        self.parent(member) == member
    }

    #[inline]
    fn find(&self, mut member: I) -> I {
        loop {
            let parent = self.parent(member);
            let grandparent = self.parent(parent);
            if parent == grandparent {
                return parent;
            }
            self.shorten(member, grandparent);
            member = grandparent;
        }
    }

    /// Joins the sets of each pair.
    pub fn union_all(&self, pairs: &mut [[I; 2]]) {
        self.is_flat.store(false, Relaxed);
        for pairs in pairs.chunks_mut(256) {
            self.find_all(pairs.as_flattened_mut());
            pairs.iter().for_each(|&[a, b]| self.union(a, b));
        }
    }

    #[inline]
    fn union(&self, mut a: I, mut b: I) {
        loop {
            (a, b) = (self.find(a), self.find(b));
            let (low, high) = (a.min(b).index() as u32, a.max(b).index());
            if a == b
                || self.parents[high]
                    .compare_exchange(high as u32, low, Relaxed, Relaxed)
                    .is_ok()
            {
                return;
            }
        }
    }

    /// Makes [`Self::roots`] a single read for each member, until the next union. None may be under way.
    pub fn flatten(&self) {
        if self.is_flat.load(Relaxed) {
            return;
        }
        // A parent comes before its child, and so has its root already.
        for (member, parent) in self.parents.iter().enumerate() {
            if let Some(later) = self.parents.get(member + 2 * AHEAD) {
                prefetch(&self.parents, later.load(Relaxed) as usize);
            }
            let root = self.parents[parent.load(Relaxed) as usize].load(Relaxed);
            parent.store(root, Relaxed);
        }
        self.is_flat.store(true, Relaxed);
    }

    /// The root of each of `members`.
    pub fn roots(&self, members: impl Iterator<Item = I>) -> Vec<I> {
        let mut roots: Vec<I> = members.collect();
        match self.is_flat.load(Relaxed) {
            true => roots.iter_mut().for_each(|it| *it = self.parent(*it)),
            false => self.find_all(&mut roots),
        }
        roots
    }

    fn find_all(&self, members: &mut [I]) {
        climb(
            members,
            |member| self.parent(member),
            |member, ancestor| self.shorten(member, ancestor),
        );
    }
}
