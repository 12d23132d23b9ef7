//! The facts of one table.

use crate::rows::extend_where;

/// A cell without a node: an unknown that is nowhere else.
pub const EMPTY: u32 = crate::rows::NONE;

pub struct Facts {
    /// For each column, each fact's node.
    pub cells: Vec<Vec<u32>>,
    /// Each fact itself, or a fact that it was merged into.
    merged_into: Vec<u32>,
    /// Facts before this one are in finished Saturation Sets, which no FD looks at again.
    pub flushed: u32,
}

impl Facts {
    pub fn new(columns: usize) -> Self {
        Self {
            cells: vec![Vec::new(); columns],
            merged_into: Vec::new(),
            flushed: 0,
        }
    }

    pub fn len(&self) -> u32 {
        self.merged_into.len() as u32
    }

    pub fn reserve(&mut self, more: usize) {
        self.cells
            .iter_mut()
            .chain([&mut self.merged_into])
            .for_each(|column| column.reserve_exact(more));
    }

    /// Makes facts of the cells that were pushed to every column.
    pub fn commit(&mut self) {
        let len = self.cells.first().map_or(0, Vec::len) as u32;
        self.merged_into.extend(self.len()..len);
    }

    #[inline]
    pub fn is_alive(&self, fact: u32) -> bool {
        self.merged_into[fact as usize] == fact
    }

    /// Appends the live facts from `first` on.
    pub fn list_alive(&self, first: u32, out: &mut Vec<u32>) {
        let facts = (first..self.len()).zip(&self.merged_into[first as usize..]);
        extend_where(out, facts.map(|(fact, &into)| (fact, fact == into)));
    }

    #[inline]
    pub fn merge(&mut self, fact: u32, into: u32) {
        self.merged_into[fact as usize] = into;
    }

    /// The live fact that `fact` has become.
    #[inline]
    pub fn survivor(&mut self, mut fact: u32) -> u32 {
        while !self.is_alive(fact) {
            let next = self.merged_into[self.merged_into[fact as usize] as usize];
            self.merged_into[fact as usize] = next;
            fact = next;
        }
        fact
    }

    /// [`Self::survivor`] for readers, which cannot shorten the way.
    #[inline]
    pub fn peek_survivor(&self, mut fact: u32) -> u32 {
        while !self.is_alive(fact) {
            fact = self.merged_into[fact as usize];
        }
        fact
    }

    pub fn memory(&self) -> usize {
        self.cells
            .iter()
            .chain([&self.merged_into])
            .map(|column| column.capacity() * 4)
            .sum()
    }
}

/// The facts that an index has yet to see.
#[derive(Default)]
pub struct Backlog {
    /// Facts from this one on are new.
    pub seen: u32,
    changed: Vec<u32>,
}

impl Backlog {
    pub fn push(&mut self, fact: u32) {
        self.changed.push(fact);
    }

    pub fn has_changes(&self) -> bool {
        !self.changed.is_empty()
    }

    /// Moves the live facts that are new or changed to `out`, each once.
    pub fn drain(&mut self, facts: &mut Facts, out: &mut Vec<u32>) {
        out.clear();
        let changed = self.changed.drain(..).map(|fact| facts.survivor(fact));
        out.extend(changed.filter(|&fact| fact < self.seen));
        out.sort_unstable();
        out.dedup();
        facts.list_alive(self.seen, out);
        self.seen = facts.len();
    }
}
