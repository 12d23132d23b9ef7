//! Who has yet to see which facts.

use std::collections::BTreeSet;

use super::facts::Facts;
use super::ids::{Fact, Reader};
use crate::analysis::{DeterminantId, RelationId, Stage};
use crate::index::{Idx, IndexVec};

/// The determinants are the first readers, in their order. Then comes one for each relation, which
/// stands for the target rules.
pub struct Agenda {
    backlogs: IndexVec<Reader, Backlog>,
    /// The readers whose backlogs may not be empty.
    awake: BTreeSet<Reader>,
    determinants: usize,
}

#[derive(Default)]
struct Backlog {
    /// Facts from this one on are new.
    seen: Fact,
    changed: Vec<Fact>,
}

impl Agenda {
    pub fn new(stage: &Stage) -> Self {
        let readers = 0..stage.determinants.len() + stage.relations.len();
        Self {
            backlogs: readers.map(|_| Backlog::default()).collect(),
            awake: BTreeSet::new(),
            determinants: stage.determinants.len(),
        }
    }

    pub fn of_determinant(determinant: DeterminantId) -> Reader {
        Reader(determinant.0)
    }

    pub fn of_rules(&self, relation: RelationId) -> Reader {
        Reader::new(self.determinants + relation.index())
    }

    pub fn wake_determinants(&mut self, determinants: impl Iterator<Item = DeterminantId>) {
        self.awake.extend(determinants.map(Self::of_determinant));
    }

    /// Notes that a relation has new facts.
    pub fn announce(&mut self, stage: &Stage, relation: RelationId) {
        self.wake_determinants(stage.relations[relation].determinants.iter().copied());
        if stage.relations[relation].in_rules {
            self.awake.insert(self.of_rules(relation));
        }
    }

    /// Notes that a value which `reader` looks at has changed in `fact`.
    pub fn show_again(&mut self, reader: Reader, fact: Fact) {
        self.backlogs[reader].changed.push(fact);
        self.awake.insert(reader);
    }

    /// Makes all facts from `first` on new to `reader`.
    pub fn rewind(&mut self, reader: Reader, first: Fact) {
        self.backlogs[reader].seen = first;
    }

    /// The first determinant that has work to do.
    pub fn next_determinant(&mut self) -> Option<DeterminantId> {
        let first = *self
            .awake
            .first()
            .filter(|it| it.index() < self.determinants)?;
        self.awake.remove(&first);
        Some(DeterminantId(first.0))
    }

    /// A relation that has news for the rules, once no determinant has work.
    pub fn next_relation(&mut self) -> Option<RelationId> {
        let first = self.awake.pop_first()?;
        Some(RelationId::new(first.index() - self.determinants))
    }

    /// Replaces `out` with the live facts that `reader` has seen and that have changed since.
    pub fn take_changed(&mut self, reader: Reader, facts: &Facts, out: &mut Vec<Fact>) {
        let backlog = &mut self.backlogs[reader];
        out.clear();
        let changed = backlog.changed.drain(..).map(|fact| facts.survivor(fact));
        out.extend(changed.filter(|&fact| fact < backlog.seen));
        out.sort_unstable();
        out.dedup();
    }

    /// Counts all facts as seen, and returns the first that was new.
    pub fn take_new(&mut self, reader: Reader, facts: &Facts) -> Fact {
        std::mem::replace(&mut self.backlogs[reader].seen, facts.end())
    }

    /// Replaces `out` with the live facts that are changed or new, in ascending order.
    pub fn take_all(&mut self, reader: Reader, facts: &Facts, out: &mut Vec<Fact>) {
        self.take_changed(reader, facts, out);
        facts.list_alive(self.take_new(reader, facts)..facts.end(), out);
    }
}
