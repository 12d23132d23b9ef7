//! What the kernel notes for reports: the clashes and, for `EXPLAIN ROW`, every step.

use super::ids::{Fact, Node};
use super::limits::Counts;
use crate::analysis::{BlockId, RelationId};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Dependency {
    /// By its number in the scenario.
    Fd(usize),
    /// Two equal cells became one, as their rows or their copies did.
    Sameness,
    /// By its number in the stage.
    Egd(usize),
}

/// An egd step: `dependency` equated two nodes, the first of which is in `column` of `fact`.
#[derive(Debug, Clone, Copy)]
pub struct Step {
    pub dependency: Dependency,
    pub relation: RelationId,
    pub fact: Fact,
    pub column: usize,
    pub nodes: [Node; 2],
}

/// The facts that the body of a rule matched, by atom.
pub type Matched = Vec<(RelationId, Fact)>;

/// What made a fact.
#[derive(Debug, Clone)]
pub enum Maker {
    Assignment {
        block: BlockId,
        atom: usize,
        row: u32,
    },
    /// A tgd, by its number in the stage.
    Tgd(usize, Matched),
}

/// The matches of a denial.
pub struct Breach {
    /// By its number in the stage.
    pub denial: usize,
    /// For one match after another, the fact of each atom.
    pub facts: Vec<Fact>,
    /// The search ended before it had found them all.
    pub has_more: bool,
}

#[derive(Default)]
pub struct History {
    pub facts: Vec<(RelationId, Fact, Maker)>,
    /// The step of an FD has no match.
    pub steps: Vec<(Step, Matched)>,
}

#[derive(Default)]
pub struct Journal {
    /// The steps that met different constants.
    pub clashes: Vec<Step>,
    pub breaches: Vec<Breach>,
    pub counts: Counts,
    pub history: Option<History>,
}
