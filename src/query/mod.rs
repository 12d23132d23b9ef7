//! Questions about a result, asked with ordinary DataFusion queries.
//!
//! Nothing here uses the chase or its analysis, so that `VERIFY` is an independent check of both.

mod certain;
mod digest;
mod facts;
mod join_choice;
mod joins;
mod pattern;
mod relation;
mod runner;
mod term;
mod verify;

pub use certain::{certain_rule, certain_sql};
pub use verify::verify;
