//! The target instance under construction, and the steps that every kind of dependency shares.

use std::collections::BTreeSet;

use hashbrown::{HashMap, HashSet};

use super::facts::{Backlog, EMPTY, Facts};
use super::fds::FdIndexes;
use super::values::Values;
use super::{Statistics, Supervisor};
use crate::analysis::{Analysis, Component, Firing, Source};
use crate::error::{Error, Result};
use crate::label::Salt;
use crate::model::Constant;
use crate::rows::LargeColumn;

pub struct Instance<'a> {
    pub analysis: &'a Analysis,
    pub number: usize,
    pub component: &'a Component,
    pub supervisor: &'a dyn Supervisor,
    pub blocks: Vec<Assignments>,
    pub classes: Vec<Values>,
    pub relations: Vec<Facts>,
    /// The node of each constant of a target rule, by the rule's name, the class and the constant.
    pub rule_constants: HashMap<(&'a str, usize, &'a Constant), u32>,
    pub fds: FdIndexes,
    /// What each determinant has yet to see, followed by what target rules have for each relation.
    pub backlogs: Vec<Backlog>,
    /// The backlogs that are not empty.
    pub dirty: BTreeSet<usize>,
    /// The egd steps that met different constants.
    pub clashes: Vec<Step>,
    pub history: Option<History>,
    pub statistics: Statistics,
    /// Whether some constants outrank others.
    pub ranked: bool,
}

/// What the nodes of a block's assignments do not hold.
pub struct Assignments {
    pub rows: usize,
    /// The node of each slot in the first row. The other rows follow it.
    pub first_nodes: Vec<u32>,
    pub firings: LargeColumn,
    pub priorities: LargeColumn,
    pub source_rows: LargeColumn,
}

impl Assignments {
    pub fn priority(&self, row: usize) -> &[u8] {
        self.priorities.get(row).unwrap_or_default()
    }

    /// The label that each row gives to a slot with this salt.
    pub fn labels(&self, salt: Salt) -> impl Fn(usize) -> u128 {
        let (firings, nullable) = (self.firings.values::<16>(), self.firings.has_nulls());
        move |row| match nullable && !self.firings.is_valid(row) {
            true => salt.label(u128::MAX),
            false => salt.label(u128::from_be_bytes(firings[row])),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Dependency {
    Fd(usize),
    Egd(usize),
}

/// An egd step: `dependency` equated two nodes, the first of which is in `column` of `fact`.
#[derive(Debug, Clone, Copy)]
pub struct Step {
    pub dependency: Dependency,
    pub relation: usize,
    pub fact: u32,
    pub column: usize,
    pub nodes: [u32; 2],
}

/// Kept only for `EXPLAIN ROW`.
#[derive(Default)]
pub struct History {
    /// The relation, the fact, and the block and row that made it.
    pub facts: Vec<(usize, u32, usize, u32)>,
    pub steps: Vec<Step>,
}

impl Instance<'_> {
    /// The rows of a block, less repeats of a firing that the keys would not collapse.
    pub fn distinct_firings(&self, block: usize) -> Vec<u32> {
        let (plan, assignments) = (&self.component.blocks[block], &self.blocks[block]);
        let rows = 0..assignments.rows as u32;
        if !assignments.firings.has_values() {
            return rows.collect();
        }
        let guards: Option<Vec<(&Values, u32)>> = match &plan.distinct {
            Firing::Always => None,
            Firing::WhenNull(columns) => {
                let slots = plan.slots.iter().zip(&assignments.first_nodes);
                let guards = slots
                    .filter(|(slot, _)| matches!(slot.source, Source::Value { column, .. } if columns.contains(&column)))
                    .map(|(slot, &first)| (&self.classes[slot.class], first));
                Some(guards.filter(|(values, _)| values.has_nulls).collect())
            }
        };
        if guards.as_ref().is_some_and(Vec::is_empty) {
            return rows.collect();
        }
        let mut seen = HashSet::with_capacity(if guards.is_none() { rows.len() } else { 0 });
        rows.filter(|&row| {
            let has_value = |&(values, first): &(&Values, u32)| values.was_constant(first + row);
            guards
                .as_ref()
                .is_some_and(|guards| guards.iter().all(has_value))
                || seen.insert(assignments.firings.get_u128(row as usize))
        })
        .collect()
    }

    /// The node that an assignment first put in a cell.
    pub fn initial_node(&self, block: usize, atom: usize, column: usize, row: u32) -> u32 {
        let slot = self.component.blocks[block].atoms[atom].terms[column];
        slot.map_or(EMPTY, |slot| self.blocks[block].first_nodes[slot] + row)
    }

    /// The tgd step: adds the facts of these rows of a block.
    pub fn add_assignments(&mut self, block: usize, rows: &[u32]) -> Result<()> {
        let component = self.component;
        for atom in component.blocks[block]
            .atoms
            .iter()
            .filter(|_| !rows.is_empty())
        {
            let facts = &mut self.relations[atom.table];
            if let Some(history) = &mut self.history {
                history.facts.extend(
                    (facts.len()..)
                        .zip(rows)
                        .map(|(fact, &row)| (atom.table, fact, block, row)),
                );
            }
            let columns = &component.relations[atom.table].columns;
            for ((cells, slot), column) in facts.cells.iter_mut().zip(&atom.terms).zip(columns) {
                let Some(slot) = *slot else {
                    cells.resize(cells.len() + rows.len(), EMPTY);
                    continue;
                };
                let first = self.blocks[block].first_nodes[slot];
                let nodes = rows.iter().map(|row| first + row);
                let values = &self.classes[column.class];
                if column.may_be_empty && first < values.given && values.has_nulls {
                    cells.extend(nodes.map(|node| {
                        if values.was_constant(node) {
                            node
                        } else {
                            EMPTY
                        }
                    }));
                } else {
                    cells.extend(nodes);
                }
            }
            self.commit_facts(atom.table)?;
        }
        Ok(())
    }

    /// Announces the cells that were pushed to a relation as new facts.
    pub fn commit_facts(&mut self, relation: usize) -> Result<()> {
        check_count(self.relations[relation].cells[0].len())?;
        self.relations[relation].commit();
        let plan = &self.component.relations[relation];
        self.dirty.extend(&plan.determinants);
        if plan.in_rules {
            self.dirty
                .insert(self.component.determinants.len() + relation);
        }
        Ok(())
    }

    /// The egd step. [`Self::note_changes`] must follow.
    #[inline(always)]
    pub fn equate(&mut self, class: usize, step: Step) {
        let priority = |block: usize, row: usize| self.blocks[block].priority(row);
        let priority = self.ranked.then_some(&priority);
        if self.classes[class].union(step.nodes[0], step.nodes[1], priority) {
            self.clashes.push(step);
        }
        if let Some(history) = &mut self.history {
            history.steps.push(step);
        }
    }

    /// Hands the facts whose values have changed to the indexes that watch them.
    pub fn note_changes(&mut self, class: usize) {
        for watcher in self.classes[class].woken.drain(..) {
            self.backlogs[watcher.index as usize].push(watcher.fact);
            self.dirty.insert(watcher.index as usize);
        }
    }

    pub fn memory(&self) -> usize {
        let side = |block: &Assignments| {
            block.firings.memory() + block.priorities.memory() + block.source_rows.memory()
        };
        self.classes.iter().map(Values::memory).sum::<usize>()
            + self.relations.iter().map(Facts::memory).sum::<usize>()
            + self.blocks.iter().map(side).sum::<usize>()
            + self.fds.memory()
    }
}

/// Nodes and facts are numbered in 32 bits.
pub fn check_count(count: usize) -> Result<u32> {
    u32::try_from(count)
        .ok()
        .filter(|&count| count < i32::MAX as u32)
        .ok_or_else(|| {
            Error::new("one Saturation Set has more than 2 billion values in one column").hint(
                "look for a placeholder key that links unrelated rows, and leave it out with WHERE",
            )
        })
}
