//! Takes the place of `delta` in a build without that feature, where no Delta table can exist.

use std::sync::Arc;

use datafusion::catalog::{Session, TableProvider};
use datafusion::common::TableReference;
use datafusion::execution::SessionState;
use datafusion::logical_expr::CreateExternalTable;
use datafusion::prelude::SessionContext;
use datafusion_datasource::morsel::Morselizer;
use object_store::ObjectStore;

use super::Location;
use crate::error::{Error, Result};

pub fn unavailable() -> Error {
    Error::new("this build of dfchase cannot read or write Delta tables")
        .hint("build it with the Cargo feature `delta`, which is on by default")
}

pub async fn create(_: &SessionState, _: &CreateExternalTable) -> Result<Arc<dyn TableProvider>> {
    Err(unavailable())
}

pub fn location(_: &dyn TableProvider) -> Option<&Location> {
    None
}

pub async fn version(_: &dyn Session, _: &dyn TableProvider) -> Result<Option<u64>> {
    Ok(None)
}

pub struct Held;

pub fn hold_snapshots(_: &SessionContext) -> Held {
    Held
}

pub async fn refresh(_: &SessionState, _: &TableReference) {}

#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub enum Deletions {}

impl Deletions {
    pub fn apply(
        self: Arc<Self>,
        _: Box<dyn Morselizer>,
        _: Arc<dyn ObjectStore>,
    ) -> Box<dyn Morselizer> {
        match *self {}
    }
}
