//! JSON objects as rows: one to a line, indented, or in an array.
//!
//! `objects` finds them in the text and leaves their values as they are written, so that no number
//! is rounded before its column's type is known. `arrays` and `scalars` make columns of them.

mod arrays;
mod infer;
mod objects;
mod scalars;

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::config::JsonOptions;
use datafusion::datasource::listing::PartitionedFile;
use object_store::{ObjectMeta, ObjectStore};
use serde::{Deserialize, Serialize};

use super::text::{
    BYTE_ORDER_MARK, Batches, Scan, TextFile, Warner, encoding, is_legacy, take_option,
};
use crate::error::Result;
pub use infer::infer_schema;
use objects::Objects;

/// What a table's options say about its JSON files.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Dialect {
    encoding: Option<String>,
    /// Whether a file may be read in pieces, if its first lines are one object each.
    newline_delimited: bool,
    sample_rows: Option<usize>,
}

impl Dialect {
    /// Takes from `options` what DataFusion would refuse. [`Self::complete`] adds the rest.
    pub fn take(options: &mut HashMap<String, String>) -> Result<Self> {
        let name: Option<String> = take_option(options, "encoding", "a name")?;
        encoding(name.as_deref())?;
        Ok(Self {
            encoding: name,
            ..Self::default()
        })
    }

    pub fn complete(self, stock: &JsonOptions) -> Self {
        Self {
            newline_delimited: stock.newline_delimited,
            sample_rows: stock.schema_infer_max_rec,
            ..self
        }
    }

    /// The option, if any, that DataFusion's writer cannot follow.
    pub fn reading_only(&self) -> Option<&'static str> {
        is_legacy(self.encoding.as_deref()).then_some("encoding")
    }

    async fn open(
        &self,
        store: &Arc<dyn ObjectStore>,
        file: &ObjectMeta,
        warner: &Warner,
    ) -> Result<TextFile> {
        TextFile::open(
            store,
            file,
            encoding(self.encoding.as_deref())?,
            None,
            warner,
        )
        .await
    }
}

pub async fn scan(scan: Scan, dialect: Arc<Dialect>, part: PartitionedFile) -> Result<Batches> {
    let mut file = (dialect.open(&scan.store, &part.object_meta, &scan.warner)).await?;
    let lines_are_rows = dialect.newline_delimited && has_an_object_per_line(file.text());
    file.keep_range(part.range(), lines_are_rows);
    let mut objects = Objects::default();
    Ok(file.batches(move |window| arrays::batch(&scan, &mut objects, window)))
}

fn has_an_object_per_line(head: &str) -> bool {
    let lines = head.trim_start_matches(BYTE_ORDER_MARK).split(['\r', '\n']);
    let mut lines = lines.map(str::trim_ascii).filter(|line| !line.is_empty());
    // The last line may be cut.
    lines.next_back().is_some_and(|line| line.starts_with('{'))
        && lines.all(|line| line.starts_with('{') && line.ends_with('}'))
}
