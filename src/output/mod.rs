//! Results: in memory, or published to a location as Parquet parts, a manifest and perhaps Delta logs.

mod background;
mod backup;
mod commit;
#[cfg_attr(not(feature = "delta"), path = "without_delta.rs")]
mod delta;
mod disk;
mod draft;
mod encode;
mod folder;
mod held;
mod hex;
mod journal;
mod layout;
mod leftovers;
mod manifest;
mod part;
mod precision;
mod publish;
mod result;
mod storage;
pub mod streams;
mod sweep;
mod turn;
mod upload;
mod widening;

pub use draft::Draft;
pub use held::Holder;
pub use part::{PartWriter, Staging};
pub use publish::{Publication, StagedPart, StagedTable};
pub use result::{CONFLICTS_TABLE, ChaseResult, ResultTable, attach};
pub use storage::Storage;
pub use upload::Upload;
