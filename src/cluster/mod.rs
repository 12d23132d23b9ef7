//! Runs chases on Apache Ballista. The client drives the steps of [`crate::steps`], and each is a job
//! that Ballista schedules, shuffles and retries.
//!
//! ```text
//! body ─► AssignmentExec ─► TaskExec ─► PostExec ═► shuffle files     the first step, for each mapping
//!         shuffle files ══► TaskExec ─► PostExec ═► shuffle files     every other step
//! ```
//!
//! `runner` makes these jobs, and checks that each task is accounted for exactly once. `placement`
//! keeps from Ballista the parts of bodies that it cannot run, and `upload` sends their rows.

mod client;
mod codec;
mod delivery;
mod fetch;
mod functions;
mod jobs;
mod placement;
mod post;
mod rehearsal;
mod relabel;
mod runner;
mod sendable;
mod servers;
mod task;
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
