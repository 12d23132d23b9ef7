//! The matches of denials, for the error of a chase that has no solution.

use std::collections::BTreeMap;
use std::fmt::Write;

use serde::{Deserialize, Serialize};

use super::text::Wording;
use crate::analysis::{EgdRule, positions_of};
use crate::chase::{EMPTY, Fact};
use crate::error::Result;
use crate::model::{Egd, Term};

const SHOWN: usize = 10;

/// By the name of the denial.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Denials(BTreeMap<String, Matches>);

#[derive(Debug, Default, Serialize, Deserialize)]
struct Matches {
    count: u64,
    /// A search was cut short, so there are more than `count`.
    has_more: bool,
    /// The rows of the first few, in an order that no partitioning affects.
    first: Vec<String>,
}

impl Matches {
    fn offer(&mut self, rows: &str) {
        let place = self.first.partition_point(|other| other.as_str() <= rows);
        if place < SHOWN {
            self.first.insert(place, rows.to_owned());
            self.first.truncate(SHOWN);
        }
    }
}

impl Denials {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn add_unit(&mut self, unit: Wording) -> Result<()> {
        let mut text = String::new();
        for breach in unit.0.breaches() {
            let rule = &unit.0.stage.rules.denials[breach.denial];
            let denial = &unit.0.analysis.scenario.egds[rule.declared];
            let own = self.0.entry(denial.name.clone()).or_default();
            own.has_more |= breach.has_more;
            for facts in breach.facts.chunks(rule.body.atoms.len()) {
                text.clear();
                write_rows(&mut text, unit, (denial, rule), facts)?;
                own.count += 1;
                own.offer(&text);
            }
        }
        Ok(())
    }

    pub(super) fn merge(&mut self, other: Self) {
        for (name, matches) in other.0 {
            let own = self.0.entry(name).or_default();
            own.count += matches.count;
            own.has_more |= matches.has_more;
            matches.first.iter().for_each(|rows| own.offer(rows));
        }
    }

    /// How often each denial matches, and then up to ten matches, which all have a share of.
    pub(super) fn describe(&self) -> String {
        let counts = self.0.iter().map(|(name, matches)| {
            let more = if matches.has_more { "at least " } else { "" };
            let plural = if matches.count == 1 { "" } else { "es" };
            format!("{more}{} match{plural} of the denial {name}", matches.count)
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
        for (name, rows) in shown {
            _ = write!(text, "\n\n{name} matches{rows}");
        }
        text
    }
}

/// A line for each atom. Nothing is published, so a label would tell nothing: an unknown that has an
/// identity is shown as its variable.
fn write_rows(
    out: &mut String,
    unit: Wording,
    (denial, rule): (&Egd, &EgdRule),
    facts: &[Fact],
) -> Result<()> {
    for ((atom, declared), &fact) in rule.body.atoms.iter().zip(&denial.body).zip(facts) {
        let (relation, table) = (atom.relation, unit.table(atom.relation));
        _ = write!(out, "\n  {}(", table.name);
        for (column, term) in declared.terms.iter().enumerate() {
            let separator = if column > 0 { ", " } else { "" };
            out.extend([separator, &table.columns[column].name, " = "]);
            let values = unit.values_at(relation, column);
            let root = values.find(unit.facts(relation).cell(fact, column));
            let has_identity = || {
                unit.stage.relations[relation].columns[column].surrogate
                    || positions_of(&denial.body, term).len() > 1
            };
            match term {
                _ if root != EMPTY && values.constants().is_constant(root) => {
                    unit.write_constant(out, (relation, column), root, true)?;
                }
                Term::Variable(variable) if has_identity() => {
                    out.extend(["?", &denial.variables[*variable]]);
                }
                _ => out.push_str("NULL"),
            }
        }
        out.push(')');
    }
    Ok(())
}
