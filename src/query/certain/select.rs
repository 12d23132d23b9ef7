//! Rewrites a SQL plan as one select-project-join block whose columns know their unknowns.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::{Column, DFSchemaRef};
use datafusion::logical_expr::binary::comparison_coercion;
use datafusion::logical_expr::{
    Distinct, ExprSchemable, Join, JoinType, LogicalPlan, LogicalPlanBuilder, TableScan,
};
use datafusion::prelude::{Expr, SessionContext, cast};

use super::condition::{NEGATION, Scope, refuse};
use crate::error::Result;
use crate::model::LABEL_TYPE;
use crate::output::ChaseResult;
use crate::query::facts::Facts;
use crate::query::relation::{filter, union};
use crate::query::term;

/// A table and one of its columns.
pub type Place = (Arc<Facts>, usize);

/// The product `from`, filtered by `conditions` and projected on `cells`.
pub struct Select {
    pub from: LogicalPlanBuilder,
    pub conditions: Vec<Expr>,
    pub cells: Vec<Cell>,
}

/// A column of a [`Select`], as expressions over its `from`.
#[derive(Clone)]
pub struct Cell {
    /// NULL for an unknown.
    pub value: Expr,
    pub data_type: DataType,
    pub label: Option<Expr>,
    pub stand_in: Expr,
    /// The stored columns that the cell can come from.
    pub places: Vec<Place>,
}

pub struct Translator {
    tables: Vec<Arc<Facts>>,
    names: usize,
    /// The pairs of columns that the query equates.
    pub joined: Vec<[Place; 2]>,
}

impl Translator {
    pub fn new(context: &SessionContext, result: &ChaseResult) -> Self {
        Self {
            tables: Facts::of_result(context, result),
            names: 0,
            joined: Vec::new(),
        }
    }

    /// `outer` holds the columns of the queries around a subquery, innermost first.
    pub fn select(&mut self, plan: &LogicalPlan, outer: &[Scope]) -> Result<Select> {
        match plan {
            LogicalPlan::TableScan(scan) => self.scan(scan),
            LogicalPlan::SubqueryAlias(alias) => self.select(&alias.input, outer),
            LogicalPlan::Distinct(Distinct::All(input)) => self.select(input, outer),
            LogicalPlan::EmptyRelation(empty) if empty.schema.fields().is_empty() => Ok(Select {
                from: plan.clone().into(),
                conditions: Vec::new(),
                cells: Vec::new(),
            }),
            LogicalPlan::Projection(projection) => {
                let select = self.select(&projection.input, outer)?;
                let scopes = Scope::enter(projection.input.schema(), &select, outer);
                let cells = projection.expr.iter().zip(projection.schema.fields());
                let cells = cells.map(|(expr, field)| Cell::of(expr, field.data_type(), &scopes));
                let cells = cells.collect::<Result<_>>()?;
                Ok(Select { cells, ..select })
            }
            LogicalPlan::Filter(filter) => {
                let select = self.select(&filter.input, outer)?;
                let scopes = Scope::enter(filter.input.schema(), &select, outer);
                self.restrict(select, &filter.predicate, &scopes)
            }
            LogicalPlan::Join(join) => self.join(join, outer),
            LogicalPlan::Union(all) => {
                let branches = all.inputs.iter().map(|input| self.select(input, &[]));
                let branches = branches.collect::<Result<_>>()?;
                self.union(branches)
            }
            LogicalPlan::Aggregate(_) | LogicalPlan::Window(_) => Err(refuse(
                "aggregates, GROUP BY or window functions",
                "other solutions have more rows, and so other groups, counts and sums",
            )),
            LogicalPlan::Sort(_) | LogicalPlan::Limit(_) | LogicalPlan::Distinct(_) => Err(refuse(
                "DISTINCT ON, or ORDER BY and LIMIT except at the end and on the selected columns",
                "which rows come first differs between solutions",
            )),
            other => Err(refuse(
                &format!("`{}`", other.display()),
                "it is not a selection, projection, join or union of the result's tables",
            )),
        }
    }

    fn fresh_name(&mut self) -> String {
        self.names += 1;
        format!("t{}", self.names)
    }

    fn scan(&mut self, scan: &TableScan) -> Result<Select> {
        let qualifier = self.fresh_name();
        let name = scan.table_name.table();
        let Some(facts) = self.tables.iter().find(|facts| facts.table.name == name) else {
            return Err(refuse(name, "it is not a table of the result"));
        };
        let schema = scan.source.schema();
        let cell = |column| {
            Ok(Cell {
                value: facts.value(&qualifier, column),
                data_type: schema.field(column).data_type().clone(),
                label: facts.label(&qualifier, column),
                stand_in: facts.stand_in(&qualifier, column, term::null())?,
                places: vec![(facts.clone(), column)],
            })
        };
        Ok(Select {
            from: facts.scan(&qualifier)?,
            conditions: Vec::new(),
            cells: (0..facts.arity()).map(cell).collect::<Result<_>>()?,
        })
    }

    fn join(&mut self, join: &Join, outer: &[Scope]) -> Result<Select> {
        match join.join_type {
            JoinType::Inner | JoinType::LeftSemi | JoinType::RightSemi => {}
            JoinType::LeftAnti | JoinType::RightAnti => {
                return Err(refuse("negation (EXCEPT or an anti join)", NEGATION));
            }
            _ => {
                let reason = "a row without a partner here can have one in another solution";
                return Err(refuse("outer joins", reason));
            }
        }
        let left = self.select(&join.left, outer)?;
        let right = self.select(&join.right, outer)?;
        let left_scopes = Scope::enter(join.left.schema(), &left, outer);
        let right_scopes = Scope::enter(join.right.schema(), &right, outer);
        let split = left.cells.len();
        let mut both = left.times(right)?;
        for (a, b) in &join.on {
            let a = Cell::operand(a, &left_scopes)?;
            let b = Cell::operand(b, &right_scopes)?;
            both.conditions.push(self.equality(a, b));
        }
        if let Some(predicate) = &join.filter {
            let schema: DFSchemaRef = Arc::new(join.left.schema().join(join.right.schema())?);
            let scopes = Scope::enter(&schema, &both, outer);
            both = self.restrict(both, predicate, &scopes)?;
        }
        match join.join_type {
            JoinType::LeftSemi => both.cells.truncate(split),
            JoinType::RightSemi => drop(both.cells.drain(..split)),
            _ => {}
        }
        Ok(both)
    }

    fn union(&mut self, branches: Vec<Select>) -> Result<Select> {
        let prefix = self.fresh_name();
        let name = |part: &str, column: usize| format!("{prefix}_{part}{column}");
        let read = |part: &str, column: usize| Expr::from(Column::from_name(name(part, column)));
        let mut cells = Vec::new();
        for column in 0..branches.first().map_or(0, |first| first.cells.len()) {
            let parts = || branches.iter().map(|branch| &branch.cells[column]);
            let widen = |a, cell: &Cell| comparison_coercion(&a, &cell.data_type);
            let data_type = parts().try_fold(DataType::Null, widen).ok_or_else(|| {
                let reason = format!("column {} has types that cannot be mixed", column + 1);
                refuse("this UNION", &reason)
            })?;
            let labelled = parts().any(|cell| cell.label.is_some());
            cells.push(Cell {
                value: read("value", column),
                data_type,
                label: labelled.then(|| read("label", column)),
                stand_in: read("stand_in", column),
                places: parts().flat_map(|cell| cell.places.clone()).collect(),
            });
        }
        let project = |branch: Select| {
            let mut columns = Vec::new();
            for (column, (cell, united)) in branch.cells.into_iter().zip(&cells).enumerate() {
                let label = cell.label.unwrap_or_else(term::null);
                let value = cell
                    .value
                    .cast_to(&united.data_type, branch.from.schema())?;
                columns.extend([
                    value.alias(name("value", column)),
                    cast(label, LABEL_TYPE).alias(name("label", column)),
                    cast(cell.stand_in, term::TERM_TYPE).alias(name("stand_in", column)),
                ]);
            }
            Ok(filter(branch.from, branch.conditions)?.project(columns)?)
        };
        let from = union(branches.into_iter().map(project).collect::<Result<_>>()?)?;
        Ok(Select {
            from,
            conditions: Vec::new(),
            cells,
        })
    }
}

impl Select {
    pub fn times(self, right: Self) -> Result<Self> {
        Ok(Self {
            from: self.from.cross_join(right.from.build()?)?,
            conditions: [self.conditions, right.conditions].concat(),
            cells: [self.cells, right.cells].concat(),
        })
    }
}
