//! Looks for a match of a denial in the finished rows of a hopeful chase.
//!
//! A steward's pairs are few, and a join finds their rows in one scan. The kernel would have to
//! bring together all the rows of every id.

use std::collections::HashMap;

use datafusion::common::Column;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{JoinType, LogicalPlanBuilder};
use datafusion::physical_plan::collect;
use datafusion::prelude::lit;

use crate::error::{Error, ErrorKind, Result};
use crate::model::{Egd, Term};
use crate::output::Draft;

/// Fails as [`Error::unproven`] unless the denial, which the analysis has deferred, holds.
pub async fn confirm(draft: &Draft, denial: &Egd) -> Result<()> {
    match has_match(draft, denial).await {
        Ok(false) => Ok(()),
        Err(error) if error.kind() != ErrorKind::OutOfMemory => Err(error),
        _ => Err(Error::unproven()),
    }
}

async fn has_match(draft: &Draft, denial: &Egd) -> Result<bool> {
    let first = matches(draft, denial)?
        .project([lit(1)])?
        .limit(0, Some(1))?
        .build()?;
    let mut state = draft.state().clone();
    state.config_mut().options_mut().optimizer.prefer_hash_join = true;
    let batches = collect(state.create_physical_plan(&first).await?, state.task_ctx()).await?;
    Ok(batches.iter().any(|batch| batch.num_rows() > 0))
}

/// Starts from the smallest table, and joins the smallest that shares a variable with those so far.
fn matches(draft: &Draft, denial: &Egd) -> Result<LogicalPlanBuilder> {
    let (tables, mut waiting) = (draft.tables(), Vec::from_iter(&denial.body));
    let mut bound: HashMap<&Term, Column> = HashMap::new();
    let mut joined: Option<LogicalPlanBuilder> = None;
    while let Some(next) = (0..waiting.len()).min_by_key(|&it| {
        let is_joined = waiting[it]
            .terms
            .iter()
            .any(|term| bound.contains_key(term));
        (!is_joined, tables[waiting[it].table].rows)
    }) {
        let atom = waiting.remove(next);
        let (table, alias) = (&tables[atom.table], format!("atom{}", waiting.len()));
        let (mut left, mut right) = (Vec::<Column>::new(), Vec::<Column>::new());
        for (term, column) in atom.terms.iter().zip(&table.columns) {
            let own = Column::new(Some(alias.as_str()), &column.name);
            if let Some(earlier) = bound.insert(term, own.clone()) {
                left.push(earlier);
                right.push(own);
            }
        }
        let source = provider_as_source(table.provider.clone());
        let scan = LogicalPlanBuilder::scan(alias.as_str(), source, None)?;
        joined = Some(match joined {
            None => scan,
            Some(so_far) => so_far.join(scan.build()?, JoinType::Inner, (left, right), None)?,
        });
    }
    Ok(joined.unwrap_or_else(|| LogicalPlanBuilder::empty(true)))
}
