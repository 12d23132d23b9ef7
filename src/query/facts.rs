//! One table of a result: its cells as expressions, and the few statistics that planning needs.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

use arrow::array::AsArray;
use arrow::datatypes::{DataType, Float64Type};
use datafusion::common::Column as ColumnName;
use datafusion::datasource::provider_as_source;
use datafusion::functions_aggregate::expr_fn::{count, sum};
use datafusion::logical_expr::LogicalPlanBuilder;
use datafusion::prelude::{Expr, SessionContext, cast, col, lit, when};
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::runner::Runner;
use super::term;
use crate::error::Result;
use crate::model::{ColumnType, companion_name};
use crate::output::{ChaseResult, ResultTable};

/// The qualifier of a scan whose columns are renamed at once.
pub const SCAN: &str = "t";

/// Below this many rows, a poor join order costs less than the query that would find a better one.
const SMALL_TABLE: u64 = 256;

pub struct Facts {
    pub table: ResultTable,
    /// Sets of columns that are declared to determine all others, the primary key first. They only
    /// guide the plans.
    pub keys: Vec<Vec<usize>>,
    runner: Arc<Runner>,
    fan_outs: Memo<Vec<usize>, f64>,
    unique: Memo<Vec<usize>, bool>,
    unlabelled: Memo<usize, bool>,
}

impl Facts {
    pub fn new(runner: &Arc<Runner>, table: ResultTable, keys: Vec<Vec<usize>>) -> Self {
        Self {
            table,
            keys,
            runner: Arc::clone(runner),
            fan_outs: Memo::default(),
            unique: Memo::default(),
            unlabelled: Memo::default(),
        }
    }

    /// The tables of a result whose definitions are not known.
    pub fn of_result(context: &SessionContext, result: &ChaseResult) -> Vec<Arc<Self>> {
        let runner = Arc::new(Runner::new(context.state()));
        let open = |table| Arc::new(Self::new(&runner, table, Vec::new()));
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

    /// Whether the column is `SURROGATE OPTIONAL`, and so has plain NULLs without labels.
    pub fn is_optional(&self, column: usize) -> bool {
        self.table.columns[column].optional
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

    pub fn terms(&self, qualifier: &str, columns: &[usize]) -> Vec<Expr> {
        columns
            .iter()
            .map(|&column| self.term(qualifier, column))
            .collect()
    }

    pub fn all_columns(&self) -> Vec<usize> {
        (0..self.arity()).collect()
    }

    /// A term for an unknown without a label, so that it still joins with itself.
    ///
    /// It is named after its row's content, which every scan agrees on. Rows that look alike then
    /// count as one, unless `copy` numbers them; only an egd can tell the difference.
    pub fn stand_in(&self, qualifier: &str, column: usize, copy: Expr) -> Result<Expr> {
        let mut description = self.terms(qualifier, &self.all_columns());
        let place = lit(format!("{:?} {column}", self.table.name));
        description.extend([place, copy].map(term::constant));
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
        let find = async {
            let unknowns = self.scan(SCAN)?.filter(self.is_unlabelled(SCAN, column))?;
            self.runner.has_rows(unknowns).await
        };
        self.unlabelled.get(column, find).await
    }

    /// Whether the definitions say that no two rows agree on `columns`.
    pub fn is_key(&self, columns: &[usize]) -> bool {
        let covered = |key: &Vec<usize>| key.iter().all(|column| columns.contains(column));
        columns.len() == self.arity() || self.keys.iter().any(covered)
    }

    /// Whether in fact no two rows agree on `columns`.
    pub async fn is_unique(&self, columns: &[usize]) -> Result<bool> {
        let find = async { Ok(!self.runner.has_rows(self.repeats(columns)?).await?) };
        self.unique.get(columns.to_vec(), find).await
    }

    /// The column `key`: each [`term::key`] of `columns` that several rows have.
    pub fn repeats(&self, columns: &[usize]) -> Result<LogicalPlanBuilder> {
        let groups = self.groups(term::key(self.terms(SCAN, columns)))?;
        // One condition on both columns stays above the grouping, so the key is computed once.
        let size = when(col("key").is_not_null(), col("size")).end()?;
        Ok(groups.filter(size.gt(lit(1_i64)))?)
    }

    /// How many rows agree with a typical row on `columns`.
    pub async fn fan_out(&self, columns: &[usize]) -> Result<f64> {
        let rows = self.table.rows as f64;
        if columns.is_empty() {
            return Ok(rows);
        }
        if self.table.rows < SMALL_TABLE {
            return Ok(rows.powf(1.0 / (1 + columns.len()) as f64));
        }
        let measure = async {
            let size = cast(col("size"), DataType::Float64);
            let groups = self.groups(term::tuple(self.terms(SCAN, columns)))?;
            let pairs = groups.aggregate(Vec::<Expr>::new(), [sum(size.clone() * size)])?;
            let batches = self.runner.collect(pairs).await?;
            let sums = batches.iter().map(|batch| batch.column(0));
            let sums = sums.flat_map(|sums| sums.as_primitive::<Float64Type>());
            Ok(sums.flatten().sum::<f64>() / rows)
        };
        self.fan_outs.get(columns.to_vec(), measure).await
    }

    /// The columns `key` and `size`.
    fn groups(&self, key: Expr) -> Result<LogicalPlanBuilder> {
        let keys = self.scan(SCAN)?.project([key.alias("key")])?;
        Ok(keys.aggregate([col("key")], [count(lit(1)).alias("size")])?)
    }
}

/// The answers to queries, each of which runs once however many checks ask at the same time.
struct Memo<K, V>(Mutex<HashMap<K, Arc<OnceCell<V>>>>);

impl<K, V> Default for Memo<K, V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Eq + Hash, V: Copy> Memo<K, V> {
    async fn get(&self, key: K, query: impl Future<Output = Result<V>>) -> Result<V> {
        let answer = Arc::clone(self.0.lock().entry(key).or_default());
        answer.get_or_try_init(|| query).await.copied()
    }
}
