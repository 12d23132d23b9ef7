//! Assignments between the operators' Arrow batches and the kernel: columns of raw bytes, which
//! can be cut into thousands of slices, hashed, compared and spilled whatever their type.

mod arrays;
mod batches;
pub mod bytes;
mod chunk;
mod column;
mod dictionary;
mod encoding;
mod id_table;
mod json;
mod packed;
mod picks;
mod scatter;

pub use arrays::{normalize_floats, rows_as_text, width_of};
pub use batches::{AHEAD, climb, extend_where, prefetch, warm};
pub use chunk::{Chunk, Slice, pieces};
pub use column::{Column, LargeColumn, Offset};
pub use dictionary::Dictionary;
pub use id_table::IdTable;
pub use json::rows_as_json;
pub use packed::Packing;
pub use scatter::{BUCKETS, Share};

/// The row, node or fact that is not there.
pub const NONE: u32 = u32::MAX;
