//! What happens when different constants meet in a cell.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{OnConflict, Scenario, Table};

/// A column's `ON CONFLICT`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Policy {
    /// There is no solution.
    #[default]
    Fail,
    /// The firing that would bring them together is left out.
    Reject,
    /// The value that ranks highest by each criterion in turn stays. If several do, none does.
    Keep(Vec<Criterion>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Criterion {
    Priority,
    Min,
    Max,
    Longest,
    MostFrequent,
}

/// Whether some column can keep one of several values, so that the result has `_conflicts`.
pub fn can_keep(tables: &[Table], on_conflict: OnConflict) -> bool {
    let mut columns = tables.iter().flat_map(|table| &table.columns);
    on_conflict == OnConflict::Resolve || columns.any(|it| it.policy.iter().any(Policy::keeps))
}

impl Scenario {
    /// Whether it has a `REJECT` guard, so that the result has `_rejected`.
    pub fn can_reject(&self) -> bool {
        let mut columns = self.tables.iter().flat_map(|table| &table.columns);
        columns.any(|column| column.policy == Some(Policy::Reject))
            || self.limits.iter().any(|limit| limit.rejects)
            || self.egds.iter().any(|denial| denial.rejects)
    }
}

/// The policy of a column that names none.
impl From<OnConflict> for Policy {
    fn from(option: OnConflict) -> Self {
        match option {
            OnConflict::Fail => Self::Fail,
            OnConflict::Resolve => Self::Keep(vec![Criterion::Priority]),
        }
    }
}

impl Policy {
    /// Whether a cell can lose its constant to another.
    pub fn keeps(&self) -> bool {
        matches!(self, Self::Keep(_))
    }

    pub fn criteria(&self) -> &[Criterion] {
        match self {
            Self::Keep(criteria) => criteria,
            _ => &[],
        }
    }

    pub fn uses(&self, criterion: Criterion) -> bool {
        self.criteria().contains(&criterion)
    }
}

impl Criterion {
    pub const ALL: [Self; 5] = [
        Self::Priority,
        Self::Min,
        Self::Max,
        Self::Longest,
        Self::MostFrequent,
    ];

    pub fn sql(self) -> &'static str {
        match self {
            Self::Priority => "PRIORITY",
            Self::Min => "MIN",
            Self::Max => "MAX",
            Self::Longest => "LONGEST",
            Self::MostFrequent => "MOST FREQUENT",
        }
    }
}

/// The SQL that follows `ON CONFLICT`.
impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fail => f.write_str("FAIL"),
            Self::Reject => f.write_str("REJECT"),
            Self::Keep(criteria) => {
                let criteria = Vec::from_iter(criteria.iter().map(|it| it.sql()));
                write!(f, "KEEP {}", criteria.join(" THEN "))
            }
        }
    }
}
