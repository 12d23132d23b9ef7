//! All-or-nothing publishing of a run's files.

use arrow::datatypes::SchemaRef;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use url::Url;

use super::ChaseResult;
use crate::error::Result;
use crate::model::{ChaseOptions, Column};

/// One run's claim on a location. Dropping it unpublished removes what the run staged.
pub struct Publication {}

pub struct StagedTable {
    pub name: String,
    pub columns: Vec<Column>,
    pub schema: SchemaRef,
    /// At least one.
    pub parts: Vec<StagedPart>,
}

#[derive(Debug, Clone, serde::Serialize, serde::Deserialize)]
pub struct StagedPart {
    /// A unique file name directly inside the staging folder.
    pub name: String,
    pub rows: u64,
    pub bytes: u64,
}

impl Publication {
    /// Checks that `location` may be written and overlaps nothing that `bodies` read.
    pub async fn begin(
        _state: &SessionState,
        _location: &str,
        _options: &ChaseOptions,
        _bodies: &[&LogicalPlan],
    ) -> Result<Self> {
        todo!()
    }

    /// The folder that the run's parts are written to. Parts that `commit` is not given are removed.
    pub fn staging(&self) -> &Url {
        todo!()
    }

    pub async fn commit(self, _tables: Vec<StagedTable>) -> Result<ChaseResult> {
        todo!()
    }

    pub async fn abort(self) {
        todo!()
    }
}
