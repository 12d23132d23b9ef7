//! Data exchange for Apache DataFusion.

mod analysis;
mod catalog;
mod chase;
mod cli;
mod engine;
mod error;
mod exec;
mod import;
mod label;
mod lake;
mod model;
mod output;
mod plan;
mod program;
mod progress;
mod query;
mod rows;
mod session;
mod shuffle;
mod sql;

/// The entry point of the `dfchase` binary; not part of the library's interface.
#[doc(hidden)]
pub use cli::main as run_command_line;
pub use error::{Error, ErrorKind, Result};
pub use session::ChaseSession;
