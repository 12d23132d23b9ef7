//! `CERTAIN`: the answers that a query has in every solution.
//!
//! For a union of select-project-join queries, these are its answers on a universal solution, with
//! unknowns joined by identity, less the rows that hold an unknown.

mod condition;
mod rule;
mod select;
mod sql;

use std::sync::Arc;

pub use rule::certain_rule;
pub use sql::certain_sql;

use super::facts::Facts;
use crate::error::{Error, Result};
use crate::model::Labels;

/// Refuses a join between these columns if it could match on unknowns whose labels were left out.
async fn require_labels(labels: Labels, places: &[(&Arc<Facts>, usize)]) -> Result<()> {
    if labels != Labels::None {
        return Ok(());
    }
    let mut unlabelled = None;
    for &(facts, column) in places {
        if facts.has_unlabelled(column).await? {
            unlabelled = Some(facts.describe(column));
        } else if !facts.is_surrogate(column) {
            return Ok(());
        }
    }
    match unlabelled {
        None => Ok(()),
        Some(column) => Err(Error::new(format!(
            "the query joins on {column}, whose unknowns have no labels, so answers could be missed"
        ))
        .hint("chase with labels 'linked' or 'all' instead of 'none'")),
    }
}
