//! Where constants can go: tgds copy them, and egds turn shared unknowns into them.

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
    let scenario = skolem::with_hidden_tables(scenario)?;
    let mut flow = Flow::from_heads(&scenario)?;
    let shared = positions::existentials(&scenario).filter(|(_, cells)| cells.len() > 1);
    let shared: Vec<_> = shared.collect();
    while std::mem::take(&mut flow.changed) {
        for (rule, cells) in &shared {
            flow.share(rule, cells)?;
        }
        for tgd in &scenario.tgds {
            for (body, head) in positions::copies(tgd) {
                flow.copy(&tgd.name, &body, &head)?;
            }
        }
        for egd in &scenario.egds {
            for (cells, _) in positions::equalities(egd) {
                flow.share(&egd.name, &cells)?;
            }
        }
    }
    Ok(())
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
    holds: PerPosition<Option<Constant<'a>>>,
    /// Whether an unknown here can be equated with the constants here.
    fillable: PerPosition<bool>,
    changed: bool,
}

impl<'a> Flow<'a> {
    fn from_heads(scenario: &'a Scenario) -> Result<Self> {
        let mut flow = Self {
            tables: &scenario.tables,
            holds: PerPosition::new(&scenario.tables, |_, _| None),
            fillable: positions::equated(scenario),
            changed: false,
        };
        for mapping in &scenario.mappings {
            for (cell, term) in occurrences(&mapping.head) {
                if matches!(term, HeadTerm::Value(_)) {
                    flow.insert(&mapping.name, cell)?;
                }
            }
        }
        for tgd in &scenario.tgds {
            for (cell, term) in occurrences(&tgd.head) {
                if matches!(term, Term::Constant(_)) {
                    flow.insert(&tgd.name, cell)?;
                }
            }
        }
        for egd in &scenario.egds {
            for (cells, _) in positions::equalities(egd).filter(|(_, constant)| *constant) {
                cells
                    .into_iter()
                    .try_for_each(|cell| flow.insert(&egd.name, cell))?;
            }
        }
        Ok(flow)
    }

    fn insert(&mut self, rule: &'a str, origin: Position) -> Result<()> {
        let data_type = positions::column(self.tables, origin)
            .ty
            .data_type()
            .clone();
        if data_type == UNTYPED {
            return Ok(());
        }
        let constant = Constant {
            data_type,
            origin,
            rule,
        };
        self.arrive(rule, &constant, origin)
    }

    /// One unknown is in all of `cells`, so filling it in one fills it in the others.
    fn share(&mut self, rule: &str, cells: &[Position]) -> Result<()> {
        for &from in cells {
            if let Some(constant) = self.holds[from].clone().filter(|_| self.fillable[from]) {
                cells
                    .iter()
                    .try_for_each(|&to| self.arrive(rule, &constant, to))?;
            }
        }
        Ok(())
    }

    fn copy(&mut self, rule: &str, body: &[Position], head: &[Position]) -> Result<()> {
        let joined: Option<Vec<_>> = body.iter().map(|&cell| self.holds[cell].clone()).collect();
        if let Some([constant, ..]) = joined.as_deref() {
            head.iter()
                .try_for_each(|&to| self.arrive(rule, constant, to))?;
        }
        // An unknown that is filled after it was copied is filled where it came from, too.
        for &to in head {
            let Some(constant) = self.holds[to].clone().filter(|_| self.fillable[to]) else {
                continue;
            };
            for &from in body {
                self.arrive(rule, &constant, from)?;
                self.changed |= !std::mem::replace(&mut self.fillable[from], true);
            }
        }
        Ok(())
    }

    fn arrive(&mut self, through: &str, constant: &Constant<'a>, to: Position) -> Result<()> {
        let data_type = match (&positions::column(self.tables, to).ty, &self.holds[to]) {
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
        if self.holds[to].is_none() {
            let data_type = data_type.clone();
            self.holds[to] = Some(Constant {
                data_type,
                ..*constant
            });
            self.changed = true;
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
