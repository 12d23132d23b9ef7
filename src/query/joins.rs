//! A conjunction of patterns, joined in an order that keeps the intermediate results small.

use datafusion::logical_expr::LogicalPlanBuilder;

use super::pattern::{Pattern, variables_of};
use super::relation::{Relation, Variables};
use crate::error::Result;

pub struct Joins {
    order: Vec<Pattern>,
    wanted: Variables,
    /// The estimated size of the largest intermediate result, for each row that the joins start from.
    pub growth: f64,
}

impl Joins {
    /// Orders `patterns` greedily, given values for `bound`, to find the values of `wanted`.
    pub async fn plan(patterns: &[Pattern], bound: &Variables, wanted: &Variables) -> Result<Self> {
        let (mut rest, mut bound) = (patterns.to_vec(), bound.clone());
        let mut order = Vec::new();
        let mut growth = 1.0;
        while !rest.is_empty() {
            let (next, fan_out) = cheapest(&rest, &bound, wanted).await?;
            growth *= fan_out.max(1.0);
            bound.extend(rest[next].variables());
            order.push(rest.remove(next));
        }
        let wanted = wanted.clone();
        Ok(Self {
            order,
            wanted,
            growth,
        })
    }

    /// Joins the patterns with each other and with `start`, whose `wildcards` may be NULL.
    pub fn run(&self, start: Option<Relation>, wildcards: &Variables) -> Result<Relation> {
        let mut joined = start;
        for (step, pattern) in self.order.iter().enumerate() {
            let needed = &self.wanted | &variables_of(&self.order[step + 1..]);
            joined = Some(match joined {
                None => pattern.matches(&needed)?,
                Some(left) => {
                    let right = pattern.matches(&(&needed | &left.variables))?;
                    let both = left.join(right, wildcards)?;
                    if both.variables.is_subset(&needed) {
                        both
                    } else {
                        both.distinct(&needed)?
                    }
                }
            });
        }
        joined.map_or_else(|| Relation::new(LogicalPlanBuilder::empty(true), []), Ok)
    }
}

/// The values of `wanted` in the matches of a conjunction.
pub async fn evaluate(patterns: &[Pattern], wanted: &Variables) -> Result<Relation> {
    let none = Variables::new();
    Joins::plan(patterns, &none, wanted).await?.run(None, &none)
}

/// The pattern that multiplies the rows least, and by how much. A cross join is the last resort.
async fn cheapest(
    patterns: &[Pattern],
    bound: &Variables,
    wanted: &Variables,
) -> Result<(usize, f64)> {
    for (index, pattern) in patterns.iter().enumerate() {
        let used_later = |number: &usize| {
            let mut others = patterns.iter().enumerate().filter(|&(i, _)| i != index);
            wanted.contains(number) || others.any(|(_, p)| p.variables().contains(number))
        };
        let only_filters = !pattern.variables().difference(bound).any(used_later);
        if only_filters || pattern.facts.is_key(&pattern.fixed_columns(bound)) {
            return Ok((index, 1.0));
        }
    }
    let connected = |pattern: &Pattern| !pattern.variables().is_disjoint(bound);
    let any_connected = patterns.iter().any(connected);
    let mut best = (0, f64::INFINITY);
    for (index, pattern) in patterns.iter().enumerate() {
        if connected(pattern) == any_connected {
            let fan_out = pattern.facts.fan_out(pattern.fixed_columns(bound)).await?;
            if fan_out < best.1 {
                best = (index, fan_out);
            }
        }
    }
    Ok(best)
}
