//! The result under verification, with its tables in the order of the definitions.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::AsArray;
use arrow::datatypes::DataType;
use datafusion::datasource::provider_as_source;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlanBuilder;
use datafusion::logical_expr::utils::disjunction;
use datafusion::prelude::{cast, col, lit, not};

use super::links::{Links, Position};
use super::skolem::Uses;
use crate::error::{Error, Result};
use crate::model::{Atom, Labels, Scenario, SideTable, Table, Term};
use crate::output::{CONFLICTS_TABLE, ChaseResult, ResultTable};
use crate::query::facts::{Facts, SCAN};
use crate::query::pattern::{Binding, Pattern, Slot, places_of, variables_of};
use crate::query::runner::Runner;

pub struct Target {
    pub runner: Arc<Runner>,
    /// Whether the result says when it was made, so that `now()` gives what it gave then.
    pub knows_time: bool,
    pub declared: Vec<Table>,
    pub tables: Vec<Arc<Facts>>,
    pub skolem_uses: Uses,
    /// The table `_rejected`, if the definitions can reject a firing.
    pub rejected: Option<ResultTable>,
    labels: Labels,
    links: Links,
    indices: HashMap<String, usize>,
    /// The rows of `_conflicts` whose value was not kept.
    dropped: Option<LogicalPlanBuilder>,
    /// For each mapping, the columns that those rows name.
    disputed: HashMap<String, Vec<Position>>,
}

impl Target {
    pub async fn open(
        mut state: SessionState,
        scenario: &Scenario,
        result: &ChaseResult,
    ) -> Result<Self> {
        let knows_time = result.set_clock(&mut state);
        let runner = Arc::new(Runner::new(state));
        let mut keys = vec![Vec::new(); scenario.tables.len()];
        let (primary, others): (Vec<_>, Vec<_>) = scenario.fds.iter().partition(|fd| fd.primary);
        for fd in primary.into_iter().chain(others) {
            if fd.lhs.len() + fd.rhs.len() >= scenario.tables[fd.table].columns.len() {
                keys[fd.table].push(fd.lhs.clone());
            }
        }
        let is_rejected =
            |it: &&ResultTable| it.name == SideTable::Rejected.name() && scenario.can_reject();
        let mut target = Self {
            runner: Arc::clone(&runner),
            knows_time,
            declared: scenario.tables.clone(),
            tables: Vec::new(),
            skolem_uses: Uses::default(),
            rejected: result.tables.iter().find(is_rejected).cloned(),
            labels: result.labels,
            links: Links::new(scenario),
            indices: HashMap::new(),
            dropped: None,
            disputed: HashMap::new(),
        };
        for (index, (table, keys)) in scenario.tables.iter().zip(keys).enumerate() {
            let facts = Facts::new(&runner, as_defined(table, result)?, keys);
            target.tables.push(Arc::new(facts));
            target.indices.insert(table.name.clone(), index);
        }
        if let Some(conflicts) = result.tables.iter().find(|t| t.name == CONFLICTS_TABLE) {
            target.read_conflicts(conflicts).await?;
        }
        Ok(target)
    }

    async fn read_conflicts(&mut self, conflicts: &ResultTable) -> Result<()> {
        let source = provider_as_source(conflicts.provider.clone());
        let dropped = LogicalPlanBuilder::scan(SCAN, source, None)?.filter(not(col("kept")))?;
        let names = ["mapping", "table_name", "column_name"];
        let places = dropped.clone().project(names.map(col))?.distinct()?;
        let places =
            places.project(names.map(|name| cast(col(name), DataType::Utf8).alias(name)))?;
        for batch in self.runner.collect(places).await? {
            for row in 0..batch.num_rows() {
                let [mapping, table, column] =
                    [0, 1, 2].map(|index| batch.column(index).as_string::<i32>().value(row));
                if let Some(position) = self.position(table, column) {
                    let positions = self.disputed.entry(mapping.to_owned()).or_default();
                    positions.push(position);
                }
            }
        }
        self.dropped = Some(dropped);
        Ok(())
    }

    fn position(&self, table: &str, column: &str) -> Option<Position> {
        let table = *self.indices.get(table)?;
        let columns = &self.tables[table].table.columns;
        Some((table, columns.iter().position(|c| c.name == column)?))
    }

    /// The column `value`: each text in `_conflicts` that `mapping` may have put at `position` and lost.
    pub fn lost_values(
        &self,
        mapping: &str,
        position: Position,
    ) -> Result<Option<LogicalPlanBuilder>> {
        let disputed = self.disputed.get(mapping).into_iter().flatten();
        let linked = disputed.filter(|&&other| self.links.are_linked(position, other));
        let places = disjunction(linked.map(|&(table, column)| {
            let table = &self.tables[table].table;
            let in_column = col("column_name").eq(lit(&table.columns[column].name));
            col("table_name").eq(lit(&table.name)).and(in_column)
        }));
        let (Some(dropped), Some(places)) = (self.dropped.clone(), places) else {
            return Ok(None);
        };
        let own = col("mapping").eq(lit(mapping));
        let lost = dropped.filter(own.and(places))?;
        Ok(Some(lost.project([col("value")])?.distinct()?))
    }

    /// The atoms of a rule that has so many `variables`. Its existentials are numbered after those.
    pub fn patterns(&self, atoms: &[Atom<Term>], variables: usize) -> Result<Vec<Pattern>> {
        let pattern = |atom: &Atom<Term>| {
            let facts = self.tables[atom.table].clone();
            let slots = atom.terms.iter().map(|term| match term {
                Term::Variable(index) => Ok(Slot::Variable(*index, Binding::Term)),
                Term::Existential(index) => Ok(Slot::Variable(variables + index, Binding::Term)),
                Term::Constant(constant) => constant.value().map(Slot::Constant),
                Term::Omitted => Ok(Slot::Any),
            });
            let slots = slots.collect::<Result<_>>()?;
            Ok(Pattern { facts, slots })
        };
        atoms.iter().map(pattern).collect()
    }

    /// Whether the column has unknowns that may equal others, without labels to say which.
    pub async fn is_opaque(&self, facts: &Facts, column: usize) -> Result<bool> {
        let position = (self.indices[&facts.table.name], column);
        Ok(self.labels == Labels::None
            && !facts.is_optional(column)
            && self.links.is_shared(position)
            && facts.has_unlabelled(column).await?)
    }

    /// The name of an opaque column in which variable `number` occurs.
    pub async fn opaque_place(&self, atoms: &[Pattern], number: usize) -> Result<Option<String>> {
        for (facts, column) in places_of(atoms, number) {
            if self.is_opaque(facts, column).await? {
                return Ok(Some(facts.describe(column)));
            }
        }
        Ok(None)
    }

    /// The name of an opaque column on which `body` joins, so that it may have unseen matches.
    pub async fn opaque_join(&self, body: &[Pattern]) -> Result<Option<String>> {
        if self.labels != Labels::None {
            return Ok(None);
        }
        for number in variables_of(body) {
            let places = places_of(body, number);
            let mut unknown_everywhere = places.len() > 1;
            for (facts, column) in places {
                unknown_everywhere &=
                    facts.is_surrogate(column) || self.is_opaque(facts, column).await?;
            }
            if unknown_everywhere && let Some(name) = self.opaque_place(body, number).await? {
                return Ok(Some(name));
            }
        }
        Ok(None)
    }
}

/// The result's table of that name, with its columns in the order of the definition.
fn as_defined(table: &Table, result: &ChaseResult) -> Result<ResultTable> {
    let mismatch = |message: String| {
        Error::new(message).hint("the result was made from other definitions; run CHASE again")
    };
    let name = &table.name;
    let stored = result.tables.iter().find(|stored| stored.name == *name);
    let stored = stored.ok_or_else(|| mismatch(format!("the result has no table {name}")))?;
    for column in &table.columns {
        let problem = match stored.columns.iter().find(|c| c.name == column.name) {
            None => "is missing from",
            Some(found) if found.ty != column.ty => "has another type in",
            Some(_) => continue,
        };
        let message = format!("column {name}.{} {problem} the result", column.name);
        return Err(mismatch(message));
    }
    if stored.columns.len() > table.columns.len() {
        return Err(mismatch(format!("{name} has more columns in the result")));
    }
    Ok(ResultTable {
        columns: table.columns.clone(),
        ..stored.clone()
    })
}
