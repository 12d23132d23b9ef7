//! The target instance under construction, and the steps that every kind of dependency shares.

use hashbrown::HashMap;

use super::agenda::Agenda;
use super::assignments::Assignments;
use super::facts::Facts;
use super::fds::Keys;
use super::ids::{EMPTY, Fact, Node};
use super::journal::{Breach, History, Journal, Maker, Matched, Step};
use super::limits::Counts;
use super::values::{Candidate, Values};
use super::{Statistics, Supervisor};
use crate::analysis::{
    Analysis, BlockId, ClassId, Firing, RelationId, SlotId, Source, Stage, StageId,
};
use crate::error::{Error, Result};
use crate::index::{Idx, IndexVec};
use crate::model::Criterion;

/// Memory is counted again after this many facts were added or looked at.
const RECOUNT: usize = 1 << 12;

pub struct Instance<'a> {
    pub analysis: &'a Analysis,
    pub stage: &'a Stage,
    pub(super) id: StageId,
    pub(super) supervisor: &'a dyn Supervisor,
    pub(super) blocks: IndexVec<BlockId, Assignments<'a>>,
    pub(super) classes: IndexVec<ClassId, Values>,
    pub(super) relations: IndexVec<RelationId, Facts>,
    pub(super) keys: Keys,
    pub(super) agenda: Agenda,
    pub(super) journal: Journal,
    pub(super) statistics: Statistics,
    meter: Meter,
}

/// Keeps the supervisor told about memory, without counting it at every step.
#[derive(Default)]
struct Meter {
    bytes: usize,
    /// What the rules hold.
    outside: usize,
    uncounted_work: usize,
}

impl<'a> Instance<'a> {
    pub(super) fn new(
        analysis: &'a Analysis,
        id: StageId,
        supervisor: &'a dyn Supervisor,
        blocks: IndexVec<BlockId, Assignments<'a>>,
        classes: IndexVec<ClassId, Values>,
        relations: IndexVec<RelationId, Facts>,
    ) -> Self {
        let stage = &analysis.stages[id];
        Self {
            analysis,
            stage,
            id,
            supervisor,
            blocks,
            classes,
            relations,
            keys: Keys::new(stage),
            agenda: Agenda::new(stage),
            journal: Journal {
                history: analysis.description.trace.is_some().then(History::default),
                ..Journal::default()
            },
            statistics: Statistics::default(),
            meter: Meter::default(),
        }
    }

    pub fn values(&self, class: ClassId) -> &Values {
        &self.classes[class]
    }

    /// The values of a column's class.
    pub fn values_at(&self, relation: RelationId, column: usize) -> &Values {
        &self.classes[self.stage.class_at(relation, column)]
    }

    pub fn facts(&self, relation: RelationId) -> &Facts {
        &self.relations[relation]
    }

    pub fn assignments(&self, block: BlockId) -> &Assignments<'a> {
        &self.blocks[block]
    }

    pub fn clashes(&self) -> &[Step] {
        &self.journal.clashes
    }

    pub fn counts(&self) -> &Counts {
        &self.journal.counts
    }

    pub fn breaches(&self) -> &[Breach] {
        &self.journal.breaches
    }

    pub fn history(&self) -> Option<&History> {
        self.journal.history.as_ref()
    }

    pub fn statistics(&self) -> Statistics {
        self.statistics
    }

    /// The different constants in the group of `root`, the best first.
    pub fn candidates(&self, class: ClassId, root: Node) -> Vec<Candidate> {
        let values = &self.classes[class];
        let members = values.disputed().into_iter().filter(|it| it.0 == root);
        values.candidates(members.map(|it| it.1), &self.blocks)
    }

    /// The first criterion of the class's policy that tells two candidates apart.
    pub fn deciding_criterion(&self, class: ClassId, pair: [Candidate; 2]) -> Option<Criterion> {
        Some(self.classes[class].decide(pair, &self.blocks)?.0)
    }

    /// The node that an assignment first put in a cell.
    pub fn initial_node(&self, block: BlockId, atom: usize, column: usize, row: u32) -> Node {
        let slot = self.stage.blocks[block].atoms[atom].cells[column];
        slot.map_or(EMPTY, |slot| self.blocks[block].node(slot, row))
    }

    /// The rows of a block, less repeats of a firing that the keys would not collapse.
    pub(super) fn distinct_firings(&mut self, block: BlockId) -> Vec<u32> {
        let (plan, assignments) = (&self.stage.blocks[block], &self.blocks[block]);
        let rows = 0..assignments.rows() as u32;
        // Only a row with a NULL in one of these slots can be such a repeat.
        let guards: Option<Vec<(SlotId, ClassId)>> = match &plan.distinct {
            Firing::Always => None,
            Firing::WhenNull(columns) => {
                let is_guard = |source: Source| {
                    source
                        .value_column()
                        .is_some_and(|it| columns.contains(&it))
                };
                let slots = plan.slots.indexed().filter(|it| is_guard(it.1.source));
                let slots = slots.map(|(id, slot)| (id, slot.class));
                Some(
                    slots
                        .filter(|it| self.classes[it.1].constants().has_nulls())
                        .collect(),
                )
            }
        };
        if !assignments.firings().has_values() || guards.as_ref().is_some_and(Vec::is_empty) {
            return rows.collect();
        }
        let mut firsts = HashMap::with_capacity(if guards.is_none() { rows.len() } else { 0 });
        let (mut kept, mut repeats) = (Vec::new(), Vec::new());
        for row in rows {
            let has_value = |&(slot, class): &(SlotId, ClassId)| {
                self.classes[class]
                    .constants()
                    .was_constant(assignments.node(slot, row))
            };
            let first = match &guards {
                Some(guards) if guards.iter().all(has_value) => row,
                _ => *firsts
                    .entry(assignments.firings().get_u128(row as usize))
                    .or_insert(row),
            };
            match first == row {
                true => kept.push(row),
                false => repeats.push([first, row]),
            }
        }
        // Another block may keep the other copy, so their handles must stand for the same.
        for (id, slot) in plan
            .slots
            .indexed()
            .filter(|it| matches!(it.1.source, Source::Shared { .. }))
        {
            for [a, b] in repeats
                .iter()
                .map(|rows| rows.map(|row| assignments.node(id, row)))
            {
                self.classes[slot.class].unite_unknowns(a, b);
            }
        }
        if let Some(trace) = &self.analysis.description.trace {
            kept.retain(|&row| !trace.rejects(assignments.firings().get_u128(row as usize)));
        }
        kept
    }

    /// The tgd step of a mapping: adds the facts of these rows of a block.
    pub(super) fn add_assignments(&mut self, block: BlockId, rows: &[u32]) -> Result<()> {
        let stage = self.stage;
        for (place, atom) in stage.blocks[block]
            .atoms
            .iter()
            .enumerate()
            .filter(|_| !rows.is_empty())
        {
            let (facts, assignments) = (&mut self.relations[atom.relation], &self.blocks[block]);
            check_count(facts.end().index() + rows.len())?;
            if let Some(history) = &mut self.journal.history {
                history
                    .facts
                    .extend((facts.end().0..).zip(rows).map(|(fact, &row)| {
                        (
                            atom.relation,
                            Fact(fact),
                            Maker::Assignment {
                                block,
                                atom: place,
                                row,
                            },
                        )
                    }));
            }
            facts.add(rows.len(), |column, cells| {
                let Some(slot) = atom.cells[column] else {
                    return cells.resize(cells.len() + rows.len(), EMPTY);
                };
                let (column, first) = (
                    &stage.relations[atom.relation].columns[column],
                    assignments.node(slot, 0),
                );
                let constants = self.classes[column.class].constants();
                let nodes = rows.iter().map(|row| Node(first.0 + row));
                if column.may_be_empty && first.index() < constants.given() && constants.has_nulls()
                {
                    cells.extend(nodes.map(|node| {
                        if constants.was_constant(node) {
                            node
                        } else {
                            EMPTY
                        }
                    }));
                } else {
                    cells.extend(nodes);
                }
            });
            self.agenda.announce(stage, atom.relation);
        }
        Ok(())
    }

    /// The egd step. [`Self::note_changes`] must follow.
    #[inline]
    pub(super) fn equate(&mut self, step: Step, matched: impl FnOnce() -> Matched) {
        let class = self.stage.class_at(step.relation, step.column);
        if self.classes[class].unite(step.nodes[0], step.nodes[1], &self.blocks) {
            self.journal.clashes.push(step);
        }
        if let Some(history) = &mut self.journal.history {
            history.steps.push((step, matched()));
        }
    }

    /// Puts the facts whose values have changed back on the agenda.
    pub(super) fn note_changes(&mut self, class: ClassId) {
        for (reader, fact) in self.classes[class].take_woken() {
            self.agenda.show_again(reader, fact);
        }
    }

    /// Notes that `facts` were worked on, and fails if the chase is cancelled or takes too much
    /// memory. `outside` gives what is held outside the instance, if that has changed.
    pub(super) fn account(
        &mut self,
        facts: usize,
        outside: impl FnOnce() -> Option<usize>,
    ) -> Result<()> {
        self.meter.uncounted_work += facts;
        if self.meter.uncounted_work >= RECOUNT {
            self.meter.uncounted_work = 0;
            self.meter.outside = outside().unwrap_or(self.meter.outside);
            self.meter.bytes = self.classes.iter().map(Values::memory).sum::<usize>()
                + self.relations.iter().map(Facts::memory).sum::<usize>()
                + self.blocks.iter().map(Assignments::memory).sum::<usize>()
                + self.journal.clashes.capacity() * size_of::<Step>()
                + self.keys.memory();
        }
        self.check_memory(0)
    }

    /// Fails as [`Self::account`] does, if `more` bytes are held for the moment.
    pub(super) fn check_memory(&self, more: usize) -> Result<()> {
        self.supervisor
            .check(self.meter.bytes + self.meter.outside + more)
    }
}

/// Nodes and facts are numbered in 31 bits.
pub fn check_count(count: usize) -> Result<()> {
    if count < i32::MAX as usize {
        return Ok(());
    }
    Err(
        Error::new("one Saturation Set has more than 2 billion values in one column").hint(
            "look for a placeholder key that links unrelated rows, and leave it out with WHERE",
        ),
    )
}
