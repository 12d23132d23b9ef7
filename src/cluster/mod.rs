//! Runs chases on Apache Ballista. The client plans; Ballista schedules, shuffles and retries.
//!
//! ```text
//! AssignmentExec ─► PackExec ─► RouteExec ═ shuffle by bucket ═► SaturationChaseExec ─► ParquetPartsExec
//!                                   ▲
//! AssignmentExec ─► PackExec ═► SaturationSetsExec      (only where there are several link keys)
//!                  (key hashes)
//! ```
//!
//! `distribute` makes that plan. The rest does not depend on its shape: `placement` keeps from
//! Ballista what it cannot run, `upload` sends the rows of those parts, and `audit` checks that no
//! partition was lost.

mod audit;
mod client;
mod codec;
mod delivery;
mod distribute;
mod fetch;
mod functions;
mod jobs;
mod pack;
mod placement;
mod receipts;
mod rehearsal;
mod relabel;
mod route;
mod sendable;
mod servers;
mod sets;
mod task_errors;
mod upload;
mod watchdog;
mod wire;

use std::sync::Arc;

use datafusion::prelude::SessionContext;

pub use codec::ChaseCodec;
pub use servers::{run_executor, run_scheduler};

use crate::engine::Cluster;
use crate::error::Result;

/// Plans and messages can be large: one holds the definitions, and the name of every file.
const MESSAGE_BYTES: usize = 512 << 20;

/// Makes the chases of `context` run on the Ballista scheduler at `address`, given as `HOST:PORT`.
/// Other statements still run here. The scheduler and the executors need a [`ChaseCodec`].
pub async fn on_cluster(context: &SessionContext, address: &str) -> Result<()> {
    let cluster: Arc<dyn Cluster> = Arc::new(client::Client::connect(address).await?);
    context
        .state_ref()
        .write()
        .config_mut()
        .set_extension(Arc::new(cluster));
    Ok(())
}
