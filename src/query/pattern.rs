//! Atoms over the tables of a result.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use datafusion::common::ScalarValue;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::LogicalPlanBuilder;
use datafusion::prelude::{Expr, ExprFunctionExt, col, lit};

use super::facts::{Facts, SCAN};
use super::relation::{self, Relation, Variables};
use super::term;
use crate::error::Result;
use crate::model::{ColumnType, Constant};

#[derive(Clone)]
pub struct Pattern {
    pub facts: Arc<Facts>,
    /// One for each column.
    pub slots: Vec<Slot>,
}

#[derive(Clone, PartialEq)]
pub enum Slot {
    Any,
    Constant(ScalarValue),
    Variable(usize, Binding),
}

/// What a variable takes from its cell.
#[derive(Clone, Copy, PartialEq)]
pub enum Binding {
    /// The constant in its own type. Unknowns do not match.
    Value,
    /// The term, or NULL for an unknown without a label.
    Term,
    /// The term, or [`Facts::stand_in`].
    Identity,
    /// As `Identity`, and different in rows that look alike.
    NumberedIdentity,
}

impl Slot {
    /// A rule's constant, read as the type of `column`. It equals nothing in a `SURROGATE` column.
    pub fn constant(text: &str, column: &ColumnType) -> Result<Self> {
        Ok(Self::Constant(match column {
            ColumnType::Surrogate => ScalarValue::Null,
            ColumnType::Scalar(ty) => Constant::new(text, ty)?.value()?,
        }))
    }
}

impl Pattern {
    /// Each column that holds a variable, with that variable.
    pub fn occurrences(&self) -> impl Iterator<Item = (usize, usize)> {
        let slots = self.slots.iter().enumerate();
        slots.filter_map(|(column, slot)| match slot {
            Slot::Variable(number, _) => Some((column, *number)),
            _ => None,
        })
    }

    pub fn variables(&self) -> Variables {
        self.occurrences().map(|(_, number)| number).collect()
    }

    /// The columns whose content is fixed once `bound` are.
    pub fn fixed_columns(&self, bound: &Variables) -> Vec<usize> {
        let fixed = |&column: &usize| match &self.slots[column] {
            Slot::Any => false,
            Slot::Constant(_) => true,
            Slot::Variable(number, _) => bound.contains(number),
        };
        (0..self.slots.len()).filter(fixed).collect()
    }

    /// Whether two rows that match can have the same values of `wanted`.
    pub fn may_repeat(&self, wanted: &Variables) -> bool {
        !self.facts.is_key(&self.fixed_columns(wanted))
    }

    /// The distinct values of `wanted` in the rows that match.
    pub fn matches(&self, wanted: &Variables) -> Result<Relation> {
        match self.may_repeat(wanted) {
            true => self.rows(wanted)?.distinct(wanted),
            false => self.rows(wanted),
        }
    }

    /// The values of `wanted` in each row that matches.
    pub fn rows(&self, wanted: &Variables) -> Result<Relation> {
        let mut conditions = Vec::new();
        let mut bindings = BTreeMap::new();
        for (column, slot) in self.slots.iter().enumerate() {
            let value = self.facts.value(SCAN, column);
            match slot {
                Slot::Any => {}
                Slot::Constant(float) if float.data_type().is_floating() => {
                    conditions.push(term::constant(value).eq(term::constant(lit(float.clone()))));
                }
                Slot::Constant(constant) => conditions.push(value.eq(lit(constant.clone()))),
                Slot::Variable(number, binding) => {
                    if *binding == Binding::Value {
                        conditions.push(value.is_not_null());
                    }
                    let cell = self.cell(column, *binding)?;
                    match bindings.get(number) {
                        Some(first) => conditions.push(cell.eq(Expr::clone(first))),
                        None => drop(bindings.insert(*number, cell)),
                    }
                }
            }
        }
        bindings.retain(|number, _| wanted.contains(number));
        Relation::new(relation::filter(self.scan()?, conditions)?, bindings)
    }

    fn scan(&self) -> Result<LogicalPlanBuilder> {
        let scan = self.facts.scan(SCAN)?;
        let numbered = |slot: &Slot| matches!(slot, Slot::Variable(_, Binding::NumberedIdentity));
        if !self.slots.iter().any(numbered) {
            return Ok(scan);
        }
        let content = scan.schema().columns().into_iter().map(Expr::from);
        let copy = row_number().partition_by(content.collect()).build()?;
        Ok(scan.window([copy.alias(COPY)])?)
    }

    fn cell(&self, column: usize, binding: Binding) -> Result<Expr> {
        let copy = match binding {
            Binding::Value => return Ok(self.facts.value(SCAN, column)),
            Binding::Term => return Ok(self.facts.term(SCAN, column)),
            Binding::Identity => term::null(),
            Binding::NumberedIdentity => col(COPY),
        };
        let stand_in = self.facts.stand_in(SCAN, column, copy)?;
        Ok(self.facts.term_or(SCAN, column, stand_in))
    }
}

const COPY: &str = "__dfchase_copy";

pub fn variables_of(patterns: &[Pattern]) -> Variables {
    patterns.iter().flat_map(Pattern::variables).collect()
}

/// The table and column of each occurrence of variable `number`.
pub fn places_of(patterns: &[Pattern], number: usize) -> Vec<(&Arc<Facts>, usize)> {
    let mut places = Vec::new();
    for pattern in patterns {
        let own = pattern.occurrences().filter(|&(_, n)| n == number);
        places.extend(own.map(|(column, _)| (&pattern.facts, column)));
    }
    places
}

/// Whether variable `number` occurs in a `SURROGATE OPTIONAL` column.
pub fn is_optional(patterns: &[Pattern], number: usize) -> bool {
    let places = places_of(patterns, number);
    places
        .iter()
        .any(|(facts, column)| facts.is_optional(*column))
}

/// The variables that occur twice in one column, where an unknown can meet itself.
pub fn self_joined(patterns: &[Pattern]) -> Variables {
    let mut seen = HashSet::new();
    let mut repeated = Variables::new();
    for pattern in patterns {
        for (column, number) in pattern.occurrences() {
            if !seen.insert((&pattern.facts.table.name, column, number)) {
                repeated.insert(number);
            }
        }
    }
    repeated
}

/// Gives `variables` the `identity` binding wherever they can meet an unknown without a label.
pub async fn identify(
    patterns: &mut [Pattern],
    variables: &Variables,
    identity: Binding,
) -> Result<()> {
    for pattern in patterns {
        for (column, slot) in pattern.slots.iter_mut().enumerate() {
            if let Slot::Variable(number, binding @ Binding::Term) = slot
                && variables.contains(number)
                && pattern.facts.has_unlabelled(column).await?
            {
                *binding = identity;
            }
        }
    }
    Ok(())
}
