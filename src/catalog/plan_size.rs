//! Refuses a plan that DataFusion would take hours to optimise. It copies a view into each query that
//! reads it, and a column's expression into each condition on it, so a short script can ask for that.

use std::collections::HashMap;

use datafusion::common::Column;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{DdlStatement, Expr, LogicalPlan};

use crate::error::{Error, Result};
use crate::sql::{PLAN_OPERATORS, plan_too_large, with_stack};

/// Views that read one another. Creating one takes time for all those below it.
const VIEW_CHAIN: usize = 500;
/// Copied terms, each counted once for every step in which it is rewritten.
const COPIED_TERMS: usize = 1_000_000;

/// Returns the plan's depth.
pub fn check_plan_size(plan: &LogicalPlan) -> Result<usize> {
    let measured = Budget::default().plan(plan)?;
    if matches!(plan, LogicalPlan::Ddl(DdlStatement::CreateView(_)))
        && measured.aliases >= VIEW_CHAIN
    {
        return Err(Error::new(format!(
            "a chain of more than {VIEW_CHAIN} views and subqueries"
        ))
        .hint("store one of them with CREATE TABLE name AS SELECT ..."));
    }
    Ok(measured.depth)
}

#[derive(Default)]
struct Budget {
    operators: usize,
    copied_terms: usize,
}

#[derive(Default)]
struct Measured {
    depth: usize,
    /// The longest chain of views and named subqueries.
    aliases: usize,
    computed: Computed,
}

/// The columns that are more than a name for a stored one.
type Computed = HashMap<Column, Size>;

/// The size of an expression once it is written out.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Size {
    /// The terms that it has beyond those in its own text.
    copied: usize,
    own: usize,
    /// How many rounds of copying lead to it.
    steps: usize,
}

impl Size {
    fn terms(self) -> usize {
        self.own.saturating_add(self.copied)
    }
}

impl Budget {
    /// Stops at the limit, so it takes little time however large the plan is.
    fn plan(&mut self, plan: &LogicalPlan) -> Result<Measured> {
        self.operators += 1;
        if self.operators > PLAN_OPERATORS {
            return Err(plan_too_large());
        }
        let (mut measured, mut inputs) = (Measured::default(), Vec::new());
        let mut below = |input: &LogicalPlan| {
            let input = with_stack(0, || self.plan(input))?;
            measured.depth = measured.depth.max(input.depth);
            measured.aliases = measured.aliases.max(input.aliases);
            Result::<_>::Ok(input.computed)
        };
        plan.apply_subqueries(
            |subquery| Ok(below(subquery).map(|_| TreeNodeRecursion::Continue)?),
        )?;
        for input in plan.inputs() {
            inputs.push(below(input)?);
        }
        measured.depth += 1;
        measured.aliases += usize::from(matches!(plan, LogicalPlan::SubqueryAlias(_)));
        measured.computed = outputs(plan, inputs);
        // Only a condition is moved down to the columns' sources.
        let none = Computed::new();
        let is_condition = matches!(plan, LogicalPlan::Filter(_) | LogicalPlan::Join(_));
        let copied = if is_condition {
            &measured.computed
        } else {
            &none
        };
        plan.apply_expressions(|expression| {
            let size = size(expression, copied);
            self.copied_terms =
                (self.copied_terms).saturating_add(size.copied.saturating_mul(size.steps));
            Ok(TreeNodeRecursion::Continue)
        })?;
        if self.copied_terms > COPIED_TERMS {
            return Err(Error::new("the expressions here grow too large when their columns and each COALESCE are written out")
                .hint("store a step with CREATE TABLE name AS SELECT ..., and write COALESCE(a, b, c) for one inside another"));
        }
        Ok(measured)
    }
}

fn outputs(plan: &LogicalPlan, inputs: Vec<Computed>) -> Computed {
    let columns = || plan.schema().columns().into_iter();
    match plan {
        LogicalPlan::Projection(projection) => {
            let sizes = projection
                .expr
                .iter()
                .map(|expression| size(expression, &inputs[0]));
            columns()
                .zip(sizes)
                .filter(|(_, size)| size.terms() > 1)
                .collect()
        }
        LogicalPlan::SubqueryAlias(_) | LogicalPlan::Union(_) => {
            let mut renamed = Computed::new();
            let inputs = plan.inputs().into_iter().zip(&inputs);
            for (input, computed) in inputs.filter(|(_, computed)| !computed.is_empty()) {
                for (name, column) in columns().zip(input.schema().columns()) {
                    if let Some(size) = computed.get(&column) {
                        let largest = renamed.entry(name).or_default();
                        *largest = *size.max(largest);
                    }
                }
            }
            renamed
        }
        // No condition is moved below a limit.
        LogicalPlan::Limit(_) => Computed::new(),
        _ => inputs.into_iter().flatten().collect(),
    }
}

fn size(expression: &Expr, computed: &Computed) -> Size {
    let mut total = Size {
        own: 1,
        ..Size::default()
    };
    // COALESCE becomes a CASE that has each argument but the last twice.
    let mut doubled = match expression {
        Expr::Alias(alias) => return size(&alias.expr, computed),
        Expr::Column(column) if let Some(source) = computed.get(column) => {
            let steps = source.steps + usize::from(source.own > 1);
            return Size {
                copied: source.terms() - 1,
                steps,
                ..total
            };
        }
        Expr::ScalarFunction(call) if matches!(call.name(), "coalesce" | "nvl") => {
            call.args.len().saturating_sub(1)
        }
        _ => 0,
    };
    _ = expression.apply_children(|child| {
        let child = with_stack(0, || size(child, computed));
        let again = if doubled > 0 { child.terms() } else { 0 };
        total.own += child.own;
        total.copied = total
            .copied
            .saturating_add(child.copied)
            .saturating_add(again);
        total.steps = total.steps.max(child.steps + usize::from(doubled > 0));
        doubled = doubled.saturating_sub(1);
        Ok(TreeNodeRecursion::Continue)
    });
    total
}
