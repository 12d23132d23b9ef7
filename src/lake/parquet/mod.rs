//! Parquet as its specification defines it, where DataFusion's reader assumes more.
//!
//! A footer is used twice. Planning takes a file's [`statistics`] from it. A scan skips row groups
//! and pages by it, in code of DataFusion's that takes every figure for true, so the [`reader`]
//! hands that code a footer with only the true ones. Both ask [`chunk`] which those are.
//!
//! `sorting_columns` is never used: it speaks of one row group, and writers store it unchecked.

mod calendar;
mod chunk;
mod filters;
mod pruning;
mod reader;
mod recode;
mod recoding;
mod renames;
mod statistics;

pub use filters::push_filters;
pub use reader::morselizer;
pub use recode::RecodeFactory;
pub use recoding::recoded_schema;
pub use renames::Renames;
#[cfg(feature = "delta")]
pub use renames::{Member, Shape, Stored};
pub use statistics::{file_statistics, scan_statistics, without_bounds_beside_nulls};
