//! The whole target, before it is split into stages: its classes, and its FDs in their order.

use arrow::datatypes::DataType;

use super::Description;
use super::classes::Classes;
use super::determinant::{self, Determinant};
use super::foreign_keys::ForeignKeys;
use super::positions::{self, PerPosition, occurrences, positions_of};
use super::reach::Reach;
use crate::error::Result;
use crate::model::{ColumnType, HeadTerm, Policy, Scenario, Term};

pub struct Target<'a> {
    pub description: &'a Description,
    /// With the hidden tables, and without the foreign keys that need no rule.
    pub scenario: &'a Scenario,
    pub foreign_keys: &'a ForeignKeys,
    pub reach: Reach,
    pub classes: Classes,
    /// In the order in which they are applied.
    pub determinants: Vec<Determinant<usize>>,
    pub storage: PerPosition<DataType>,
    pub companions: &'a PerPosition<bool>,
    /// Whether a key, a limit or an egd's body depends on which cells are equal.
    pub read: PerPosition<bool>,
}

impl<'a> Target<'a> {
    pub fn new(
        description: &'a Description,
        scenario: &'a Scenario,
        foreign_keys: &'a ForeignKeys,
        companions: &'a PerPosition<bool>,
        policies: &PerPosition<Policy>,
    ) -> Result<Self> {
        let (reach, tables) = (Reach::new(scenario)?, &scenario.tables);
        let mut classes = Classes::new(scenario, &reach);
        for position in positions::all(tables) {
            classes.all[classes.of[position]].policy = policies[position].clone();
        }
        let mut determinants = determinant::normalize(scenario);
        if description.resolves() {
            determinants = determinant::keep_rows_apart(scenario, determinants, &classes);
        }
        let determinants = determinant::order(scenario, determinants, &classes);
        for position in positions::all(&tables[..description.scenario.tables.len()]) {
            let surrogate = positions::column(tables, position).ty == ColumnType::Surrogate;
            classes.all[classes.of[position]].labelled |= surrogate || companions[position];
        }
        watch_for_over_merging(scenario, &mut classes);
        let mut read = read_positions(scenario, &determinants);
        for limit in &scenario.limits {
            // Each row then has a value of its own, so the rows of an id need only be counted.
            let is_covered =
                |column: &usize| limit.lhs.contains(column) || limit.rhs.contains(column);
            let covers_key = (determinants.iter())
                .any(|it| it.relation == limit.table && it.is_key && it.lhs.iter().all(is_covered));
            let may_tally = description.may_tally() && covers_key && limit.lhs.len() == 1;
            for &column in &limit.lhs {
                let class = &mut classes.all[classes.of[(limit.table, column)]];
                class.keyed |= class.has_constants;
                read[(limit.table, column)] |= class.has_constants || !may_tally;
            }
        }
        (classes.all.iter_mut()).for_each(|class| class.keyed |= description.screens());
        Ok(Self {
            description,
            scenario,
            foreign_keys,
            storage: classes.storage_types(scenario),
            read,
            reach,
            classes,
            determinants,
            companions,
        })
    }

    pub fn is_declared(&self, table: usize) -> bool {
        table < self.description.scenario.tables.len()
    }
}

fn read_positions(scenario: &Scenario, determinants: &[Determinant<usize>]) -> PerPosition<bool> {
    let mut read = PerPosition::new(&scenario.tables, |_, _| false);
    for determinant in determinants {
        (determinant.lhs.iter()).for_each(|&column| read[(determinant.relation, column)] = true);
    }
    for egd in &scenario.egds {
        for (cell, term) in occurrences(&egd.body) {
            read[cell] |=
                matches!(term, Term::Constant(_)) || positions_of(&egd.body, term).len() > 1;
        }
    }
    read
}

/// Marks the classes in which a mapping invents ids. A Skolem term is shared on purpose.
fn watch_for_over_merging(scenario: &Scenario, classes: &mut Classes) {
    let mut has_ids = vec![false; classes.all.len()];
    for mapping in &scenario.mappings {
        for (cell, term) in occurrences(&mapping.head) {
            let column = positions::column(&scenario.tables, cell);
            let surrogate = column.ty == ColumnType::Surrogate;
            has_ids[classes.of[cell]] |= match *term {
                HeadTerm::Value(_) => false,
                HeadTerm::Omitted => column.invents(),
                HeadTerm::Existential(index) => {
                    mapping.existentials[index].arguments.is_none()
                        && (surrogate || positions_of(&mapping.head, term).len() > 1)
                }
            };
        }
    }
    for position in positions::all(&scenario.tables) {
        let number = classes.of[position];
        if classes.all[number].equated && std::mem::take(&mut has_ids[number]) {
            classes.all[number].watched = Some(positions::name(&scenario.tables, position));
        }
    }
}
