//! Plans whose columns are numbered variables, with natural joins between them.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::common::{Column, NullEquality};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{JoinType, LogicalPlan, LogicalPlanBuilder, Union};
use datafusion::prelude::{Expr, lit, nullif};

use super::runner::Runner;
use crate::error::Result;

pub type Variables = BTreeSet<usize>;

#[derive(Clone)]
pub struct Relation {
    pub plan: LogicalPlanBuilder,
    pub variables: Variables,
}

/// The column of a relation that holds variable `number`.
pub fn variable(number: usize) -> Expr {
    own(number).into()
}

fn own(number: usize) -> Column {
    Column::from_name(format!("v{number}"))
}

fn other(number: usize) -> Column {
    Column::from_name(format!("w{number}"))
}

impl Relation {
    pub fn new(
        plan: LogicalPlanBuilder,
        bindings: impl IntoIterator<Item = (usize, Expr)>,
    ) -> Result<Self> {
        let (variables, columns): (_, Vec<_>) = bindings
            .into_iter()
            .map(|(number, value)| (number, value.alias(own(number).name)))
            .unzip();
        let plan = project(plan, columns, "v")?;
        Ok(Self { plan, variables })
    }

    pub fn filter(self, conditions: impl IntoIterator<Item = Expr>) -> Result<Self> {
        let plan = filter(self.plan, conditions)?;
        Ok(Self { plan, ..self })
    }

    /// Adds variables, or gives them new values.
    pub fn bind(self, bindings: Vec<(usize, Expr)>) -> Result<Self> {
        let rebound: Variables = bindings.iter().map(|(number, _)| *number).collect();
        let kept = self.variables.difference(&rebound);
        Self::new(self.plan, kept.map(|&n| (n, variable(n))).chain(bindings))
    }

    /// Those of `wanted` that the relation has, in order.
    pub fn keep(self, wanted: &Variables) -> Result<Self> {
        let kept = self.variables.intersection(wanted);
        Self::new(self.plan, kept.map(|&n| (n, variable(n))))
    }

    /// See [`Runner::hold`].
    pub async fn hold(self, runner: &Runner) -> Result<Option<Self>> {
        let Self { plan, variables } = self;
        let held = runner.hold(plan).await?;
        held.map(|plan| Self::new(plan, variables.iter().map(|&n| (n, variable(n)))))
            .transpose()
    }

    /// The distinct combinations of those of `wanted` that the relation has.
    pub fn distinct(self, wanted: &Variables) -> Result<Self> {
        let Self { plan, variables } = self.keep(wanted)?;
        let plan = if variables.is_empty() {
            plan.limit(0, Some(1))?
        } else {
            plan.distinct()?
        };
        Ok(Self { plan, variables })
    }

    /// Joins on the shared variables. Here, a NULL in one of `wildcards` matches anything.
    pub fn join(self, right: Self, wildcards: &Variables) -> Result<Self> {
        self.extend(right, JoinType::Inner, wildcards)
    }

    /// As [`Self::join`], but a row without a partner stays, with NULL for the variables of `right`.
    pub fn left_join(self, right: Self) -> Result<Self> {
        self.extend(right, JoinType::Left, &Variables::new())
    }

    fn extend(self, right: Self, kind: JoinType, wildcards: &Variables) -> Result<Self> {
        let added = &right.variables - &self.variables;
        let kept = self.variables.iter().map(|&n| (n, variable(n)));
        let bindings: Vec<_> = kept
            .chain(added.iter().map(|&n| (n, other(n).into())))
            .collect();
        let nulls = NullEquality::NullEqualsNothing;
        let joined = self.combine(right, kind, wildcards, nulls)?;
        Self::new(joined, bindings)
    }

    /// The rows for which [`Self::join`] finds no partner.
    pub fn without_partner(self, right: Self, wildcards: &Variables) -> Result<Self> {
        let variables = self.variables.clone();
        let nulls = NullEquality::NullEqualsNothing;
        let plan = self.combine(right, JoinType::LeftAnti, wildcards, nulls)?;
        Ok(Self { plan, variables })
    }

    /// The rows that are not in `right`, where NULL equals NULL.
    pub fn except(self, right: Self) -> Result<Self> {
        let variables = self.variables.clone();
        let nulls = NullEquality::NullEqualsNull;
        let plan = self.combine(right, JoinType::LeftAnti, &Variables::new(), nulls)?;
        Ok(Self { plan, variables })
    }

    /// Sets variable `number` to NULL where `right`, which has only that variable, has its value.
    pub fn blank(self, number: usize, right: Self) -> Result<Self> {
        let variables = self.variables.clone();
        let nulls = NullEquality::NullEqualsNothing;
        let plan = self.combine(right, JoinType::Left, &Variables::new(), nulls)?;
        let value = nullif(variable(number), other(number).into());
        Self { plan, variables }.bind(vec![(number, value)])
    }

    fn combine(
        self,
        right: Self,
        kind: JoinType,
        wildcards: &Variables,
        nulls: NullEquality,
    ) -> Result<LogicalPlanBuilder> {
        let shared = self.variables.intersection(&right.variables).copied();
        let (loose, strict): (Vec<_>, Vec<_>) = shared.partition(|n| wildcards.contains(n));
        let keys: (Vec<_>, Vec<_>) = strict.iter().map(|&n| (own(n), other(n))).unzip();
        let matches = |&n: &usize| variable(n).is_null().or(variable(n).eq(other(n).into()));
        let residual = conjunction(loose.iter().map(matches));
        let residual = residual.or_else(|| strict.is_empty().then(|| lit(true)));
        let renamed = right.variables.iter();
        let renamed = renamed.map(|&n| variable(n).alias(other(n).name)).collect();
        let right = project(right.plan, renamed, "w")?.build()?;
        Ok(self
            .plan
            .join_detailed(right, kind, keys, residual, nulls)?)
    }
}

pub fn filter(
    plan: LogicalPlanBuilder,
    conditions: impl IntoIterator<Item = Expr>,
) -> Result<LogicalPlanBuilder> {
    Ok(match conjunction(conditions) {
        Some(condition) => plan.filter(condition)?,
        None => plan,
    })
}

/// All rows of `plans`, as one node however many they are.
pub fn union(plans: Vec<LogicalPlanBuilder>) -> Result<LogicalPlanBuilder> {
    let plans = match <[_; 1]>::try_from(plans) {
        Ok([only]) => return Ok(only),
        Err(several) => several.into_iter().map(|plan| Ok(Arc::new(plan.build()?))),
    };
    let union = Union::try_new_with_loose_types(plans.collect::<Result<_>>()?)?;
    Ok(LogicalPlan::Union(union).into())
}

/// A plan needs a column, so one named `filler` stands in if there are none.
fn project(
    plan: LogicalPlanBuilder,
    mut columns: Vec<Expr>,
    filler: &str,
) -> Result<LogicalPlanBuilder> {
    if columns.is_empty() {
        columns.push(lit(true).alias(filler));
    }
    Ok(plan.project(columns)?)
}
