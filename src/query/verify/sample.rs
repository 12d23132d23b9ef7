//! Counts the rows that a check found, and turns the terms of one back into text.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::Decimal128Type;
use arrow::util::display::array_value_to_string;
use datafusion::logical_expr::LogicalPlanBuilder;
use datafusion::prelude::Expr;

use crate::error::Result;
use crate::query::facts::{Facts, SCAN};
use crate::query::pattern::{Pattern, places_of, variables_of};
use crate::query::relation::{Relation, variable};
use crate::query::runner::Runner;
use crate::query::term;

/// The term of each variable, unless it is NULL.
pub type Row = BTreeMap<usize, i128>;

/// How many rows a relation of terms has, and the least, which is the same in every run.
pub async fn count(runner: &Runner, relation: Relation) -> Result<Option<(u64, Row)>> {
    let relation = relation.clone().keep(&relation.variables)?;
    let width = relation.variables.len();
    let step = |(count, least): &mut (u64, Option<Vec<_>>), batch: RecordBatch| {
        let columns = batch.columns()[..width].iter();
        let columns: Vec<_> = columns
            .map(AsArray::as_primitive::<Decimal128Type>)
            .collect();
        for row in 0..batch.num_rows() {
            let terms = columns
                .iter()
                .map(|all| all.is_valid(row).then(|| all.value(row)));
            if least
                .as_ref()
                .is_none_or(|least| terms.clone().lt(least.iter().copied()))
            {
                *least = Some(terms.collect());
            }
        }
        *count += batch.num_rows() as u64;
        Ok(())
    };
    let (count, least) = runner.fold(relation.plan, |_| (0, None), step).await?;
    let row = |terms: Vec<Option<i128>>| {
        let pairs = relation.variables.iter().zip(terms);
        pairs
            .filter_map(|(&number, term)| Some((number, term?)))
            .collect()
    };
    Ok(least.map(|terms| (count, row(terms))))
}

/// Whether the variable has this term.
pub fn is(number: usize, term: i128) -> Expr {
    variable(number).eq(term::literal(term))
}

/// Cells of some rows, among which a term can be looked for.
#[derive(Clone)]
pub struct Origin {
    rows: LogicalPlanBuilder,
    /// The value and the label of each cell.
    cells: Vec<[Expr; 2]>,
}

impl Origin {
    pub fn value(rows: LogicalPlanBuilder, value: Expr) -> Self {
        let cells = vec![[value, term::null()]];
        Self { rows, cells }
    }

    pub fn columns(facts: &Facts, columns: &[usize]) -> Result<Self> {
        let cell = |&column: &usize| {
            let label = facts.label(SCAN, column).unwrap_or_else(term::null);
            [facts.value(SCAN, column), label]
        };
        Ok(Self {
            rows: facts.scan(SCAN)?,
            cells: columns.iter().map(cell).collect(),
        })
    }

    pub fn terms(&self) -> Vec<Expr> {
        let cells = self.cells.iter().cloned();
        cells
            .map(|[value, label]| term::term(value, label, term::null()))
            .collect()
    }

    /// The cells of a row in which the expression `of` gives `term`, such as `'Ann', _:7f..., NULL`.
    pub async fn show(&self, runner: &Runner, of: Expr, term: i128) -> Result<String> {
        let cells = self.cells.iter().flatten().cloned().zip(0..);
        let cells = cells.map(|(cell, index)| cell.alias(format!("c{index}")));
        let rows = self.rows.clone().filter(of.eq(term::literal(term)))?;
        let Some(row) = runner.any_row(rows.project(cells)?).await? else {
            return Ok("NULL".to_owned());
        };
        let show = |cell: &[ArrayRef]| match cell.iter().position(|c| c.logical_null_count() == 0) {
            Some(0) => quoted(&cell[0]),
            Some(_) => Ok(format!("_:{}", array_value_to_string(&cell[1], 0)?)),
            None => Ok("NULL".to_owned()),
        };
        let cells = row.columns().chunks(2).map(show);
        Ok(cells.collect::<Result<Vec<_>>>()?.join(", "))
    }
}

/// The first value of `array`, in quotes whatever its type.
pub fn quoted(array: &ArrayRef) -> Result<String> {
    Ok(format!(
        "'{}'",
        array_value_to_string(array, 0)?.replace('\'', "''")
    ))
}

/// Where each variable of a rule has its values from.
#[derive(Clone, Default)]
pub struct Origins(Arc<HashMap<usize, Origin>>);

impl Origins {
    pub fn of_body(body: &[Pattern]) -> Result<Self> {
        let mut origins = Self::default();
        for number in variables_of(body) {
            if let Some(&(facts, column)) = places_of(body, number).first() {
                origins.insert(number, Origin::columns(facts, &[column])?);
            }
        }
        Ok(origins)
    }

    pub fn insert(&mut self, number: usize, origin: Origin) {
        Arc::make_mut(&mut self.0).insert(number, origin);
    }

    pub async fn show(&self, runner: &Runner, row: &Row, number: usize) -> Result<String> {
        match self.0.get(&number).zip(row.get(&number)) {
            Some((origin, &term)) => origin.show(runner, term::key(origin.terms()), term).await,
            None => Ok("NULL".to_owned()),
        }
    }
}
