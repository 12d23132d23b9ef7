//! Bodies that have a condition, and the check of a denial.

use datafusion::logical_expr::LogicalPlanBuilder;
use datafusion::prelude::{Expr, cast, lit};

use super::report::Finding;
use super::sample::{self, Origins};
use super::target::Target;
use crate::error::Result;
use crate::model::{Condition, Conjunct, Egd};
use crate::query::joins::evaluate;
use crate::query::pattern::{
    Binding, Pattern, Slot, identify, places_of, self_joined, variables_of,
};
use crate::query::relation::{Relation, Variables, variable};
use crate::query::term;

/// The variables that the sample of a denial shows.
const SHOWN: usize = 12;

/// The terms of `wanted` in the matches of `body` where `condition` holds, perhaps with repeats.
pub async fn matches(
    target: &Target,
    body: &[Pattern],
    condition: &Condition,
    wanted: &Variables,
) -> Result<Relation> {
    if condition.is_empty() {
        return evaluate(body, wanted).await;
    }
    let named: Variables = condition.variables().collect();
    let mut places = named.iter().flat_map(|&number| places_of(body, number));
    if places.any(|(facts, column)| facts.is_surrogate(column)) {
        return evaluate(body, wanted).await?.filter([lit(false)]);
    }
    let mut body = body.to_vec();
    for slot in body.iter_mut().flat_map(|pattern| &mut pattern.slots) {
        if let Slot::Variable(number, binding) = slot
            && named.contains(number)
        {
            *binding = Binding::Value;
        }
    }
    let test = |Conjunct { test, .. }: &Conjunct| {
        test.over(|input| cast(variable(input.variable), input.data_type.clone()))
    };
    let tests: Vec<Expr> = condition
        .conjuncts
        .iter()
        .map(test)
        .collect::<Result<_>>()?;
    let mut holding = evaluate(&body, &(wanted | &named)).await?.filter(tests)?;
    // It takes the optimiser more than one pass to make a join key of an equality.
    if condition.conjuncts.iter().any(|it| it.sides.is_some()) {
        let plan = target.runner.optimize(&holding.plan.build()?)?;
        holding.plan = LogicalPlanBuilder::from(plan);
    }
    let terms = named.iter().map(|&it| (it, term::constant(variable(it))));
    holding.bind(terms.collect())?.keep(wanted)
}

/// Counts the matches of the body.
pub async fn denial(target: &Target, denial: &Egd) -> Result<Finding> {
    let mut body = target.patterns(&denial.body, denial.variables.len())?;
    let (all, repeated) = (variables_of(&body), self_joined(&body));
    identify(&mut body, &repeated, Binding::Identity).await?;
    let found = matches(target, &body, &denial.condition, &all).await?;
    let mut finding = Finding::default();
    if let Some((count, row)) = sample::count(&target.runner, found).await? {
        let (origins, mut sample) = (Origins::of_body(&body)?, "its body matches".to_owned());
        for (place, &number) in all.iter().take(SHOWN).enumerate() {
            let value = origins.show(&target.runner, &row, number).await?;
            let opening = if place == 0 { " with" } else { "," };
            sample += &format!("{opening} ?{} = {value}", denial.variables[number]);
        }
        finding = Finding::violated(count, &sample);
    }
    if let Some(column) = target.opaque_join(&body).await? {
        finding.add(Finding::needs_labels(&column));
    }
    Ok(finding)
}
