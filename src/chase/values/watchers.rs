//! The facts that someone wants to see again when a value changes.

use crate::chase::ids::{Fact, Node, Reader};
use crate::index::Idx;
use crate::rows::NONE;

/// A watcher is woken once, and must watch again if it still cares.
#[derive(Default)]
pub struct Watchers {
    /// For each root, the start of its list in `entries`.
    firsts: Vec<u32>,
    /// A watcher, and the next in its list.
    entries: Vec<((Reader, Fact), u32)>,
    woken: Vec<(Reader, Fact)>,
}

impl Watchers {
    /// `nodes` is the size of the class.
    #[inline]
    pub fn add(&mut self, root: Node, nodes: usize, watcher: (Reader, Fact)) {
        if self.firsts.len() <= root.index() {
            self.firsts.resize(nodes, NONE);
        }
        let next = std::mem::replace(&mut self.firsts[root.index()], self.entries.len() as u32);
        self.entries.push((watcher, next));
    }

    #[inline]
    pub fn wake(&mut self, root: Node) {
        let first = self.firsts.get_mut(root.index());
        let mut next = first.map_or(NONE, |first| std::mem::replace(first, NONE));
        while let Some(&(watcher, after)) = self.entries.get(next as usize) {
            self.woken.push(watcher);
            next = after;
        }
    }

    pub fn take_woken(&mut self) -> impl Iterator<Item = (Reader, Fact)> {
        self.woken.drain(..)
    }

    pub fn memory(&self) -> usize {
        self.firsts.capacity() * 4 + self.entries.capacity() * 12 + self.woken.capacity() * 8
    }
}
