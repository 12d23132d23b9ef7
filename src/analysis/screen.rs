//! The part of a scenario that decides which firings are rejected.
//!
//! Starting from the `REJECT` guards, it takes every dependency that can change a value which they
//! read, and so on backwards. All other tables, columns and mappings are left out, so that they
//! neither take time nor tie unrelated firings into one Saturation Set.

use arrow::datatypes::DataType;

use super::classes::Classes;
use super::policies;
use super::positions::{self, PerPosition, Position, occurrences};
use super::reach::Reach;
use super::skolem::with_hidden_tables;
use crate::error::{Error, Result};
use crate::model::{
    Column, ColumnType, Egd, HeadTerm, Mapping, OnConflict, Policy, Scenario, Table, Tgd,
};

pub struct Screen {
    /// It has all the tables. Its only policies are `FAIL` and `REJECT`.
    pub scenario: Scenario,
    /// For each of its mappings, the declared one.
    pub mappings: Vec<usize>,
}

/// What the guards depend on.
struct Needs<'a> {
    /// With its hidden tables.
    scenario: &'a Scenario,
    classes: Classes,
    of_class: Vec<bool>,
    of_table: Vec<bool>,
    /// Tables in which a row counts even if it has nothing but a key.
    observed: Vec<bool>,
    changed: bool,
}

impl Screen {
    /// `None` if no firing can be rejected. Fails if taking one back could change more than it added.
    pub fn new(declared: &Scenario, on_conflict: OnConflict) -> Result<Option<Self>> {
        if !declared.can_reject() {
            return Ok(None);
        }
        let scenario = &*with_hidden_tables(declared)?;
        let reach = Reach::new(scenario)?;
        let policies = policies::resolve(scenario, &reach, &on_conflict.into())?;
        let needs = Needs::new(scenario, Classes::new(scenario, &reach), &policies);
        needs.check(&policies)?;
        let heads = declared.mappings.iter().zip(&scenario.mappings);
        let reduced = heads.map(|(declared, extended)| needs.mapping(declared, extended));
        let (numbers, mappings): (Vec<usize>, Vec<Mapping>) = (0..)
            .zip(reduced)
            .filter(|(_, mapping)| !mapping.head.is_empty())
            .unzip();
        let mut screened = Scenario {
            tables: (0..declared.tables.len())
                .map(|table| needs.table(table, &policies))
                .collect(),
            egds: declared
                .egds
                .iter()
                .filter_map(|it| needs.egd(it))
                .collect(),
            mappings,
            ..declared.clone()
        };
        screened.tgds.retain(|tgd| needs.has_tgd(tgd));
        screened.limits.retain(|limit| limit.rejects);
        (screened.fds).retain(|fd| fd.rhs.iter().any(|&it| needs.has((fd.table, it))));
        Ok((!numbers.is_empty()).then_some(Self {
            scenario: screened,
            mappings: numbers,
        }))
    }
}

impl<'a> Needs<'a> {
    fn new(scenario: &'a Scenario, classes: Classes, policies: &PerPosition<Policy>) -> Self {
        let tables = &scenario.tables;
        let mut needs = Self {
            scenario,
            of_class: vec![false; classes.all.len()],
            of_table: vec![false; tables.len()],
            observed: vec![false; tables.len()],
            classes,
            changed: false,
        };
        for position in positions::all(tables) {
            if policies[position] == Policy::Reject && needs.can_clash(position) {
                needs.add(position);
            }
        }
        for limit in scenario.limits.iter().filter(|limit| limit.rejects) {
            needs.observe(limit.table);
            (limit.lhs.iter().chain(&limit.rhs)).for_each(|&it| needs.add((limit.table, it)));
        }
        needs.changed = true;
        while std::mem::take(&mut needs.changed) {
            needs.follow();
        }
        needs
    }

    fn follow(&mut self) {
        let scenario = self.scenario;
        for fd in &scenario.fds {
            if fd.rhs.iter().any(|&column| self.has((fd.table, column))) {
                self.add_table(fd.table);
                (fd.lhs.iter()).for_each(|&column| self.add((fd.table, column)));
            }
        }
        for egd in &scenario.egds {
            if self.egd(egd).is_some() {
                egd.body.iter().for_each(|atom| self.observe(atom.table));
                positions::tested(&egd.body, &egd.condition).for_each(|cell| self.add(cell));
            }
        }
        for tgd in &scenario.tgds {
            if self.has_tgd(tgd) {
                tgd.body.iter().for_each(|atom| self.observe(atom.table));
                (positions::copies(tgd).flat_map(|it| it.0)).for_each(|cell| self.add(cell));
            }
        }
        // Whether a Skolem term can be a plain NULL depends on all the columns that it is in.
        let all = || positions::all(&scenario.tables);
        for optional in all().filter(|&it| positions::column(&scenario.tables, it).optional) {
            for other in all() {
                if self.has(optional) && self.classes.of[other] == self.classes.of[optional] {
                    self.add_table(other.0);
                }
            }
        }
    }

    fn can_clash(&self, position: Position) -> bool {
        self.classes.at(position).equated && self.classes.at(position).has_constants
    }

    fn has(&self, position: Position) -> bool {
        self.of_class[self.classes.of[position]]
    }

    fn add(&mut self, position: Position) {
        self.changed |= !std::mem::replace(&mut self.of_class[self.classes.of[position]], true);
    }

    fn add_table(&mut self, table: usize) {
        self.changed |= !std::mem::replace(&mut self.of_table[table], true);
    }

    fn observe(&mut self, table: usize) {
        self.add_table(table);
        self.changed |= !std::mem::replace(&mut self.observed[table], true);
    }

    /// A parent row that holds one value and otherwise new unknowns makes no FD equate anything.
    fn has_tgd(&self, tgd: &Tgd) -> bool {
        let is_harmless = |table: usize| {
            tgd.foreign_key && !self.observed[table] && positions::copies(tgd).count() == 1
        };
        (tgd.head.iter()).any(|atom| self.of_table[atom.table] && !is_harmless(atom.table))
    }

    /// The egd with the equalities that matter, or a denial that rejects.
    fn egd(&self, egd: &Egd) -> Option<Egd> {
        let matters = positions::equalities(egd).map(|(cells, _)| self.has(cells[0]));
        let equalities = egd.equalities.iter().zip(matters).filter(|it| it.1);
        let equalities = Vec::from_iter(equalities.map(|it| it.0.clone()));
        (egd.rejects || !equalities.is_empty()).then(|| Egd {
            equalities,
            ..egd.clone()
        })
    }

    fn check(&self, policies: &PerPosition<Policy>) -> Result<()> {
        let (scenario, tables) = (self.scenario, &self.scenario.tables);
        if let Some(tgd) = (scenario.tgds.iter()).find(|it| !it.foreign_key && self.has_tgd(it)) {
            return Err(Error::new(format!(
                "REJECT cannot be used here, because it depends on the rows that {} adds",
                tgd.name
            ))
            .hint("write those rows with a mapping or a foreign key, or use ON CONFLICT FAIL"));
        }
        let is_overruled =
            |&it: &Position| self.has(it) && self.can_clash(it) && policies[it].keeps();
        let Some(position) = positions::all(tables).find(is_overruled) else {
            return Ok(());
        };
        Err(Error::new(format!(
            "REJECT cannot be used here, because it depends on {}, whose values can be overruled by {}",
            positions::name(tables, position),
            policies[position]
        ))
        .hint("a later firing could undo a conflict; declare that column with ON CONFLICT REJECT or ON CONFLICT FAIL"))
    }

    fn table(&self, table: usize, policies: &PerPosition<Policy>) -> Table {
        let Table { name, columns } = &self.scenario.tables[table];
        let column = |(number, column): (usize, &Column)| match self.has((table, number)) {
            true => Column {
                policy: Some(policies[(table, number)].clone()).filter(|it| *it == Policy::Reject),
                ..column.clone()
            },
            // It stays empty, and needs no label.
            false => Column::new(&column.name, ColumnType::Scalar(DataType::Boolean)),
        };
        Table {
            name: name.clone(),
            columns: columns.iter().enumerate().map(column).collect(),
        }
    }

    /// `extended` has the atoms of hidden tables too.
    fn mapping(&self, declared: &Mapping, extended: &Mapping) -> Mapping {
        let mut mapping = declared.clone();
        for atom in &extended.head[declared.head.len()..] {
            if let Some(&HeadTerm::Existential(term)) = atom.terms.last()
                && !self.of_table[atom.table]
            {
                mapping.existentials[term].arguments = None;
            }
        }
        let cells = occurrences(&declared.head).map(|(cell, _)| cell);
        let terms = mapping.head.iter_mut().flat_map(|atom| &mut atom.terms);
        (terms.zip(cells).filter(|it| !self.has(it.1))).for_each(|it| *it.0 = HeadTerm::Omitted);
        mapping.head.retain(|atom| self.of_table[atom.table]);
        mapping
    }
}
