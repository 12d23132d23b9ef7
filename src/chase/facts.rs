//! The facts of one table.

use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::ids::{Fact, Node};
use crate::index::{Idx, each};
use crate::rows::extend_where;

/// A fact is *alive* until it is merged into another. Facts are never removed, so their numbers
/// tell their age.
pub struct Facts {
    /// For each column, each fact's node.
    cells: Vec<Vec<Node>>,
    /// Each fact itself, or a fact that it was merged into. Readers shorten the ways.
    merged_into: Vec<AtomicU32>,
    has_merges: bool,
    /// Facts before this one are in finished Saturation Sets, which no FD looks at again.
    flushed: Fact,
}

impl Facts {
    pub fn new(columns: usize, capacity: usize) -> Self {
        Self {
            cells: (0..columns).map(|_| Vec::with_capacity(capacity)).collect(),
            merged_into: Vec::with_capacity(capacity),
            has_merges: false,
            flushed: Fact(0),
        }
    }

    /// The number that the next fact will get.
    pub fn end(&self) -> Fact {
        Fact::new(self.merged_into.len())
    }

    pub fn column(&self, column: usize) -> &[Node] {
        &self.cells[column]
    }

    #[inline]
    pub fn cell(&self, fact: Fact, column: usize) -> Node {
        self.cells[column][fact.index()]
    }

    pub(super) fn columns_mut(&mut self) -> &mut [Vec<Node>] {
        &mut self.cells
    }

    /// Adds `count` facts. `fill` appends their cells to each column.
    pub(super) fn add(&mut self, count: usize, mut fill: impl FnMut(usize, &mut Vec<Node>)) {
        let first = self.end().0;
        for (column, cells) in self.cells.iter_mut().enumerate() {
            fill(column, cells);
            debug_assert_eq!(cells.len(), first as usize + count);
        }
        (self.merged_into).extend((first..first + count as u32).map(AtomicU32::new));
    }

    /// Replaces live facts with copies of themselves, so that they count as new.
    pub(super) fn renew(&mut self, facts: &[Fact]) {
        let first = self.end().index();
        self.add(facts.len(), |_, cells| {
            facts
                .iter()
                .for_each(|fact| cells.push(cells[fact.index()]));
        });
        for (copy, &fact) in (first..).zip(facts) {
            self.merge(fact, Fact::new(copy));
        }
    }

    #[inline]
    fn next(&self, fact: Fact) -> Fact {
        Fact(self.merged_into[fact.index()].load(Relaxed))
    }

    #[inline]
    pub fn is_alive(&self, fact: Fact) -> bool {
        !self.has_merges || self.next(fact) == fact
    }

    /// Appends the live facts among `range`.
    pub fn list_alive(&self, range: Range<Fact>, out: &mut Vec<Fact>) {
        if !self.has_merges {
            return out.extend(each(range));
        }
        let into = &self.merged_into[range.start.index()..range.end.index()];
        let facts = each(range).zip(into);
        extend_where(
            out,
            facts.map(|(fact, into)| (fact, fact.0 == into.load(Relaxed))),
        );
    }

    pub fn alive(&self) -> Vec<Fact> {
        let mut alive = Vec::new();
        self.list_alive(Fact(0)..self.end(), &mut alive);
        alive
    }

    /// Both are alive. Merging a fact into itself does nothing.
    #[inline]
    pub(super) fn merge(&mut self, fact: Fact, into: Fact) {
        self.has_merges |= fact != into;
        *self.merged_into[fact.index()].get_mut() = into.0;
    }

    /// The live fact that `fact` has become.
    #[inline]
    pub fn survivor(&self, mut fact: Fact) -> Fact {
        while !self.is_alive(fact) {
            let next = self.next(self.next(fact));
            self.merged_into[fact.index()].store(next.0, Relaxed);
            fact = next;
        }
        fact
    }

    pub(super) fn flushed(&self) -> Fact {
        self.flushed
    }

    pub(super) fn flush(&mut self) {
        self.flushed = self.end();
    }

    /// For each column, the nodes of the live facts.
    pub(super) fn into_live_cells(mut self) -> Vec<Vec<Node>> {
        if self.has_merges {
            let alive = self.alive();
            for cells in &mut self.cells {
                *cells = alive.iter().map(|fact| cells[fact.index()]).collect();
            }
        }
        self.cells
    }

    pub fn memory(&self) -> usize {
        self.merged_into.capacity() * 4 * (self.cells.len() + 1)
    }
}
