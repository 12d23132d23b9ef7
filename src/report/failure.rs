//! The error of a chase that has no solution.

use std::fmt::Write;

use serde::{Deserialize, Serialize};

use super::denials::Denials;
use crate::error::{Error, ErrorKind, Result};

const SHOWN: usize = 10;

/// The number of conflicts, and the first few in an order that no partitioning affects.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Failure {
    count: u64,
    first: Vec<Conflict>,
    pub(super) denials: Denials,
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
        self.count == 0 && self.denials.is_empty()
    }

    /// Counts a conflict, and describes it only if it is among the first.
    pub(super) fn add(
        &mut self,
        order: (&str, &str, &str),
        describe: impl FnOnce() -> Result<Conflict>,
    ) -> Result<()> {
        let last = self.first.get(SHOWN - 1).map(|last| {
            (
                last.order.0.as_str(),
                last.order.1.as_str(),
                last.order.2.as_str(),
            )
        });
        let first = if last.is_none_or(|last| order <= last) {
            vec![describe()?]
        } else {
            Vec::new()
        };
        self.merge(Self {
            count: 1,
            first,
            ..Self::default()
        });
        Ok(())
    }

    pub(super) fn merge(&mut self, other: Self) {
        self.count += other.count;
        self.denials.merge(other.denials);
        if !other.first.is_empty() {
            self.first.extend(other.first);
            self.first.sort();
            self.first.truncate(SHOWN);
        }
    }

    pub fn to_error(&self, resolving: bool) -> Error {
        if self.count == 0 {
            return Error::new(format!("no solution: {}\n", self.denials.describe()))
                .with_kind(ErrorKind::NoSolution)
                .hint("correct these rows in the sources, or leave them out of the mappings with WHERE");
        }
        let mut message = match self.count {
            1 => "no solution: 1 conflict".to_owned(),
            count if count as usize <= SHOWN => format!("no solution: {count} conflicts"),
            count => format!("no solution: {count} conflicts, of which these are {SHOWN}"),
        };
        for Conflict {
            order: (dependency, _, column),
            table,
            key,
            values,
            more_values,
        } in &self.first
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
        if !self.denials.is_empty() {
            _ = write!(message, "\n\nalso {}", self.denials.describe());
        }
        message.push('\n');
        Error::new(message).with_kind(ErrorKind::NoSolution).hint(match resolving {
            true => "these constants are written in dependencies, so no PRIORITY can overrule them",
            false => "correct the sources, or give the mappings a PRIORITY and run CHASE with OPTIONS (on_conflict 'resolve')",
        })
    }
}
