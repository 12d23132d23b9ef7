//! A conjunction of patterns, joined in an order that keeps the intermediate results small.

use datafusion::logical_expr::LogicalPlanBuilder;

use super::pattern::{Pattern, variables_of};
use super::relation::{Relation, Variables};
use crate::error::Result;

pub struct Joins {
    order: Vec<Pattern>,
    /// For each pattern that can multiply the rows before it, the columns that those fix.
    fans_out: Vec<Option<Vec<usize>>>,
    wanted: Variables,
}

impl Joins {
    /// Orders `patterns` greedily, given values for `bound`, to find the values of `wanted`.
    pub async fn plan(patterns: &[Pattern], bound: &Variables, wanted: &Variables) -> Result<Self> {
        let (mut rest, mut bound) = (patterns.to_vec(), bound.clone());
        let (mut order, mut fans_out) = (Vec::new(), Vec::new());
        while !rest.is_empty() {
            let (next, columns) = match with_one_match(&rest, &bound, wanted) {
                Some(next) => (next, None),
                None => {
                    let next = with_fewest_matches(&rest, &bound).await?;
                    (next, Some(rest[next].fixed_columns(&bound)))
                }
            };
            bound.extend(rest[next].variables());
            order.push(rest.remove(next));
            fans_out.push(columns);
        }
        let wanted = wanted.clone();
        Ok(Self {
            order,
            fans_out,
            wanted,
        })
    }

    /// The estimated size of the largest intermediate result, for each row that the joins start from.
    pub async fn growth(&self) -> Result<f64> {
        let mut growth = 1.0;
        for (pattern, columns) in self.order.iter().zip(&self.fans_out) {
            if let Some(columns) = columns {
                growth *= pattern.facts.fan_out(columns).await?.max(1.0);
            }
        }
        Ok(growth)
    }

    /// Joins the patterns with each other and with `start`, whose `wildcards` may be NULL. Repeats
    /// are removed only where a join would multiply them.
    pub fn run(&self, start: Option<Relation>, wildcards: &Variables) -> Result<Relation> {
        let (mut joined, mut has_repeats) = (start, false);
        for (step, pattern) in self.order.iter().enumerate() {
            let needed = &self.wanted | &variables_of(&self.order[step + 1..]);
            let Some(mut left) = joined else {
                has_repeats = pattern.may_repeat(&needed);
                joined = Some(pattern.rows(&needed)?);
                continue;
            };
            if self.fans_out[step].is_some() && std::mem::take(&mut has_repeats) {
                left = left.clone().distinct(&left.variables)?;
            }
            let right = pattern.matches(&(&needed | &left.variables))?;
            let both = left.join(right, wildcards)?;
            has_repeats |= !both.variables.is_subset(&needed);
            joined = Some(both.keep(&needed)?);
        }
        joined.map_or_else(|| Relation::new(LogicalPlanBuilder::empty(true), []), Ok)
    }
}

/// The values of `wanted` in the matches of a conjunction, perhaps with repeats.
pub async fn evaluate(patterns: &[Pattern], wanted: &Variables) -> Result<Relation> {
    let none = Variables::new();
    Joins::plan(patterns, &none, wanted).await?.run(None, &none)
}

/// A pattern that is looked up by a key, or that only filters.
fn with_one_match(patterns: &[Pattern], bound: &Variables, wanted: &Variables) -> Option<usize> {
    (0..patterns.len()).find(|&index| {
        let pattern = &patterns[index];
        let used_later = |number: &usize| {
            let mut others = patterns.iter().enumerate().filter(|&(i, _)| i != index);
            wanted.contains(number) || others.any(|(_, p)| p.variables().contains(number))
        };
        let only_filters = !pattern.variables().difference(bound).any(used_later);
        only_filters || pattern.facts.is_key(&pattern.fixed_columns(bound))
    })
}

/// The pattern that multiplies the rows least. A cross join is the last resort.
async fn with_fewest_matches(patterns: &[Pattern], bound: &Variables) -> Result<usize> {
    let connected = |&index: &usize| !patterns[index].variables().is_disjoint(bound);
    let mut candidates: Vec<usize> = (0..patterns.len()).filter(connected).collect();
    if candidates.is_empty() {
        candidates.extend(0..patterns.len());
    }
    if let [only] = candidates[..] {
        return Ok(only);
    }
    let mut best = (0, f64::INFINITY);
    for index in candidates {
        let pattern = &patterns[index];
        let fan_out = pattern.facts.fan_out(&pattern.fixed_columns(bound)).await?;
        if fan_out < best.1 {
            best = (index, fan_out);
        }
    }
    Ok(best.0)
}
