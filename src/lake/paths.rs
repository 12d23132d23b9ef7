//! `SELECT * FROM 'path'`: a file, a folder, a glob or a Delta table in the place of a table's name.

use std::sync::{Arc, Weak};

use async_trait::async_trait;
use datafusion::catalog::{TableProvider, UrlTableFactory};
use datafusion::common::{DFSchema, TableReference};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::CreateExternalTable;
use parking_lot::RwLock;

use super::listing::list;
use super::location::{Location, format_of};
use super::table_formats::is_delta_table;
use crate::error::Error;

#[derive(Debug)]
pub struct PathTables(pub Weak<RwLock<SessionState>>);

#[async_trait]
impl UrlTableFactory for PathTables {
    /// Called for every name that is not a table's, so a plain name must cost nothing.
    async fn try_new(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        let named_format = format_of(name);
        let Some(state) =
            (self.0.upgrade()).filter(|_| named_format.is_some() || name.contains('/'))
        else {
            return Ok(None);
        };
        let location = Location::parse(name)?;
        if named_format.is_none() && location.on_disk().is_some_and(|path| !path.exists()) {
            return Ok(None);
        }
        let state = state.read().clone();
        let store = super::store(state.runtime_env(), location.url())?;
        let format = match named_format {
            Some(format) => format,
            None if is_delta_table(&store, &location).await => "delta",
            None => format_of_files(&state, &location).await?,
        };
        let (table, no_columns) = (TableReference::bare(name), Arc::new(DFSchema::empty()));
        let statement = CreateExternalTable::builder(table, name, format, no_columns).build();
        Ok(Some(match format {
            "delta" => super::delta::create(&state, &statement).await?,
            _ => Arc::new(super::factory::create(&state, &statement).await?),
        }))
    }
}

async fn format_of_files(state: &SessionState, location: &Location) -> Result<&'static str, Error> {
    let files = list(state, location, "").await?;
    let mut formats = files
        .iter()
        .flat_map(|file| format_of(file.location.as_ref()));
    let first = formats.next();
    first
        .filter(|first| formats.all(|other| other == *first))
        .ok_or_else(|| {
            Error::new(format!(
                "the names of the files at {location} do not show one format"
            ))
            .hint("use a glob such as *.parquet, or CREATE EXTERNAL TABLE with STORED AS")
        })
}
