//! The error of a chase that has no solution.

use std::collections::BTreeMap;
use std::fmt::Write;

use serde::{Deserialize, Serialize};

use super::denials::Denials;
use super::excesses::Excesses;
use crate::error::{Error, ErrorKind, Result};

const SHOWN: usize = 10;

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Failure {
    /// By the name of the dependency.
    broken: BTreeMap<String, Broken>,
    /// A `KEEP` policy would settle some of the conflicts.
    lacks_policy: bool,
    pub(super) denials: Denials,
    pub(super) excesses: Excesses,
}

/// The number of conflicts, and the first few in an order that no partitioning affects.
#[derive(Debug, Default, Serialize, Deserialize)]
struct Broken {
    count: u64,
    first: Vec<Conflict>,
}

impl Broken {
    fn merge(&mut self, other: Self) {
        self.count += other.count;
        if !other.first.is_empty() {
            self.first.extend(other.first);
            self.first.sort();
            self.first.truncate(SHOWN);
        }
    }
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Conflict {
    /// The dependency, the key's value and the column.
    pub order: (String, String, String),
    pub table: String,
    pub key: String,
    pub values: Vec<ConflictValue>,
    pub more_values: usize,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ConflictValue {
    pub value: String,
    pub giver: String,
    /// The key it was given under, if that is not the conflict's.
    pub own_key: Option<String>,
    /// None for the constant of a target rule.
    pub query: Option<String>,
}

impl Failure {
    pub fn is_empty(&self) -> bool {
        self.broken.is_empty() && self.denials.is_empty() && self.excesses.is_empty()
    }

    /// Counts a conflict, and describes it only if it is among the first of its dependency.
    pub(super) fn add(
        &mut self,
        order: (&str, &str, &str),
        lacks_policy: bool,
        describe: impl FnOnce() -> Result<Conflict>,
    ) -> Result<()> {
        self.lacks_policy |= lacks_policy;
        let broken = self.broken.entry(order.0.to_owned()).or_default();
        let last = broken.first.get(SHOWN - 1).map(|last| &last.order);
        let is_first = last.is_none_or(|last| (order.1, order.2) <= (&last.1[..], &last.2[..]));
        let first = Vec::from_iter(is_first.then(describe).transpose()?);
        broken.merge(Broken { count: 1, first });
        Ok(())
    }

    pub(super) fn merge(&mut self, other: Self) {
        self.lacks_policy |= other.lacks_policy;
        self.denials.merge(other.denials);
        self.excesses.merge(other.excesses);
        for (dependency, broken) in other.broken {
            self.broken.entry(dependency).or_default().merge(broken);
        }
    }

    /// The conflicts to show. The dependencies take turns, so that a rare one is seen too.
    fn examples(&self) -> Vec<&Conflict> {
        let turn = |turn| {
            self.broken
                .values()
                .filter_map(move |it| it.first.get(turn))
        };
        let mut examples = Vec::from_iter((0..SHOWN).flat_map(turn).take(SHOWN));
        examples.sort();
        examples
    }

    pub fn to_error(&self) -> Error {
        let parts = [
            (!self.broken.is_empty()).then(|| self.describe_conflicts()),
            (!self.denials.is_empty()).then(|| self.denials.describe()),
            (!self.excesses.is_empty()).then(|| self.excesses.describe()),
        ];
        let parts = Vec::from_iter(parts.into_iter().flatten()).join("\n\nalso ");
        let hint = if self.lacks_policy {
            "correct the sources, or declare the column with ON CONFLICT KEEP to choose a value, or with ON CONFLICT REJECT to refuse the link; \
             OPTIONS (on_conflict 'resolve') keeps the highest PRIORITY in every column without a policy"
        } else if self.broken.is_empty() {
            "correct these rows in the sources, or leave them out of the mappings with WHERE; \
             with ON CONFLICT REJECT after the dependency, the chase leaves them out itself"
        } else {
            "these constants are written in dependencies, so no PRIORITY can overrule them"
        };
        Error::new(format!("no solution: {parts}\n"))
            .with_kind(ErrorKind::NoSolution)
            .hint(hint)
    }

    fn describe_conflicts(&self) -> String {
        let count: u64 = self.broken.values().map(|it| it.count).sum();
        let mut message = match count {
            1 => "1 conflict".to_owned(),
            count => format!("{count} conflicts"),
        };
        if self.broken.len() > 1 {
            let counts =
                (self.broken.iter()).map(|(name, it)| format!("{} under {name}", it.count));
            _ = write!(message, " ({})", Vec::from_iter(counts).join(", "));
        }
        if count as usize > SHOWN {
            _ = write!(message, ", of which these are {SHOWN}");
        }
        for Conflict {
            order: (dependency, _, column),
            table,
            key,
            values,
            more_values,
        } in self.examples()
        {
            _ = write!(
                message,
                "\n\n{dependency}: {table}.{column} has different values where {key}"
            );
            for ConflictValue {
                value,
                giver,
                own_key,
                query,
            } in values
            {
                let kind = if query.is_some() {
                    "mapping"
                } else {
                    "dependency"
                };
                _ = write!(message, "\n  {value} from {kind} {giver}");
                own_key
                    .iter()
                    .for_each(|key| _ = write!(message, ", where {key}"));
                query
                    .iter()
                    .for_each(|query| _ = write!(message, "\n      {query}"));
            }
            if *more_values > 0 {
                _ = write!(message, "\n  and {more_values} more");
            }
        }
        message
    }
}
