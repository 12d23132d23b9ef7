//! Sources as they really are: object stores, listings and file formats.

use datafusion::execution::SessionState;
use datafusion::prelude::SessionContext;

/// A context that reads `s3://` locations, `FROM 'path'` and files as people save them.
pub fn context(state: SessionState) -> SessionContext {
    SessionContext::new_with_state(state)
}
