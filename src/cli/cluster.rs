//! The commands that need the `cluster` feature.

use datafusion::execution::SessionState;

use super::arguments::Server;
use crate::error::{Error, Result};
use crate::session::ChaseSession;

/// A session whose statements run on the cluster of the scheduler at `address`.
pub async fn connect(_address: &str, _state: SessionState) -> Result<ChaseSession> {
    Err(unavailable())
}

/// Runs a scheduler or an executor. A signal drops the future.
pub async fn serve(_server: Server) -> Result<()> {
    Err(unavailable())
}

fn unavailable() -> Error {
    Error::new("this build of dfchase has no cluster support")
        .hint("in a clone, run: cargo install --locked --path . --features cluster")
}
