//! A whole result, ready to be queried.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::catalog::TableProvider;
use datafusion::execution::SessionState;
use object_store::path::Path;

use super::delta;
use super::folder::{Folder, Published};
use super::hex;
use super::layout::{MANIFEST, RunId, backup_file};
use super::manifest::{FileEntry, Manifest, TableEntry};
use crate::error::{Error, Result};
use crate::lake::{self, Location};
use crate::model::{IdFormat, Labels, OnConflict, SideTable, Table};

/// The table that lists the values involved in resolved conflicts.
pub const CONFLICTS_TABLE: &str = SideTable::Conflicts.name();

#[derive(Debug, Clone)]
pub struct ChaseResult {
    /// The target tables, and then each [`SideTable`] that the result has.
    pub tables: Vec<ResultTable>,
    pub labels: Labels,
    pub on_conflict: OnConflict,
    /// What `now()` gave in its mappings, in RFC 3339. A manifest may lack it.
    pub started: Option<String>,
    /// Of a result that keeps its ids: 1, or one more than that of the result it took them from.
    pub generation: Option<u64>,
    pub id_format: IdFormat,
    /// The run that published it.
    pub run: Option<RunId>,
}

#[derive(Debug, Clone)]
pub struct ResultTable {
    pub name: String,
    /// The declared columns. The provider's schema has these, then their companions.
    pub columns: Vec<crate::model::Column>,
    pub rows: u64,
    /// It gives labels as bytes, however they are written.
    pub provider: Arc<dyn TableProvider>,
}

impl ResultTable {
    pub(super) fn new(table: Table, rows: u64, provider: Arc<dyn TableProvider>) -> Self {
        let Table { name, columns } = table;
        Self {
            name,
            columns,
            rows,
            provider,
        }
    }

    /// The table as a user's queries see it.
    pub fn as_written(&self, format: IdFormat) -> Arc<dyn TableProvider> {
        match format {
            IdFormat::Binary => Arc::clone(&self.provider),
            IdFormat::Hex => hex::as_text(&self.provider),
        }
    }
}

/// A table of these files, in which the labels of `schema` are written in `format`.
pub(super) fn stored(
    folder: &Location,
    paths: Vec<Path>,
    schema: SchemaRef,
    format: IdFormat,
) -> Arc<dyn TableProvider> {
    match format {
        IdFormat::Binary => lake::parquet_files(folder, paths, schema),
        IdFormat::Hex => {
            let files = lake::parquet_files(folder, paths, hex::text_schema(&schema));
            hex::as_bytes(files, schema)
        }
    }
}

impl ChaseResult {
    /// The result that `manifest` describes, given the schema of each of its tables.
    pub(super) fn published(
        folder: &Folder,
        manifest: &Manifest,
        schemas: impl Iterator<Item = SchemaRef>,
    ) -> Result<Self> {
        let mut tables = Vec::new();
        for (table, schema) in manifest.tables.iter().zip(schemas) {
            let paths = table.files.iter().map(|file| folder.path(&file.path));
            let paths = paths.collect::<Result<_>>()?;
            tables.push(ResultTable {
                name: table.name.clone(),
                columns: table.declared_columns(),
                rows: table.rows,
                provider: stored(&folder.location, paths, schema, manifest.id_format),
            });
        }
        Ok(Self {
            tables,
            labels: manifest.labels,
            on_conflict: manifest.on_conflict,
            started: manifest.started.clone(),
            generation: manifest.generation,
            id_format: manifest.id_format,
            run: Some(manifest.run.clone()),
        })
    }

    /// [`Self::started`] for a chase that runs in `state`.
    pub fn start_time(state: &SessionState) -> Option<String> {
        let time = state.execution_props().query_execution_start_time;
        time.map(|time| time.to_rfc3339())
    }

    /// Makes `now()` in `state` give what it gave in the chase. Returns whether that is known.
    pub fn set_clock(&self, state: &mut SessionState) -> bool {
        let started = self.started.as_ref().and_then(|time| time.parse().ok());
        let clock = &mut state.execution_props_mut().query_execution_start_time;
        *clock = started.or(*clock);
        started.is_some()
    }
}

/// Opens what an earlier `CHASE INTO` published at `location`.
pub async fn attach(state: &SessionState, location: &str) -> Result<ChaseResult> {
    let folder = Folder::open(state.runtime_env(), location)?;
    let location = &folder.location;
    let is_file = |path: PathBuf| path.components().as_path().is_file();
    let published = match location.on_disk().is_some_and(is_file) {
        true => None,
        false => folder.published().await?,
    };
    let Some(Published { mut manifest, .. }) = published else {
        return Err(Error::new(format!(
            "there is no result at {location}: it has no {MANIFEST}"
        ))
        .hint("give the folder that CHASE INTO wrote"));
    };
    let present = folder.names_under("").await?;
    for table in &mut manifest.tables {
        table.files = locate_files(&folder, &present, table, &manifest.run).await?;
        if let Some(file) = table.files.iter().find(|it| !present.contains(&it.path)) {
            return Err(incomplete(location, table, &file.path));
        }
    }
    let schemas = manifest.tables.iter().map(TableEntry::schema);
    ChaseResult::published(&folder, &manifest, schemas)
}

/// The files that have the rows which `run` gave `table`: its parts if they are among the `present`
/// names, or else what a Delta table has in their place. Some of them may be missing all the same.
pub(super) async fn locate_files(
    folder: &Folder,
    present: &HashSet<String>,
    table: &TableEntry,
    run: &RunId,
) -> Result<Vec<FileEntry>> {
    let or_backups = |mut files: Vec<FileEntry>| {
        for file in files.iter_mut().filter(|it| !present.contains(&it.path)) {
            let backup = backup_file(&file.path);
            if present.contains(&backup) {
                file.path = backup;
            }
        }
        files
    };
    let parts = or_backups(table.files.clone());
    if table.version.is_none() || parts.iter().all(|file| present.contains(&file.path)) {
        return Ok(parts);
    }
    let rewritten = delta::rewritten_files(folder, table, run).await?;
    Ok(rewritten.map_or(parts, or_backups))
}

fn incomplete(location: &Location, table: &TableEntry, path: &str) -> Error {
    let error = Error::new(format!(
        "the result at {location} is incomplete: its file '{path}' is missing"
    ));
    match table.version {
        Some(version) => error.hint(format!(
            "the rows of {} were changed after version {version}, and VACUUM has deleted the \
             earlier ones, or the files were deleted by hand",
            table.name
        )),
        None => error,
    }
}
