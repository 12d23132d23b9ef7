//! What can reach each column: a constant, an invented value, or a value that fills a plain NULL.
//!
//! Values move in three ways. A tgd copies them forwards. An unknown that is in several cells is
//! filled in all of them at once. And an unknown that a tgd has copied is filled where it came from
//! too, so values also move *backwards* along a tgd:
//!
//! ```text
//! child(?k, ?p) -> other(?k, ?p)      if other's key fills p, then child.p gets that value
//! ```
//!
//! Foreign keys, weak acyclicity, label columns, late classes and time units all read this one fixpoint.

use std::collections::BTreeSet;
use std::ops::Index;

use arrow::datatypes::DataType;

use super::positions::{self, PerPosition, Position, occurrences};
use super::skolem::{self, UNTYPED};
use crate::error::{Error, Result};
use crate::model::{ColumnType, HeadTerm, Scenario, Table, Term, common_type};

/// Refuses definitions that could move a constant into a `SURROGATE` column or one of another type.
pub fn check_constant_flow(scenario: &Scenario) -> Result<()> {
    let mut columns = scenario.tables.iter().flat_map(|table| &table.columns);
    let first = columns.next().map(|column| &column.ty);
    let one_type = columns.all(|column| Some(&column.ty) == first);
    if one_type && first != Some(&ColumnType::Surrogate) {
        return Ok(());
    }
    Reach::new(&*skolem::with_hidden_tables(scenario)?).map(drop)
}

/// The declared columns that can get a constant which a mapping or a rule puts in one of `origins`.
pub fn columns_reached(
    scenario: &Scenario,
    origins: &BTreeSet<Position>,
) -> Result<BTreeSet<Position>> {
    let reach = Reach::following(&*skolem::with_hidden_tables(scenario)?, Some(origins))?;
    let all = positions::all(&scenario.tables);
    Ok(all.filter(|&position| reach[position].constant).collect())
}

/// What can happen in one column.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Contents {
    pub constant: bool,
    pub invented: bool,
    /// A value that a target tgd invents. Only of those can there be ever more.
    pub invented_by_tgd: bool,
    /// An unknown that an egd has joined with that of another cell.
    pub joined: bool,
    /// A dependency equates cells of this very column.
    pub equated: bool,
    /// A plain NULL can be filled from another column: by an egd, or through a copy of it.
    pub filled_elsewhere: bool,
}

pub struct Reach(PerPosition<Contents>);

impl Index<Position> for Reach {
    type Output = Contents;

    fn index(&self, position: Position) -> &Contents {
        &self.0[position]
    }
}

/// A way for values to get from one column to another.
enum Path<'a> {
    /// One unknown is in all these cells.
    Shared { rule: &'a str, cells: Vec<Position> },
    Copied {
        rule: &'a str,
        body: Vec<Position>,
        head: Vec<Position>,
        /// A foreign key copies no plain NULL.
        foreign_key: bool,
    },
}

impl Reach {
    /// `scenario` has its hidden tables. Fails as [`check_constant_flow`] does.
    pub fn new(scenario: &Scenario) -> Result<Self> {
        Self::following(scenario, None)
    }

    fn following(scenario: &Scenario, origins: Option<&BTreeSet<Position>>) -> Result<Self> {
        let (mut flow, paths) = (Flow::from_rules(scenario, origins)?, paths(scenario));
        while std::mem::take(&mut flow.changed) {
            for path in &paths {
                match path {
                    Path::Shared { rule, cells } => flow.share(rule, cells)?,
                    Path::Copied {
                        rule,
                        body,
                        head,
                        foreign_key,
                    } => {
                        flow.copy_constants(rule, body, head)?;
                        flow.copy_unknowns(body, head, *foreign_key);
                    }
                }
            }
        }
        Ok(Self(flow.contents))
    }
}

fn paths(scenario: &Scenario) -> Vec<Path<'_>> {
    let existentials = positions::existentials(scenario).filter(|(_, cells)| cells.len() > 1);
    let mut paths: Vec<Path> = existentials
        .map(|(rule, cells)| Path::Shared { rule, cells })
        .collect();
    for tgd in &scenario.tgds {
        paths.extend(positions::copies(tgd).map(|(body, head)| Path::Copied {
            rule: &tgd.name,
            body,
            head,
            foreign_key: tgd.foreign_key,
        }));
    }
    for egd in &scenario.egds {
        paths.extend(positions::equalities(egd).map(|(cells, _)| Path::Shared {
            rule: &egd.name,
            cells,
        }));
    }
    paths
}

/// A constant that can be at some position: its type there, and who put it where at first.
#[derive(Clone)]
struct Constant<'a> {
    data_type: DataType,
    origin: Position,
    rule: &'a str,
}

struct Flow<'a> {
    tables: &'a [Table],
    /// If given, only the constants that start in these columns are followed.
    origins: Option<&'a BTreeSet<Position>>,
    contents: PerPosition<Contents>,
    constants: PerPosition<Option<Constant<'a>>>,
    /// Whether an unknown here can become one of the constants here.
    fillable: PerPosition<bool>,
    changed: bool,
}

impl<'a> Flow<'a> {
    /// What mappings and rules put in each column themselves.
    fn from_rules(scenario: &'a Scenario, origins: Option<&'a BTreeSet<Position>>) -> Result<Self> {
        let equated = positions::equated(scenario);
        let mut flow = Self {
            tables: &scenario.tables,
            origins,
            contents: PerPosition::new(&scenario.tables, |position, column| Contents {
                invented: column.ty == ColumnType::Surrogate,
                equated: equated[position],
                ..Contents::default()
            }),
            constants: PerPosition::new(&scenario.tables, |_, _| None),
            fillable: equated,
            changed: true,
        };
        for mapping in &scenario.mappings {
            for (cell, term) in occurrences(&mapping.head) {
                match term {
                    HeadTerm::Value(_) => flow.insert(&mapping.name, cell)?,
                    HeadTerm::Existential(_) => flow.contents[cell].invented = true,
                    HeadTerm::Omitted => {}
                }
            }
        }
        for tgd in &scenario.tgds {
            for (cell, term) in occurrences(&tgd.head) {
                let invents = positions::column(flow.tables, cell).invents();
                match term {
                    Term::Constant(_) => flow.insert(&tgd.name, cell)?,
                    Term::Variable(_) => {}
                    Term::Omitted if !invents => {}
                    Term::Omitted | Term::Existential(_) => {
                        let contents = &mut flow.contents[cell];
                        (contents.invented, contents.invented_by_tgd) = (true, true);
                    }
                }
            }
        }
        for egd in &scenario.egds {
            for (cells, constant) in positions::equalities(egd) {
                for &cell in &cells {
                    flow.contents[cell].joined |= cells.len() > 1;
                    flow.contents[cell].filled_elsewhere = true;
                    if constant {
                        flow.insert(&egd.name, cell)?;
                    }
                }
            }
        }
        Ok(flow)
    }

    fn insert(&mut self, rule: &'a str, origin: Position) -> Result<()> {
        if self
            .origins
            .is_some_and(|origins| !origins.contains(&origin))
        {
            return Ok(());
        }
        self.contents[origin].constant = true;
        let data_type = positions::column(self.tables, origin).ty.data_type();
        if *data_type == UNTYPED {
            return Ok(());
        }
        let constant = Constant {
            data_type: data_type.clone(),
            origin,
            rule,
        };
        self.arrive(rule, &constant, origin)
    }

    fn update(&mut self, position: Position, change: impl FnOnce(&mut Contents)) {
        let before = self.contents[position];
        change(&mut self.contents[position]);
        self.changed |= self.contents[position] != before;
    }

    fn pass_invented(&mut self, from: Position, to: Position) {
        let from = self.contents[from];
        self.update(to, |to| {
            to.invented |= from.invented;
            to.invented_by_tgd |= from.invented_by_tgd;
        });
    }

    /// One unknown is in all of `cells`, so filling it in one fills it in the others.
    fn share(&mut self, rule: &str, cells: &[Position]) -> Result<()> {
        for &from in cells {
            if self.contents[from].equated || self.contents[from].filled_elsewhere {
                cells.iter().for_each(|&to| self.pass_invented(from, to));
            }
            if let Some(constant) = self.constants[from].clone().filter(|_| self.fillable[from]) {
                (cells.iter()).try_for_each(|&to| self.arrive(rule, &constant, to))?;
            }
        }
        Ok(())
    }

    fn copy_constants(&mut self, rule: &str, body: &[Position], head: &[Position]) -> Result<()> {
        let held = body.iter().map(|&cell| self.constants[cell].clone());
        if let Some([constant, ..]) = held.collect::<Option<Vec<_>>>().as_deref() {
            (head.iter()).try_for_each(|&to| self.arrive(rule, constant, to))?;
        }
        for &to in head {
            let Some(constant) = self.constants[to].clone().filter(|_| self.fillable[to]) else {
                continue;
            };
            for &from in body {
                self.arrive(rule, &constant, from)?;
                self.changed |= !std::mem::replace(&mut self.fillable[from], true);
            }
        }
        Ok(())
    }

    fn copy_unknowns(&mut self, body: &[Position], head: &[Position], foreign_key: bool) {
        for &from in body {
            for &to in head {
                let (joined, copy) = (self.contents[from].joined, self.contents[to]);
                self.pass_invented(from, to);
                self.update(to, |to| to.joined |= joined);
                if !foreign_key && (copy.equated || copy.filled_elsewhere) {
                    self.update(from, |from| from.filled_elsewhere = true);
                    self.pass_invented(to, from);
                }
            }
        }
    }

    fn arrive(&mut self, through: &str, constant: &Constant<'a>, to: Position) -> Result<()> {
        let data_type = match (&positions::column(self.tables, to).ty, &self.constants[to]) {
            (ColumnType::Surrogate, _) => {
                let error = self.refusal(through, constant, to, "SURROGATE");
                return Err(error.hint("a SURROGATE column only holds invented values; give it the constant's type, or invent a separate value for it"));
            }
            (_, Some(held)) => &held.data_type,
            (ColumnType::Scalar(UNTYPED), None) => &constant.data_type,
            (ColumnType::Scalar(data_type), None) => data_type,
        };
        if common_type(data_type, &constant.data_type).is_none() {
            let error = self.refusal(through, constant, to, &data_type.to_string());
            let hint = format!(
                "the constant is {}; give both columns one type",
                constant.data_type
            );
            return Err(error.hint(hint));
        }
        if self.constants[to].is_none() {
            let data_type = data_type.clone();
            self.constants[to] = Some(Constant {
                data_type,
                ..*constant
            });
            (self.contents[to].constant, self.changed) = (true, true);
        }
        Ok(())
    }

    fn refusal(&self, through: &str, constant: &Constant, to: Position, kind: &str) -> Error {
        Error::new(format!(
            "a constant that {} puts in {} could reach the {kind} column {} through {through}",
            constant.rule,
            positions::name(self.tables, constant.origin),
            positions::name(self.tables, to),
        ))
    }
}
