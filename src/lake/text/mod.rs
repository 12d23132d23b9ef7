//! What the CSV and JSON readers share.
//!
//! `chunks` undoes a file's compression and encoding, and `file` hands the text to a format one
//! window at a time. The format cuts it into values, which `values` turns into arrays. `types` says
//! which values a type keeps whole, and `fault` tells the user about those it does not.

mod chunks;
mod fault;
mod file;
mod options;
mod types;
mod values;

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::SchemaRef;
use futures::stream::BoxStream;
use object_store::ObjectStore;

pub use fault::{Fault, Loss, Warner, excerpt};
pub use file::{TextFile, Window};
pub use options::{encoding, is_legacy, take_option};
pub use types::{Guess, without_exponent};
pub use values::{Column, Typing};

pub const BYTE_ORDER_MARK: char = '\u{feff}';

/// How many files are opened at a time to infer a table's columns.
pub const FILES_AT_A_TIME: usize = 16;

pub type Batches = BoxStream<'static, datafusion::error::Result<RecordBatch>>;

/// What a scan wants of each of its files.
#[derive(Clone)]
pub struct Scan {
    pub store: Arc<dyn ObjectStore>,
    /// The table's columns, without those of partitions.
    pub schema: SchemaRef,
    pub projection: Vec<usize>,
    pub batch_size: usize,
    pub typing: Typing,
    pub warner: Warner,
}

impl Scan {
    /// A batch of the projected columns, of which there may be none.
    pub fn batch(&self, arrays: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch, Fault> {
        let schema = Arc::new(self.schema.project(&self.projection)?);
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        Ok(RecordBatch::try_new_with_options(schema, arrays, &options)?)
    }
}
