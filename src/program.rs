//! The definitions, bound to the session's sources as they are now.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use datafusion::logical_expr::{ColumnarValue, Expr, LogicalPlan, Volatility, create_udf};

use crate::error::Result;
use crate::model::Scenario;

/// The hashes of some firings.
pub type Firings = HashSet<u128, hashbrown::DefaultHashBuilder>;

/// A scenario with one body per mapping, in the same order.
#[derive(Debug, Clone)]
pub struct Program {
    pub scenario: Scenario,
    pub bodies: Vec<Body>,
}

#[derive(Debug, Clone)]
pub struct Body {
    /// Its types are coerced, as are those of the expressions over it.
    ///
    /// The mapping fires once per distinct row of this plan, which need not remove repeats itself.
    pub plan: LogicalPlan,
    /// One expression over `plan` for each of the mapping's values, not yet cast.
    pub values: Vec<Expr>,
    pub priority: Option<Expr>,
    /// It is that of a rule whose condition compares atoms that no equality joins.
    pub compares_all_pairs: bool,
    /// The firings to leave out, once a screening has found them.
    pub rejected: Arc<Firings>,
}

impl Body {
    /// The names of its columns, with their tables where they would be alike.
    pub fn column_names(&self) -> Vec<String> {
        let columns = self.plan.schema().columns();
        let is_alone = |name: &str| columns.iter().filter(|it| it.name == name).count() == 1;
        let names = columns.iter().map(|column| match is_alone(&column.name) {
            true => column.name.clone(),
            false => column.flat_name(),
        });
        names.collect()
    }

    /// An expression that gives `compute` all the body's columns, and the number of rows.
    pub fn row_function(
        &self,
        name: &str,
        returns: DataType,
        compute: impl Fn(&[ArrayRef], usize) -> Result<ArrayRef> + Send + Sync + 'static,
    ) -> Expr {
        let schema = self.plan.schema();
        let types = schema
            .fields()
            .iter()
            .map(|it| it.data_type().clone())
            .collect();
        let call = move |arguments: &[ColumnarValue]| -> datafusion::error::Result<ColumnarValue> {
            let columns = ColumnarValue::values_to_arrays(arguments)?;
            let rows = columns.first().map_or(1, |column| column.len());
            Ok(ColumnarValue::Array(compute(&columns, rows)?))
        };
        let function = create_udf(name, types, returns, Volatility::Immutable, Arc::new(call));
        function.call(schema.columns().into_iter().map(Expr::Column).collect())
    }
}
