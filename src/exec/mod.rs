//! The physical operators. They move batches and account for memory; the work is done below them.
//!
//! ```text
//! body plan ─► AssignmentExec ─┐
//! body plan ─► AssignmentExec ─┼─► SaturationChaseExec ─► ParquetPartsExec
//! body plan ─► AssignmentExec ─┘
//! ```

mod assignment;
mod chase;
mod compact;
mod envelope;
mod gather;
pub mod operator;
mod parts;
mod queue;
mod run;
mod sorts;

pub use assignment::{AssignmentExec, AssignmentSpec};
pub use chase::{Exchange, SaturationChaseExec};
pub use compact::compact_kept_batches;
pub use envelope::Envelope;
pub use parts::{ParquetPartsExec, Written};
pub use sorts::share_among_sorts;
