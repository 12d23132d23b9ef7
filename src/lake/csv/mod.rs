//! CSV as people save it. Each file shows its own encoding, delimiter and column order.
//!
//! `records` cuts text into cells, `layout` finds the delimiter and header among the first of them,
//! `header` matches the header to the table's columns, and `rows` keeps the records that are data.

mod dialect;
mod header;
mod infer;
mod layout;
mod reading;
mod records;
mod rows;
mod scan;

pub use dialect::Dialect;
pub use infer::infer_schema;
pub use scan::{learn_header, scan};
