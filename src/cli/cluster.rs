//! The commands that need the `cluster` feature.

pub use commands::{connect, serve};

#[cfg(feature = "cluster")]
mod commands {
    use std::io::Write;

    use datafusion::prelude::SessionContext;

    use crate::cli::arguments::Server;
    use crate::cluster;
    use crate::error::Result;

    pub async fn connect(context: &SessionContext, address: &str) -> Result<()> {
        cluster::on_cluster(context, address).await
    }

    /// Runs a scheduler or an executor. A signal drops the future.
    pub async fn serve(server: Server) -> Result<()> {
        let say = |line: String| _ = writeln!(std::io::stderr(), "{line}");
        match server {
            Server::Scheduler { bind } => cluster::run_scheduler(&bind, say).await,
            Server::Executor {
                scheduler,
                bind,
                resources,
            } => {
                cluster::run_executor(
                    &scheduler,
                    &bind,
                    resources.thread_count(),
                    resources.memory_limit,
                    say,
                )
                .await
            }
        }
    }
}

#[cfg(not(feature = "cluster"))]
mod commands {
    use datafusion::prelude::SessionContext;

    use crate::cli::arguments::Server;
    use crate::error::{Error, Result};

    pub async fn connect(_: &SessionContext, _: &str) -> Result<()> {
        Err(unavailable())
    }

    pub async fn serve(_: Server) -> Result<()> {
        Err(unavailable())
    }

    fn unavailable() -> Error {
        Error::new("this build of dfchase has no cluster support")
            .hint("in a clone, run: cargo install --locked --path . --features cluster")
    }
}
