//! Data exchange for Apache DataFusion.

mod analysis;
mod catalog;
mod cli;
mod engine;
mod error;
mod import;
mod lake;
mod model;
mod output;
mod program;
mod progress;
mod query;
mod session;
mod sql;

/// The entry point of the `dfchase` binary; not part of the library's interface.
#[doc(hidden)]
pub use cli::main as run_command_line;
pub use error::{Error, ErrorKind, Result};
pub use session::ChaseSession;
