//! A DataFusion expression over the variables of a rule, ready to be evaluated.

mod wire;

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::{DataType, Field};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, DFSchemaRef};
use datafusion::execution::SessionState;
use datafusion::functions::math::abs;
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{Expr, Operator, ident};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::physical_expr::PhysicalExpr;
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::matching;

#[derive(Debug, Clone)]
pub struct Formula {
    pub inputs: Vec<Input>,
    /// With its types coerced. Each input is a column.
    written: Expr,
    /// Simplified, which also fixes the time that `now()` gives.
    folded: Expr,
    schema: DFSchemaRef,
    compiled: Arc<dyn PhysicalExpr>,
    /// The session's, on which functions of timestamps depend.
    time_zone: Option<String>,
}

/// A variable that a formula names.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Input {
    /// An index into the rule's `variables`.
    pub variable: usize,
    pub column: String,
    pub data_type: DataType,
}

impl Formula {
    pub fn new(written: Expr, inputs: Vec<Input>, state: &SessionState) -> Result<Self> {
        let field = |input: &Input| Field::new(&input.column, input.data_type.clone(), true);
        let fields = inputs.iter().map(field).collect();
        let schema = Arc::new(DFSchema::from_unqualified_fields(fields, HashMap::new())?);
        let context = SimplifyContext::builder()
            .with_schema(Arc::clone(&schema))
            .with_config_options(Arc::clone(state.config_options()))
            .with_query_execution_start_time(state.execution_props().query_execution_start_time);
        let folded = ExprSimplifier::new(context.build()).simplify(written.clone())?;
        Ok(Self {
            compiled: state.create_physical_expr(folded.clone(), &schema)?,
            time_zone: state.config_options().execution.time_zone.clone(),
            inputs,
            written,
            folded,
            schema,
        })
    }

    /// Makes `now()` give what it gives in `state`.
    pub fn set_clock(&mut self, state: &SessionState) -> Result<()> {
        *self = Self::new(self.written.clone(), self.inputs.clone(), state)?;
        Ok(())
    }

    pub fn variables(&self) -> impl Iterator<Item = usize> {
        self.inputs.iter().map(|input| input.variable)
    }

    pub fn written(&self) -> &Expr {
        &self.written
    }

    /// `columns` has an array of so many `rows` for each input.
    pub fn evaluate(&self, columns: Vec<ArrayRef>, rows: usize) -> Result<ArrayRef> {
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let schema = Arc::clone(self.schema.inner());
        let batch = RecordBatch::try_new_with_options(schema, columns, &options)?;
        Ok(self.compiled.evaluate(&batch)?.into_array(rows)?)
    }

    /// The expression with another in the place of each input.
    pub fn over(&self, replace: impl Fn(&Input) -> Expr) -> Result<Expr> {
        let replaced = self.written.clone().transform_up(|expr| {
            let name = expr.try_as_col().map(|column| &column.name);
            Ok(
                match self.inputs.iter().find(|it| Some(&it.column) == name) {
                    Some(input) => Transformed::yes(replace(input)),
                    None => Transformed::no(expr),
                },
            )
        });
        Ok(replaced?.data)
    }

    /// The expression with its variables renumbered, and with operands in a fixed order wherever
    /// theirs does not matter. Formulas that have the same normal form mean the same.
    pub fn normal_form(&self, renumber: impl Fn(usize) -> usize) -> Result<Expr> {
        let renamed = self.over(|input| ident(format!("v{}", renumber(input.variable))))?;
        let ordered = renamed.transform_up(|mut expr| {
            if let Some((a, b)) = interchangeable_operands(&mut expr)
                && a.to_string() > b.to_string()
            {
                std::mem::swap(a, b);
            }
            Ok(Transformed::yes(expr))
        });
        Ok(ordered?.data)
    }
}

fn interchangeable_operands(expr: &mut Expr) -> Option<(&mut Expr, &mut Expr)> {
    use Operator::{And, Eq, Minus, Multiply, NotEq, Or, Plus};
    match expr {
        Expr::BinaryExpr(it) => matches!(it.op, Eq | NotEq | And | Or | Plus | Multiply)
            .then_some((&mut *it.left, &mut *it.right)),
        Expr::ScalarFunction(ScalarFunction { func, args }) => match &mut args[..] {
            [a, b] => matching::is_symmetric(func).then_some((a, b)),
            [Expr::BinaryExpr(it)] => {
                (it.op == Minus && *func == abs()).then_some((&mut *it.left, &mut *it.right))
            }
            _ => None,
        },
        _ => None,
    }
}

/// Formulas are equal if they compute the same from their inputs, whichever variables those are.
impl PartialEq for Formula {
    fn eq(&self, other: &Self) -> bool {
        let form = |formula: &Self| {
            let place = |variable| formula.variables().take_while(|&it| it != variable).count();
            let types = Vec::from_iter(formula.inputs.iter().map(|it| it.data_type.clone()));
            formula.normal_form(place).ok().zip(Some(types))
        };
        form(self).is_some_and(|own| Some(own) == form(other))
    }
}

impl fmt::Display for Formula {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.written)
    }
}
