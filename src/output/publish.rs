//! All-or-nothing publishing: a run claims a location, stages its parts there, and commits them.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use futures::TryStreamExt;
use tokio::sync::oneshot;
use url::Url;

use super::background::Busy;
use super::commit::Commit;
use super::disk::Claim;
use super::folder::{Folder, Move};
use super::layout::{DELTA_LOG, RunId, STAGING, TableFolders, logged_table, stays_inside};
use super::manifest::{FileEntry, Manifest, TableEntry, format_version};
use super::sweep::Sweep;
use super::{ChaseResult, delta, journal};
use crate::error::{Error, Result};
use crate::lake::{self, SourceVersion};
use crate::model::{ChaseOptions, Column, Format, IdFormat};

/// One run's claim on a location. Dropping it unpublished removes what the run staged.
pub struct Publication {
    run: Arc<Commit>,
    options: ChaseOptions,
    format: Format,
    sources: Vec<SourceVersion>,
    started: Option<String>,
    /// Whether removing the staged files is still up to this handle.
    open: bool,
}

pub struct StagedTable {
    pub name: String,
    pub columns: Vec<Column>,
    pub schema: SchemaRef,
    /// At least one.
    pub parts: Vec<StagedPart>,
}

#[derive(Debug, Clone, serde::Serialize, serde::Deserialize)]
pub struct StagedPart {
    /// A unique file name directly inside the staging folder.
    pub name: String,
    pub rows: u64,
    pub bytes: u64,
}

impl Publication {
    /// Checks that `location` may be written and overlaps nothing that `bodies` read.
    pub async fn begin(
        state: &SessionState,
        location: &str,
        options: &ChaseOptions,
        bodies: &[&LogicalPlan],
    ) -> Result<Self> {
        let folder = Folder::open(state.runtime_env(), location)?;
        lake::refuse_overlap(state, &folder.location, bodies).await?;
        let sources = lake::source_versions(state, bodies).await?;
        let claim = claim(&folder)?;
        let old = folder.published().await?;
        if claim.as_ref().is_some_and(Claim::is_exclusive) {
            // What cannot be removed now is tried again, and reported, when this run publishes.
            let mut sweep = Sweep::new(&folder);
            sweep.add_all().await?;
            sweep
                .finish(old.as_ref().map(|old| &old.manifest), &BTreeSet::new())
                .await;
        }
        let format = choose_format(&folder, options, old.as_ref().map(|old| &old.manifest))?;
        if !options.overwrite {
            refuse_occupied(&folder, old.is_some()).await?;
        }
        let id = RunId::random();
        let mut staging = folder.location.url().clone();
        staging.set_path(&format!("{}{}/", staging.path(), id.staging()));
        if let Some(path) = folder.on_disk(&id.staging()) {
            std::fs::create_dir_all(path).map_err(|error| folder.disk_error(error))?;
        }
        let run = Arc::new(Commit {
            id,
            folder,
            staging,
            old,
            claim,
        });
        Ok(Self {
            run,
            options: options.clone(),
            format,
            sources,
            started: ChaseResult::start_time(state),
            open: true,
        })
    }

    pub fn format(&self) -> Format {
        self.format
    }

    /// The folder that the run's parts are written to. Those not given to `commit` are removed.
    pub fn staging(&self) -> &Url {
        &self.run.staging
    }

    /// The rows that the table `name` has in the result being replaced.
    pub fn replaced_rows(&self, name: &str) -> Option<u64> {
        let mut tables = self.run.old.as_ref()?.manifest.tables.iter();
        Some(tables.find(|table| table.name == name)?.rows)
    }

    /// The option, or else the format of the result being replaced.
    pub fn id_format(&self) -> IdFormat {
        let replaced = self.run.old.as_ref().map(|old| old.manifest.id_format);
        self.options.id_format.or(replaced).unwrap_or_default()
    }

    pub fn replaces_result(&self) -> bool {
        self.run.old.is_some()
    }

    /// The generation of the result being replaced, if there is one and it kept its ids.
    pub fn replaced_generation(&self) -> Option<u64> {
        self.run.old.as_ref()?.manifest.generation
    }

    /// A part under `below` that no unfinished run accounts for. In a location without a manifest,
    /// it is what remains of a result.
    pub async fn stray_part(&self, below: &str) -> Result<Option<String>> {
        let folder = &self.run.folder;
        let names = folder.names_under(below).await?.into_iter();
        let mut parts = BTreeSet::from_iter(names.filter(|name| RunId::of_part(name).is_some()));
        if !parts.is_empty() {
            for run in folder.unfinished_runs().await? {
                let journaled = journal::read(folder, &run).await?;
                journaled.iter().for_each(|name| _ = parts.remove(name));
            }
        }
        Ok(parts.pop_first())
    }

    /// Returns the result, and a warning if files of other runs could not be removed.
    pub async fn commit(
        mut self,
        tables: Vec<StagedTable>,
        generation: Option<u64>,
    ) -> Result<(ChaseResult, Option<String>)> {
        let (manifest, moves) = self.lay_out(&tables, generation)?;
        let schemas = tables.into_iter().map(|table| table.schema);
        let result = ChaseResult::published(&self.run.folder, &manifest, schemas)?;
        // In a task of its own, a cancelled commit stops only where it can clean up.
        let (run, (report, outcome)) = (Arc::clone(&self.run), oneshot::channel());
        self.open = false;
        drop(self);
        Busy::new(run.folder.location.url().as_str()).until(async move {
            let outcome = run.publish(manifest, &moves, || report.is_closed()).await;
            drop(run);
            let _ = report.send(outcome);
        });
        let interrupted = |_| Err(Error::new("publishing was interrupted"));
        Ok((result, outcome.await.unwrap_or_else(interrupted)?))
    }

    pub async fn abort(mut self) {
        self.run.clear(Vec::new()).await;
        self.open = false;
    }

    /// The new manifest, and where each part goes.
    fn lay_out(
        &self,
        tables: &[StagedTable],
        generation: Option<u64>,
    ) -> Result<(Manifest, Vec<Move>)> {
        let run = &self.run.id;
        let (mut entries, mut moves) = (Vec::new(), Vec::new());
        let mut folders = TableFolders::default();
        for table in tables {
            let folder = folders.assign(&table.name);
            let mut entry = TableEntry::new(table.name.clone(), &table.columns, &table.schema);
            for StagedPart { name, rows, bytes } in table.parts.iter().cloned() {
                if !stays_inside(&name) {
                    return Err(Error::new(format!("a writer reported the file '{name}'")));
                }
                let path = run.part(&folder, moves.len());
                let (from, to) = (format!("{}/{name}", run.staging()), path.clone());
                moves.push(Move { from, to, bytes });
                entry.rows += rows;
                entry.files.push(FileEntry { path, rows, bytes });
            }
            entries.push(entry);
        }
        let manifest = Manifest {
            format_version: format_version(self.format),
            format: self.format,
            run: run.clone(),
            started: self.started.clone(),
            labels: self.options.labels,
            on_conflict: self.options.on_conflict,
            sources: self.sources.clone(),
            generation,
            id_format: self.id_format(),
            tables: entries,
        };
        Ok((manifest, moves))
    }
}

impl Drop for Publication {
    fn drop(&mut self) {
        if self.open && self.run.claim.is_some() {
            let _ = self.run.folder.unstage_local(&self.run.id);
        } else if self.open {
            let run = Arc::clone(&self.run);
            Busy::new(run.folder.location.url().as_str()).until(async move {
                run.clear(Vec::new()).await;
            });
        }
    }
}

fn claim(folder: &Folder) -> Result<Option<Claim>> {
    let location = &folder.location;
    let Some(path) = location.on_disk() else {
        return Ok(None);
    };
    if path.components().as_path().is_file() {
        return Err(Error::new(format!(
            "{location} is a file, and a result needs a folder"
        )));
    }
    match Claim::take(&path).map_err(|error| folder.disk_error(error))? {
        Some(claim) => Ok(Some(claim)),
        None => Err(Error::new(format!("another run is writing to {location}"))
            .hint("wait for it to end, or choose another location")),
    }
}

fn choose_format(
    folder: &Folder,
    options: &ChaseOptions,
    old: Option<&Manifest>,
) -> Result<Format> {
    let replaced = old.map(|old| old.format);
    let format = options.format.or(replaced).unwrap_or_default();
    if format == Format::Delta {
        delta::check_available()?;
    } else if replaced == Some(Format::Delta) {
        return Err(Error::new(format!(
            "{} holds Delta tables, whose history a Parquet result would destroy",
            folder.location
        ))
        .hint("leave out format 'parquet', or write the result to another location"));
    }
    Ok(format)
}

/// What an unfinished run left does not count.
async fn refuse_occupied(folder: &Folder, has_result: bool) -> Result<()> {
    let location = &folder.location;
    if has_result {
        return Err(Error::new(format!("{location} already holds a result"))
            .hint("add OPTIONS (overwrite true) to replace it"));
    }
    let mut names = folder.list("")?;
    let mut journaled = None;
    while let Some(name) = names.try_next().await? {
        let staged = name == STAGING || RunId::of_staged(&name).is_some();
        if !staged && journaled.is_none() {
            let mut left = HashSet::new();
            for run in folder.unfinished_runs().await? {
                let names = journal::read(folder, &run).await?;
                left.extend(names.iter().flat_map(|name| traced(name)));
            }
            journaled = Some(left);
        }
        if !staged
            && !journaled
                .iter()
                .any(|left| traced(&name).is_some_and(|it| left.contains(&it)))
        {
            return Err(
                Error::new(format!("{location} is not empty: it holds '{name}'")).hint(
                    "choose another location, or add OPTIONS (overwrite true), which keeps every \
                 file that dfchase did not write",
                ),
            );
        }
    }
    Ok(())
}

/// What a journal accounts for by this name: a part, or the whole log of a Delta table.
fn traced(name: &str) -> Option<String> {
    let log = logged_table(name).map(|table| format!("{table}/{DELTA_LOG}"));
    log.or_else(|| RunId::of_part(name).map(|_| name.to_owned()))
}
