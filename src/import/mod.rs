//! ChaseBench and iBench scenarios, translated to ordinary statements.

mod chasebench;
mod folder;
mod ibench;
mod script;
mod sources;

pub use chasebench::chasebench;
pub use ibench::ibench;
