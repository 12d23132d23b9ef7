//! The definitions, bound to the session's sources as they are now.

use datafusion::logical_expr::{Expr, LogicalPlan};

use crate::model::Scenario;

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
}
