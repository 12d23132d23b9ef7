//! Deletion vectors: the rows of a data file that are no longer in the table.
//!
//! A scan carries only where each vector is. Whoever opens a file reads its vector, and has the
//! Parquet decoder skip those rows.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::parquet::ParquetRowSelection;
use datafusion_datasource::morsel::{MorselPlan, MorselPlanner, Morselizer};
use deltalake_core::kernel::DeletionVectorDescriptor;
use object_store::ObjectStore;
use object_store::path::Path;
use parquet::arrow::arrow_reader::RowSelection;
use serde::{Deserialize, Serialize};

use super::Log;
use crate::error::{Error, Result};

#[derive(Debug, Serialize, Deserialize)]
pub struct Deletions {
    /// How messages name the table.
    pub(super) table: String,
    /// By the path of the data file: its vector, and how many rows the file holds.
    pub(super) files: BTreeMap<String, (Vector, usize)>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Vector {
    /// The path in the store to which `descriptor` is relative.
    pub folder: String,
    pub descriptor: DeletionVectorDescriptor,
}

impl Deletions {
    /// Makes `inner`, which reads Parquet, leave the deleted rows out.
    pub fn apply(
        self: Arc<Self>,
        inner: Box<dyn Morselizer>,
        store: Arc<dyn ObjectStore>,
    ) -> Box<dyn Morselizer> {
        Box::new(Skipping {
            deletions: self,
            inner: inner.into(),
            store,
        })
    }
}

#[derive(Debug, Clone)]
struct Skipping {
    deletions: Arc<Deletions>,
    inner: Arc<dyn Morselizer>,
    store: Arc<dyn ObjectStore>,
}

impl Skipping {
    async fn kept_rows(&self, file: &Path) -> Result<RowSelection> {
        let (Vector { folder, descriptor }, rows) = &self.deletions.files[file.as_ref()];
        let folder = Path::parse(folder).map_err(|error| Error::new(error.to_string()))?;
        let (store, name) = (Arc::clone(&self.store), self.deletions.table.clone());
        let log = Log::open(store, folder, name);
        let deleted = log.deleted_rows(descriptor).await?;
        let is_beyond = deleted.last().is_some_and(|&last| last >= *rows as u64);
        if is_beyond || deleted.len() as i64 != descriptor.cardinality {
            let what = format!("the deletion vector of '{file}' does not fit that file or the log");
            return Err(log.unreadable(what));
        }
        let mut start = 0;
        let ends = deleted.into_iter().map(|row| row as usize).chain([*rows]);
        let kept = ends.map(|end| std::mem::replace(&mut start, end + 1)..end);
        let kept = kept.filter(|range| !range.is_empty());
        Ok(RowSelection::from_consecutive_ranges(kept, *rows))
    }
}

impl Morselizer for Skipping {
    fn plan_file(
        &self,
        file: PartitionedFile,
    ) -> datafusion::error::Result<Box<dyn MorselPlanner>> {
        match self.deletions.files.contains_key(file.path().as_ref()) {
            true => Ok(Box::new(BeforeVector(self.clone(), file))),
            false => self.inner.plan_file(file),
        }
    }
}

/// A file whose vector has not been read yet.
#[derive(Debug)]
struct BeforeVector(Skipping, PartitionedFile);

impl MorselPlanner for BeforeVector {
    fn plan(self: Box<Self>) -> datafusion::error::Result<Option<MorselPlan>> {
        let Self(skipping, file) = *self;
        Ok(Some(MorselPlan::new().with_pending_planner(async move {
            let kept = ParquetRowSelection::new(skipping.kept_rows(file.path()).await?);
            skipping.inner.plan_file(file.with_extension(kept))
        })))
    }
}
