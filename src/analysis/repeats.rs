//! Which assignments need the hash of their firing.
//!
//! A mapping fires once per distinct body row, but removing repeats first would cost a pass of its
//! own. Mostly the keys collapse a repeat anyway. So the hash is only computed where they do not, or
//! where a label is made from it.

use arrow::datatypes::DataType;
use serde::{Deserialize, Serialize};

use super::block::{Block, Slot, Source};
use super::ids::SlotId;
use super::layout::{AssignmentColumn, Layout};
use super::stage::Stage;
use super::target::Target;
use crate::index::{IndexVec, index_or_push};
use crate::label::Stored;
use crate::model::{Criterion, HeadTerm};

/// A choice of assignments.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Firing {
    Always,
    /// Those with a NULL in one of these columns.
    WhenNull(Vec<usize>),
}

impl Default for Firing {
    fn default() -> Self {
        Self::WhenNull(Vec::new())
    }
}

impl Firing {
    /// Adds the assignments of `other`, whose columns `column` translates.
    pub(super) fn include(&mut self, other: &Self, column: impl Fn(usize) -> usize) {
        match (&mut *self, other) {
            (Self::Always, _) => {}
            (_, Self::Always) => *self = Self::Always,
            (Self::WhenNull(own), Self::WhenNull(more)) => {
                more.iter()
                    .for_each(|&it| _ = index_or_push(own, column(it)));
            }
        }
    }
}

impl Block {
    /// Sets `distinct`, `firing` and `body_row`, and tells `layout` what to compute.
    pub(super) fn plan_firings(&mut self, target: &Target, stage: &Stage, layout: &mut Layout) {
        self.distinct = match target.description.trace {
            Some(_) => Firing::Always,
            None if target.description.screens() => Firing::Always,
            None => self.uncollapsed(stage, |slot| slot.source.key_column().is_some()),
        };
        self.firing = self.distinct.clone();
        for (id, slot) in self.slots.indexed() {
            let needed = self.labels_from_firing(target, stage, id);
            match slot.source {
                Source::Shared { .. } => layout.firing.include(&needed, |it| self.columns[it]),
                _ => self.firing.include(&needed, |it| it),
            }
        }
        let body_row = target.description.body_rows.get(&self.mapping);
        if let (Firing::Always, Some(row), []) = (&self.firing, body_row, &self.interned[..]) {
            let stored = |(value, source): &(usize, _)| self.find_stored(layout, *value, source);
            self.body_row = row.iter().map(stored).collect();
        }
        if self.body_row.is_some() {
            self.firing = Firing::default();
        }
        layout.firing.include(&self.firing, |it| self.columns[it]);
    }

    /// Follows two copies of one assignment through the FDs, and returns those for which not all
    /// facts merge. `is_same` tells which slots are equal in the copies from the start.
    pub(super) fn uncollapsed(&self, stage: &Stage, is_same: impl Fn(&Slot) -> bool) -> Firing {
        // A resolved conflict can turn the two copies of a constant into two unknowns.
        let stays = |slot: &Slot| {
            slot.source.value_column().is_none() || !stage.classes[slot.class].is_overruled()
        };
        let mut same: IndexVec<SlotId, bool> = self.slots.map(is_same);
        let (mut guards, mut merged) = (Vec::new(), vec![false; self.atoms.len()]);
        let mut changed = true;
        while std::mem::take(&mut changed) {
            for (index, atom) in self.atoms.iter().enumerate() {
                let agrees = |&column: &usize| {
                    atom.cells[column].is_some_and(|slot| same[slot] && stays(&self.slots[slot]))
                };
                let determinants = stage.relations[atom.relation].determinants.iter();
                let mut keys = determinants.map(|&id| &stage.determinants[id]);
                let key = keys.find(|key| key.is_key && key.lhs.iter().all(agrees));
                if let Some(key) = key.filter(|_| !merged[index]) {
                    for column in key
                        .lhs
                        .iter()
                        .filter_map(|&it| self.value_column(index, it))
                    {
                        index_or_push(&mut guards, column);
                    }
                    (atom.cells.iter().flatten()).for_each(|&slot| same[slot] = true);
                    (merged[index], changed) = (true, true);
                }
            }
        }
        match merged.contains(&false) {
            true => Firing::Always,
            false => Firing::WhenNull(guards),
        }
    }

    /// The assignments in which a slot's label is made from the firing, or its firings are counted.
    fn labels_from_firing(&self, target: &Target, stage: &Stage, id: SlotId) -> Firing {
        let (slot, class) = (&self.slots[id], &stage.classes[self.slots[id].class]);
        if slot.source.value_column().is_some() && class.ranks_by(Criterion::MostFrequent) {
            return Firing::Always;
        }
        if !class.labelled {
            return Firing::default();
        }
        if let Source::Value { column } = slot.source {
            // A tie leaves an unknown where a constant was.
            return match class.equated && class.policy.keeps() {
                true => Firing::Always,
                false => Firing::WhenNull(vec![column]),
            };
        }
        // A Skolem term has a label of its own, unless an argument is no constant.
        let is_hidden =
            |atom: usize| !target.is_declared(stage.relations[self.atoms[atom].relation].table);
        let defines =
            |&atom: &usize| is_hidden(atom) && self.atoms[atom].cells.last() == Some(&Some(id));
        if let Some(atom) = (0..self.atoms.len()).find(defines) {
            let arguments = 0..self.atoms[atom].cells.len() - 1;
            let columns = arguments.map(|column| self.value_column(atom, column));
            return columns
                .collect::<Option<_>>()
                .map_or(Firing::Always, Firing::WhenNull);
        }
        let mapping = &target.scenario.mappings[self.mapping];
        match mapping.head[self.atoms[slot.cell.0].place].terms[slot.cell.1] {
            // The block that has the term's own atom speaks for it.
            HeadTerm::Existential(it) if mapping.existentials[it].arguments.is_some() => {
                Firing::default()
            }
            _ => Firing::Always,
        }
    }

    /// A column that holds one of the mapping's values unchanged.
    fn find_stored(
        &self,
        layout: &Layout,
        wanted: usize,
        source: &DataType,
    ) -> Option<(usize, Stored)> {
        let mut columns = self
            .columns
            .iter()
            .map(|&it| &layout.columns[it])
            .enumerate();
        columns.find_map(|(index, column)| match column {
            AssignmentColumn::Value {
                value,
                declared,
                storage,
            } if *value == wanted => {
                Stored::new(source, declared).and(Some(index).zip(Stored::new(source, storage)))
            }
            _ => None,
        })
    }
}
