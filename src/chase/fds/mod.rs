//! Applies FDs to termination.
//!
//! One step takes the first determinant that has facts to see. It groups those by their keys as they
//! are before the step, and only then equates what the groups determine. So the result does not
//! depend on the order of facts, even where resolving a conflict changes a key.

mod index;
mod merge;
mod once;

pub use index::KeyIndex;

use super::agenda::Agenda;
use super::facts::Facts;
use super::ids::{Fact, ValueId};
use super::instance::Instance;
use super::values::Values;
use crate::analysis::{ClassId, DeterminantId, Stage};
use crate::error::Result;
use crate::index::IndexVec;
use merge::Merge;

/// A leader, and a fact that has the same key.
type Pair = (Fact, Fact);

/// What the determinants remember from step to step.
#[derive(Default)]
pub struct Keys {
    indexes: IndexVec<DeterminantId, KeyIndex>,
    scratch: Scratch,
}

#[derive(Default)]
struct Scratch {
    waiting: Vec<Fact>,
    pairs: Vec<Pair>,
    merges: Vec<Merge>,
}

impl Keys {
    pub fn new(stage: &Stage) -> Self {
        Self {
            indexes: (stage.determinants).map(|determinant| KeyIndex::new(stage, determinant)),
            scratch: Scratch::default(),
        }
    }

    pub fn index(&self, determinant: DeterminantId) -> &KeyIndex {
        &self.indexes[determinant]
    }

    pub fn memory(&self) -> usize {
        self.indexes.iter().map(KeyIndex::memory).sum()
    }
}

/// Reads the left-hand side of a determinant from its facts.
#[derive(Clone, Copy)]
pub struct KeyReader<'a> {
    stage: &'a Stage,
    determinant: DeterminantId,
    facts: &'a Facts,
    classes: &'a IndexVec<ClassId, Values>,
}

impl<'a> KeyReader<'a> {
    pub fn new(
        stage: &'a Stage,
        determinant: DeterminantId,
        facts: &'a Facts,
        classes: &'a IndexVec<ClassId, Values>,
    ) -> Self {
        Self {
            stage,
            determinant,
            facts,
            classes,
        }
    }

    /// Each column of the key, with the values of its class.
    fn columns(self) -> impl ExactSizeIterator<Item = (usize, &'a Values)> {
        let determinant = &self.stage.determinants[self.determinant];
        let values = move |column| &self.classes[self.stage.class_at(determinant.relation, column)];
        (determinant.lhs.iter()).map(move |&column| (column, values(column)))
    }

    /// The key of one fact as it is now.
    fn key(self, fact: Fact) -> impl Iterator<Item = ValueId> {
        (self.columns()).map(move |(column, values)| values.id_of(self.facts.cell(fact, column)))
    }

    /// Replaces `out` with the keys of `facts`, by column.
    fn keys(self, facts: &[Fact], out: &mut Vec<Vec<ValueId>>) {
        out.resize_with(self.columns().len(), Vec::new);
        for ((column, values), ids) in self.columns().zip(out) {
            let cells = self.facts.column(column);
            values.ids_of(facts.iter().map(|fact| cells[fact.0 as usize]), ids);
        }
    }
}

impl Instance<'_> {
    pub(super) fn apply_fds(&mut self) -> Result<()> {
        let stage = self.stage;
        let mut scratch = std::mem::take(&mut self.keys.scratch);
        while let Some(id) = self.agenda.next_determinant() {
            let determinant = &stage.determinants[id];
            scratch.pairs.clear();
            if determinant.revisited || !self.pair_once(id, &mut scratch) {
                self.pair_by_index(id, &mut scratch)?;
            }
            if !scratch.pairs.is_empty() {
                self.statistics.merges += scratch.pairs.len();
                self.merge_pairs(determinant, &scratch.pairs, &mut scratch.merges)?;
            }
            self.account(scratch.waiting.len(), || None)?;
        }
        // A large buffer is seldom needed again.
        if scratch.waiting.capacity() < 1 << 17 {
            self.keys.scratch = scratch;
        }
        Ok(())
    }

    /// Pairs the facts that a determinant has yet to see with those that its index has.
    fn pair_by_index(&mut self, id: DeterminantId, scratch: &mut Scratch) -> Result<()> {
        let (stage, reader) = (self.stage, Agenda::of_determinant(id));
        let determinant = &stage.determinants[id];
        let (facts, index) = (
            &mut self.relations[determinant.relation],
            &mut self.keys.indexes[id],
        );
        let Scratch { waiting, pairs, .. } = scratch;
        let keys = KeyReader::new(stage, id, facts, &self.classes);
        if index.make_dense(keys) {
            self.agenda.rewind(reader, facts.flushed());
        }
        self.agenda.take_all(reader, facts, waiting);
        index.pair(keys, waiting, self.supervisor.threads(), pairs)?;
        for &column in determinant.lhs.iter().filter(|_| determinant.revisited) {
            let values = &mut self.classes[stage.class_at(determinant.relation, column)];
            for &fact in waiting
                .iter()
                .take(if values.may_change() { usize::MAX } else { 0 })
            {
                values.watch(facts.cell(fact, column), reader, fact);
            }
        }
        for &(leader, fact) in pairs.iter().filter(|_| determinant.is_key) {
            // Once there is no solution, a leader may have lost its key and be paired itself.
            facts.merge(facts.survivor(fact), facts.survivor(leader));
        }
        Ok(())
    }
}
