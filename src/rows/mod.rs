//! Assignments between the operators' Arrow batches and the kernel: columns of raw bytes, which
//! can be cut into thousands of slices, hashed, compared and spilled whatever their type.

mod arrays;
mod chunk;
mod column;

pub use arrays::{normalize_floats, width_of};
pub use chunk::{Chunk, Slice};
pub use column::{Column, LargeColumn, Offset, equal};

/// The row, node or fact that is not there.
pub const NONE: u32 = u32::MAX;

/// Makes the reads of `values` without a branch between them, so that their cache misses overlap
/// and the work that follows finds them in the cache.
#[inline]
pub fn warm(values: impl Iterator<Item = u32>) {
    std::hint::black_box(values.fold(0, |all, value| all ^ value));
}
