//! The values that exceed a limit, for the error of a chase that has no solution.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt::Write;

use serde::{Deserialize, Serialize};

use super::text::Wording;
use crate::chase::Excess;
use crate::error::Result;

const SHOWN: usize = 10;
const SHOWN_VALUES: usize = 5;

/// By the name of the limit.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Excesses(BTreeMap<String, Worst>);

#[derive(Debug, Default, Serialize, Deserialize)]
struct Worst {
    count: u64,
    /// Those with the most values, each with its text.
    first: Vec<(Reverse<usize>, String)>,
}

impl Worst {
    fn merge(&mut self, other: Self) {
        self.count += other.count;
        self.first.extend(other.first);
        self.first.sort();
        self.first.truncate(SHOWN);
    }
}

impl Excesses {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn add_unit(&mut self, unit: Wording) -> Result<()> {
        for excess in &unit.0.counts().excesses {
            let name = &unit.analysis.scenario.limits[excess.limit].name;
            let (own, size) = (
                self.0.entry(name.clone()).or_default(),
                Reverse(excess.facts.len()),
            );
            let is_shown = own.first.get(SHOWN - 1).is_none_or(|last| size <= last.0);
            let text = is_shown.then(|| describe(unit, excess)).transpose()?;
            let first = Vec::from_iter(text.map(|text| (size, text)));
            own.merge(Worst { count: 1, first });
        }
        Ok(())
    }

    pub(super) fn merge(&mut self, other: Self) {
        for (name, worst) in other.0 {
            self.0.entry(name).or_default().merge(worst);
        }
    }

    /// How often each limit is exceeded, and then the worst cases, which all have a share of.
    pub(super) fn describe(&self) -> String {
        let counts = self.0.iter().map(|(name, worst)| match worst.count {
            1 => format!("1 value over the limit {name}"),
            count => format!("{count} values over the limit {name}"),
        });
        let mut text = Vec::from_iter(counts).join(", ");
        if self.0.values().map(|it| it.count).sum::<u64>() > SHOWN as u64 {
            _ = write!(text, ", of which these are {SHOWN}");
        }
        let of_rank = |rank: usize| {
            (self.0.iter()).filter_map(move |(name, it)| Some((name, it.first.get(rank)?)))
        };
        let mut shown = Vec::from_iter((0..SHOWN).flat_map(of_rank).take(SHOWN));
        shown.sort();
        for (name, (_, case)) in shown {
            _ = write!(text, "\n\n{name}: {case}");
        }
        text
    }
}

fn describe(unit: Wording, excess: &Excess) -> Result<String> {
    let (limit, relation) = (
        &unit.analysis.scenario.limits[excess.limit],
        excess.relation,
    );
    let root = |fact, column| {
        (unit.values_at(relation, column)).find(unit.facts(relation).cell(fact, column))
    };
    let mut values = vec![String::new(); excess.facts.len()];
    for (text, &fact) in values.iter_mut().zip(&excess.facts) {
        unit.write_key(text, relation, &limit.rhs, |it| root(fact, it), true)?;
    }
    values.sort_unstable();
    let (count, shown) = (values.len(), values.len().min(SHOWN_VALUES));
    let more = (count > shown).then(|| format!(" and {} more", count - shown));
    Ok(format!(
        "{} has {count} values of {}, not at most {}, where {}\n  {}{}",
        unit.table(relation).name,
        unit.column_names(relation, &limit.rhs),
        limit.most,
        unit.key_condition(relation, &limit.lhs, |it| root(excess.facts[0], it))?,
        values[..shown].join(", "),
        more.unwrap_or_default()
    ))
}
