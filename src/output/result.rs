//! A whole result, ready to be queried.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::execution::SessionState;

use crate::error::Result;
use crate::model::{Labels, OnConflict};

/// The table that lists the values involved in resolved conflicts.
pub const CONFLICTS_TABLE: &str = "_conflicts";

#[derive(Debug, Clone)]
pub struct ChaseResult {
    /// The target tables and, if conflicts were resolved, [`CONFLICTS_TABLE`].
    pub tables: Vec<ResultTable>,
    pub labels: Labels,
    pub on_conflict: OnConflict,
}

#[derive(Debug, Clone)]
pub struct ResultTable {
    pub name: String,
    /// The declared columns. The provider's schema has these, then their companions.
    pub columns: Vec<crate::model::Column>,
    pub rows: u64,
    pub provider: Arc<dyn TableProvider>,
}

/// Opens what an earlier `CHASE INTO` published at `location`.
pub async fn attach(_state: &SessionState, _location: &str) -> Result<ChaseResult> {
    todo!()
}
