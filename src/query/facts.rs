//! One table of a result: its cells as expressions, and the few statistics that planning needs.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{DataType, Float64Type};
use datafusion::common::Column as ColumnName;
use datafusion::datasource::provider_as_source;
use datafusion::functions_aggregate::expr_fn::{count, sum};
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_plan;
use datafusion::prelude::{Expr, SessionContext, cast, col, concat, lit, when};
use parking_lot::Mutex;

use super::term;
use crate::error::Result;
use crate::exec::{compact_kept_batches, share_among_sorts};
use crate::model::{ColumnType, companion_name};
use crate::output::{ChaseResult, ResultTable};
use crate::shuffle::explain_full_disk;

/// The qualifier of a scan whose columns are renamed at once.
pub const SCAN: &str = "t";

/// Enough to plan one query while another runs; more would only add to the peak memory.
pub const QUERIES_AT_ONCE: usize = 2;

/// Below this many rows, a poor join order costs less than the query that would find a better one.
const SMALL_TABLE: u64 = 256;

pub struct Facts {
    pub table: ResultTable,
    /// Sets of columns that are declared to determine all others. They only guide the join order.
    pub keys: Vec<Vec<usize>>,
    context: SessionContext,
    fan_outs: Mutex<HashMap<Vec<usize>, f64>>,
    unlabelled: Mutex<HashMap<usize, bool>>,
}

impl Facts {
    pub fn new(context: &SessionContext, table: ResultTable, keys: Vec<Vec<usize>>) -> Self {
        Self {
            table,
            keys,
            context: context.clone(),
            fan_outs: Mutex::default(),
            unlabelled: Mutex::default(),
        }
    }

    /// The tables of a result whose definitions are not known.
    pub fn of_result(context: &SessionContext, result: &ChaseResult) -> Vec<Arc<Self>> {
        let open = |table| Arc::new(Self::new(context, table, Vec::new()));
        result.tables.iter().cloned().map(open).collect()
    }

    pub fn scan(&self, qualifier: &str) -> Result<LogicalPlanBuilder> {
        let source = provider_as_source(self.table.provider.clone());
        Ok(LogicalPlanBuilder::scan(qualifier, source, None)?)
    }

    pub fn arity(&self) -> usize {
        self.table.columns.len()
    }

    pub fn is_surrogate(&self, column: usize) -> bool {
        self.table.columns[column].ty == ColumnType::Surrogate
    }

    /// The column's name, with its table's.
    pub fn describe(&self, column: usize) -> String {
        format!("{}.{}", self.table.name, self.table.columns[column].name)
    }

    /// The cell's constant, or NULL.
    pub fn value(&self, qualifier: &str, column: usize) -> Expr {
        if self.is_surrogate(column) {
            return term::null();
        }
        ColumnName::new(Some(qualifier), &self.table.columns[column].name).into()
    }

    /// The cell's label, if the column has labels at all.
    pub fn label(&self, qualifier: &str, column: usize) -> Option<Expr> {
        let name = &self.table.columns[column].name;
        if self.is_surrogate(column) {
            return Some(ColumnName::new(Some(qualifier), name).into());
        }
        let companion = companion_name(name);
        let declared = self.table.columns.iter().any(|c| c.name == companion);
        (!declared && self.table.provider.schema().index_of(&companion).is_ok())
            .then(|| ColumnName::new(Some(qualifier), companion).into())
    }

    /// The cell's term, which is NULL for an unknown without a label.
    pub fn term(&self, qualifier: &str, column: usize) -> Expr {
        self.term_or(qualifier, column, term::null())
    }

    pub fn term_or(&self, qualifier: &str, column: usize, fallback: Expr) -> Expr {
        let label = self.label(qualifier, column).unwrap_or_else(term::null);
        term::term(self.value(qualifier, column), label, fallback)
    }

    pub fn row(&self, qualifier: &str) -> Expr {
        term::tuple((0..self.arity()).map(|column| self.term(qualifier, column)))
    }

    /// A term for an unknown without a label, so that it still joins with itself.
    ///
    /// It is named after its row's content, which every scan agrees on. Rows that look alike then
    /// count as one, unless `copy` numbers them; only an egd can tell the difference.
    pub fn stand_in(&self, qualifier: &str, column: usize, copy: Expr) -> Result<Expr> {
        let place = lit(format!("{:?} {column} ", self.table.name));
        let description = concat(vec![place, self.row(qualifier), copy]);
        let unlabelled = self.is_unlabelled(qualifier, column);
        Ok(when(unlabelled, term::plain_null(description)).end()?)
    }

    pub fn is_unlabelled(&self, qualifier: &str, column: usize) -> Expr {
        let unknown = self.value(qualifier, column).is_null();
        match self.label(qualifier, column) {
            Some(label) => unknown.and(label.is_null()),
            None => unknown,
        }
    }

    /// Whether some unknown in the column has no label.
    pub async fn has_unlabelled(&self, column: usize) -> Result<bool> {
        if let Some(known) = self.unlabelled.lock().get(&column) {
            return Ok(*known);
        }
        let unknowns = self.scan(SCAN)?.filter(self.is_unlabelled(SCAN, column))?;
        let found = has_rows(&self.context, unknowns).await?;
        self.unlabelled.lock().insert(column, found);
        Ok(found)
    }

    pub fn is_key(&self, columns: &[usize]) -> bool {
        let covered = |key: &Vec<usize>| key.iter().all(|column| columns.contains(column));
        columns.len() == self.arity() || self.keys.iter().any(covered)
    }

    /// How many rows agree with a typical row on `columns`.
    pub async fn fan_out(&self, columns: Vec<usize>) -> Result<f64> {
        let rows = self.table.rows as f64;
        if columns.is_empty() {
            return Ok(rows);
        }
        if self.table.rows < SMALL_TABLE {
            return Ok(rows.powf(1.0 / (1 + columns.len()) as f64));
        }
        if let Some(known) = self.fan_outs.lock().get(&columns) {
            return Ok(*known);
        }
        let key = term::tuple(columns.iter().map(|&column| self.term(SCAN, column)));
        let size = cast(col("size"), DataType::Float64);
        let pairs = self
            .scan(SCAN)?
            .aggregate([key.alias("key")], [count(lit(1)).alias("size")])?
            .aggregate(Vec::<Expr>::new(), [sum(size.clone() * size)])?;
        let batches = collect(&self.context, pairs.build()?).await?;
        let sums = batches.iter().map(|batch| batch.column(0));
        let sums = sums.flat_map(|sums| sums.as_primitive::<Float64Type>());
        let fan_out = sums.flatten().sum::<f64>() / rows;
        self.fan_outs.lock().insert(columns, fan_out);
        Ok(fan_out)
    }
}

pub async fn collect(context: &SessionContext, plan: LogicalPlan) -> Result<Vec<RecordBatch>> {
    let state = context.state();
    let plan = state.create_physical_plan(&plan).await?;
    let plan = compact_kept_batches(plan, state.config_options())?;
    let context = share_among_sorts(&plan, QUERIES_AT_ONCE, state.task_ctx());
    physical_plan::collect(plan, context)
        .await
        .map_err(explain_full_disk)
}

pub async fn has_rows(context: &SessionContext, rows: LogicalPlanBuilder) -> Result<bool> {
    let first = rows.project([lit(true)])?.limit(0, Some(1))?;
    let batches = collect(context, first.build()?).await?;
    Ok(batches.iter().any(|batch| batch.num_rows() > 0))
}
