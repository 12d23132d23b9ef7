//! Runs and explains a chase.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::execution::SessionState;

use crate::error::Result;
use crate::model::ChaseOptions;
use crate::output::ChaseResult;
use crate::program::Program;
use crate::progress::Progress;

/// One `CHASE` statement. Dropping the future of any method cancels it.
pub struct Job {
    pub state: SessionState,
    pub program: Program,
    pub options: ChaseOptions,
    pub into: Option<String>,
    pub progress: Arc<Progress>,
}

pub struct Outcome {
    pub result: ChaseResult,
    /// The statement's own rows: a summary per table, or the analysed plan.
    pub report: RecordBatch,
    pub warnings: Vec<String>,
}

impl Job {
    pub async fn chase(self) -> Result<Outcome> {
        todo!()
    }

    pub async fn explain_analyze(self) -> Result<Outcome> {
        todo!()
    }

    /// The columns `plan_type` and `plan`, as in DataFusion's `EXPLAIN`.
    pub async fn explain(self) -> Result<RecordBatch> {
        todo!()
    }

    /// The conflict graph in the DOT language, in the columns of [`Self::explain`].
    pub fn graphviz(self) -> Result<RecordBatch> {
        todo!()
    }

    /// Traces `rows`, which hold every column of the result's `table`, back to their sources.
    pub async fn explain_rows(self, _table: usize, _rows: RecordBatch) -> Result<RecordBatch> {
        todo!()
    }
}
