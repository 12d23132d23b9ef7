//! Delta tables as sources. `deltalake-core` reads the log, and our own Parquet scan the files that
//! it names, so a Delta scan trusts the same statistics as any other and runs on a cluster.

mod columns;
mod deletions;
mod features;
mod log;
mod snapshot;
mod statement;
mod table;

pub use deletions::Deletions;
pub use log::Log;
pub use statement::{hold_snapshots, refresh};
pub use table::{create, location, version};
