//! Brings together the assignments that may collide. A union of Saturation Sets is a Saturation
//! Set, so any partitioning that never separates two of them will do, and hash collisions cost nothing.

mod collapse;
mod link;
mod linked;
mod packer;
#[cfg(feature = "cluster")]
pub mod parcel;
mod sets;
mod sorted;
mod spill;
mod store;

pub use link::mix;
#[cfg(feature = "cluster")]
pub use link::{for_each_link, one_link};
pub use linked::{join_linked, sort_links};
pub use packer::{BlockId, Packed, Packer, null_rows};
pub use sets::Sets;
pub use sorted::Sorted;
pub use spill::{Page, PageWriter, explain_full_disk};
pub use store::{Lane, Piece, Store};
