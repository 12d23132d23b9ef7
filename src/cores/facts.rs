//! The rows that a search for the core sees, with a list of the facts that have each value.

use std::ops::Range;

use crate::index::{Idx, IndexVec, each};

crate::index::index_types! {
    /// A row, among those of all tables.
    Fact;
}

/// The number of a constant or of a labelled unknown.
pub type Value = u32;

/// A cell whose unknown is nowhere else.
pub const BLANK: Value = Value::MAX;

/// The rows of one table. The first cell of each is never an unknown that can move.
#[derive(Default)]
pub struct Rows {
    pub width: usize,
    /// Row after row.
    pub cells: Vec<Value>,
    /// Each with a hash of the row, which decides among those of one rank.
    pub ranks: Vec<[u64; 2]>,
    /// Those that they have among the rows of all tables.
    pub numbers: Vec<u32>,
}

/// Facts are numbered by table and then by rank, so that no order of arrival shows in the core.
pub struct Facts {
    /// The first fact of each table, and then the end of the last.
    firsts: Vec<Fact>,
    numbers: IndexVec<Fact, u32>,
    /// Where the cells of each fact start, and where those of the last end.
    rows: Vec<usize>,
    cells: Vec<Value>,
    /// Likewise for the list of each value.
    starts: Vec<usize>,
    lists: Vec<Fact>,
}

impl Facts {
    pub fn new(tables: Vec<Rows>, values: usize) -> Self {
        let mut facts = Self {
            firsts: vec![Fact(0)],
            numbers: IndexVec::default(),
            rows: vec![0],
            cells: Vec::with_capacity(tables.iter().map(|it| it.cells.len()).sum()),
            starts: vec![0; values + 1],
            lists: Vec::new(),
        };
        tables.into_iter().for_each(|rows| facts.add_table(rows));
        facts.make_lists();
        facts
    }

    fn add_table(&mut self, rows: Rows) {
        let mut order = Vec::from_iter(rows.ranks.iter().map(|it| it[0]).zip(0_u32..));
        order.sort_unstable_by_key(|it| it.0);
        for equals in order
            .chunk_by_mut(|a, b| a.0 == b.0)
            .filter(|it| it.len() > 1)
        {
            equals.sort_unstable_by_key(|it| rows.ranks[it.1 as usize][1]);
        }
        for row in order.into_iter().map(|it| it.1 as usize) {
            (self.cells).extend(rows.cells[row * rows.width..][..rows.width].iter().copied());
            self.rows.push(self.cells.len());
            self.numbers.push(rows.numbers[row]);
        }
        self.firsts.push(Fact::new(self.numbers.len()));
    }

    fn make_lists(&mut self) {
        let Self { starts, lists, .. } = self;
        let cells = self.cells.iter().filter(|&&value| value != BLANK);
        cells.for_each(|&value| starts[value as usize] += 1);
        (1..starts.len()).for_each(|value| starts[value] += starts[value - 1]);
        // Each list is filled from its end, which leaves it in order and `starts` at its start.
        lists.resize(starts[starts.len() - 1], Fact::NONE);
        for (fact, ends) in self.rows.windows(2).enumerate().rev() {
            for &value in self.cells[ends[0]..ends[1]]
                .iter()
                .filter(|&&it| it != BLANK)
            {
                starts[value as usize] -= 1;
                lists[starts[value as usize]] = Fact::new(fact);
            }
        }
    }

    pub fn all(&self) -> impl Iterator<Item = Fact> + use<> {
        each(Fact(0)..Fact::new(self.numbers.len()))
    }

    pub fn flags(&self) -> IndexVec<Fact, bool> {
        self.all().map(|_| false).collect()
    }

    pub fn table_of(&self, fact: Fact) -> usize {
        self.firsts.partition_point(|&first| first <= fact) - 1
    }

    /// The facts of the table that `fact` is in.
    pub fn peers(&self, fact: Fact) -> Range<Fact> {
        let table = self.table_of(fact);
        self.firsts[table]..self.firsts[table + 1]
    }

    #[inline]
    pub fn cells(&self, fact: Fact) -> &[Value] {
        &self.cells[self.rows[fact.index()]..self.rows[fact.index() + 1]]
    }

    pub fn number(&self, fact: Fact) -> u32 {
        self.numbers[fact]
    }

    /// In ascending order, and once for each of their cells that has it.
    #[inline]
    pub fn with(&self, value: Value) -> &[Fact] {
        &self.lists[self.starts[value as usize]..self.starts[value as usize + 1]]
    }
}
