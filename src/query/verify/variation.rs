//! What a mapping may give otherwise each time it runs, so that its result cannot be held to it.

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{
    Distinct, Expr, JoinType, LogicalPlan, Volatility, WindowFunctionDefinition,
};

use crate::program::Body;

/// The aggregates that pick or list values in the order in which they arrive.
const BY_ARRIVAL: [&str; 6] = [
    "any_value",
    "array_agg",
    "first_value",
    "last_value",
    "nth_value",
    "string_agg",
];

/// What is taken to vary, besides functions such as `random()` and `uuid()`.
#[derive(Clone, Copy)]
pub struct Causes {
    /// Functions such as `now()`, where the time of the chase is not known.
    pub clock: bool,
    /// Whatever depends on the order in which threads deliver rows.
    pub order: bool,
}

impl Causes {
    /// Whether each of the mapping's values varies, or `None` if the body's rows do as a whole.
    pub fn varying_values(self, body: &Body) -> Option<Vec<bool>> {
        let input = [(&body.plan, self.varying_columns(&body.plan)?)];
        Some(
            body.values
                .iter()
                .map(|value| self.varies(value, &input))
                .collect(),
        )
    }

    fn varying_columns(self, plan: &LogicalPlan) -> Option<Vec<bool>> {
        let inputs = plan.inputs().into_iter();
        let inputs = inputs.map(|input| Some((input, self.varying_columns(input)?)));
        let inputs: Vec<_> = inputs.collect::<Option<_>>()?;
        let varies = |expr: &Expr| self.varies(expr, &inputs);
        let passed = inputs.iter().flat_map(|(_, columns)| columns).copied();
        let width = plan.schema().fields().len();
        Some(match plan {
            _ if self.has_varying_subquery(plan) => return None,
            LogicalPlan::Projection(projection) => projection.expr.iter().map(varies).collect(),
            LogicalPlan::Window(window) => passed
                .chain(window.window_expr.iter().map(varies))
                .collect(),
            LogicalPlan::Aggregate(aggregate) if !aggregate.group_expr.iter().any(varies) => {
                let groups = width - aggregate.aggr_expr.len();
                let results = aggregate
                    .aggr_expr
                    .iter()
                    .zip(&plan.schema().fields()[groups..]);
                let results = results.map(|(call, field)| {
                    varies(call)
                        || (self.order && depends_on_order(call, field.data_type().is_floating()))
                });
                std::iter::repeat_n(false, groups).chain(results).collect()
            }
            LogicalPlan::Limit(limit) if self.order && !is_sorted(&limit.input) => return None,
            LogicalPlan::Distinct(Distinct::On(on)) if self.order && on.sort_expr.is_none() => {
                return None;
            }
            _ if plan.expressions().iter().any(varies) => return None,
            _ if !passed.clone().any(|varies| varies) => vec![false; width],
            LogicalPlan::Union(_) => {
                let in_any = |column: usize| inputs.iter().any(|(_, columns)| columns[column]);
                (0..width).map(in_any).collect()
            }
            LogicalPlan::SubqueryAlias(_)
            | LogicalPlan::Filter(_)
            | LogicalPlan::Sort(_)
            | LogicalPlan::Limit(_)
            | LogicalPlan::Distinct(Distinct::All(_)) => passed.collect(),
            LogicalPlan::Join(join)
                if join.join_type == JoinType::Inner || join.join_type.is_outer() =>
            {
                passed.collect()
            }
            _ => return None,
        })
    }

    fn has_varying_subquery(self, plan: &LogicalPlan) -> bool {
        let mut found = false;
        _ = plan.apply_subqueries(|subquery| {
            if let LogicalPlan::Subquery(subquery) = subquery {
                let columns = self.varying_columns(&subquery.subquery);
                found |= columns.is_none_or(|columns| columns.contains(&true));
            }
            Ok(TreeNodeRecursion::Continue)
        });
        found
    }

    /// `inputs` are the plans that `expr` reads, and which of their columns vary.
    fn varies(self, expr: &Expr, inputs: &[(&LogicalPlan, Vec<bool>)]) -> bool {
        let varies = |part: &Expr| match part {
            Expr::Column(column) => inputs.iter().any(|(input, varying)| {
                let index = input.schema().maybe_index_of_column(column);
                index.is_some_and(|index| varying[index])
            }),
            Expr::ScalarFunction(call) => match call.func.signature().volatility {
                Volatility::Immutable => false,
                Volatility::Stable => self.clock,
                Volatility::Volatile => true,
            },
            Expr::WindowFunction(call) => {
                let numbers_rows = matches!(call.fun, WindowFunctionDefinition::WindowUDF(_));
                self.order && numbers_rows && call.params.order_by.is_empty()
            }
            _ => false,
        };
        expr.exists(|part| Ok(varies(part))).unwrap_or(true)
    }
}

/// Floats are rounded at each step of a sum or an average, so their order shows in the last digits.
fn depends_on_order(aggregate: &Expr, is_float: bool) -> bool {
    let Expr::AggregateFunction(call) = aggregate.clone().unalias() else {
        return false;
    };
    match call.func.name() {
        "min" | "max" | "median" => false,
        name if BY_ARRIVAL.contains(&name) => call.params.order_by.is_empty(),
        name => is_float || name.starts_with("approx_"),
    }
}

fn is_sorted(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Projection(projection) => is_sorted(&projection.input),
        other => matches!(other, LogicalPlan::Sort(_)),
    }
}
