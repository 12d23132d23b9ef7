//! Data exchange for Apache DataFusion.
//!
//! Declare target tables, their keys and the mappings that fill them in SQL. `CHASE` then builds
//! tables that satisfy them all, inventing ids and merging the rows that keys say are one.
//!
//! [`ChaseSession`] adds these statements to a `SessionContext` of your own, whose tables and
//! functions work in mappings:
//!
//! ```
//! use std::sync::Arc;
//!
//! use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, StringArray};
//! use datafusion::arrow::datatypes::DataType::Utf8;
//! use datafusion::common::assert_batches_eq;
//! use datafusion::logical_expr::{ColumnarValue, Volatility};
//! use datafusion::prelude::{SessionContext, create_udf};
//! use datafusion_chase::ChaseSession;
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let context = SessionContext::new();
//! let text = |values: [Option<&str>; 3]| Arc::new(StringArray::from_iter(values)) as ArrayRef;
//! let contacts = RecordBatch::try_from_iter([
//!     ("phone", text([Some("555-0100"), Some("(555) 0100"), Some("555 0199")])),
//!     ("name", text([Some("Ada"), None, Some("Bo")])),
//!     ("city", text([None, Some("Oslo"), Some("Lima")])),
//! ])?;
//! context.register_batch("contacts", contacts)?;
//!
//! let digits = Arc::new(|arguments: &[ColumnarValue]| {
//!     let phones = &ColumnarValue::values_to_arrays(arguments)?[0];
//!     let digits: StringArray = (phones.as_string::<i32>().iter())
//!         .map(|phone| Some(phone?.replace(|c: char| !c.is_ascii_digit(), "")))
//!         .collect();
//!     Ok(ColumnarValue::Array(Arc::new(digits)))
//! });
//! context.register_udf(create_udf("digits", vec![Utf8], Utf8, Volatility::Immutable, digits));
//!
//! let session = ChaseSession::new(context);
//! let people = session
//!     .sql(
//!         "CREATE TARGET TABLE person (phone VARCHAR PRIMARY KEY, name VARCHAR, city VARCHAR);
//!          CREATE MAPPING by_phone AS
//!            INSERT INTO person SELECT digits(phone), name, city FROM contacts;
//!          CHASE;
//!          SELECT * FROM person ORDER BY phone",
//!     )
//!     .await?;
//! assert_batches_eq!(
//!     [
//!         "+---------+------+------+",
//!         "| phone   | name | city |",
//!         "+---------+------+------+",
//!         "| 5550100 | Ada  | Oslo |",
//!         "| 5550199 | Bo   | Lima |",
//!         "+---------+------+------+",
//!     ],
//!     &people.collect().await?
//! );
//! # Ok(())
//! # }
//! ```
//!
//! # Features
//!
//! | Feature | Default | Adds |
//! |---|---|---|
//! | `cli` | yes | The `dfchase` shell, and `BlockingSession` for other front ends. `ChaseSession` needs none of their dependencies. |
//! | `delta` | yes | Delta Lake |
//! | `cluster` | no | `on_cluster` and `ChaseCodec`, for Apache Ballista |

// Only the shell calls some items of the other modules. A build with it finds what is really unused.
#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports))]

mod analysis;
mod catalog;
mod chase;
#[cfg(feature = "cli")]
mod cli;
#[cfg(feature = "cluster")]
mod cluster;
mod cores;
mod engine;
mod error;
mod exec;
mod import;
mod index;
mod label;
mod lake;
mod lasting;
mod matching;
mod model;
mod output;
mod plan;
mod program;
mod progress;
mod query;
mod report;
mod rows;
mod session;
mod shuffle;
mod sql;
mod steps;
mod threads;
mod warnings;

#[cfg(feature = "cli")]
pub use cli::{BlockingSession, Hold, Rows};
/// The entry point of the `dfchase` binary; not part of the library's interface.
#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::{main as run_command_line, run as run_command_line_with};
#[cfg(feature = "cluster")]
pub use cluster::{ChaseCodec, on_cluster};
pub use error::{Error, ErrorKind, Pointer, Result};
pub use progress::{Phase, Step};
pub use session::ChaseSession;
pub use warnings::{Warning, WarningKind};
