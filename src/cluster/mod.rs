//! Runs chases on Apache Ballista. The client plans; Ballista schedules, shuffles and retries.
//!
//! ```text
//! AssignmentExec ─► PackExec ─► RouteExec ═ shuffle by bucket ═► SaturationChaseExec ─► ParquetPartsExec
//!                                   ▲
//! AssignmentExec ─► PackExec ═► SaturationSetsExec      (only where there are several link keys)
//!                  (key hashes)
//! ```

mod client;
mod codec;
mod distribute;
mod pack;
mod route;
mod servers;
mod sets;
mod watchdog;

use std::sync::Arc;

use datafusion::prelude::SessionContext;

pub use codec::ChaseCodec;
pub use servers::{run_executor, run_scheduler};

use crate::engine::Cluster;
use crate::error::Result;

/// Plans and messages can be large: one holds the definitions, and a source in memory its rows.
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
