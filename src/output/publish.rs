//! All-or-nothing publishing of a run's files.
//!
//! A run reads the manifest, stages its parts, writes a journal, moves the parts under their
//! tables, replaces the manifest it read, and sweeps away what the new one does not name.
//!
//! Sweeping another run's files is safe only once that run can no longer publish. A local lock
//! proves this from the start. Elsewhere our own manifest does: any run that was staging before
//! we wrote it had read an earlier one, so its conditional write must fail.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use futures::TryStreamExt;
use tokio::sync::oneshot;
use url::Url;

use super::background::{Busy, settle_under};
use super::disk::{self, Claim};
use super::folder::{Folder, Published};
use super::layout::{RunId, STAGING, TableFolders, stays_inside};
use super::manifest::{FORMAT_VERSION, FileEntry, Manifest, TableEntry};
use super::{ChaseResult, journal};
use crate::error::{Error, Result};
use crate::lake;
use crate::model::{ChaseOptions, Column};

/// One run's claim on a location. Dropping it unpublished removes what the run staged.
pub struct Publication {
    run: Arc<Run>,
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
        let claim = claim(&folder)?;
        let old = folder.published().await?;
        if claim.as_ref().is_some_and(Claim::is_exclusive) {
            for dead in folder.unfinished_runs().await? {
                journal::sweep(&folder, &dead, old.as_ref().map(|old| &old.manifest)).await?;
            }
        }
        if !options.overwrite {
            refuse_occupied(&folder, old.is_some()).await?;
        }
        let id = RunId::random();
        let mut staging = folder.location.url().clone();
        staging.set_path(&format!("{}{}/", staging.path(), id.staging()));
        if let Some(path) = folder.on_disk(&id.staging()) {
            std::fs::create_dir_all(path).map_err(|error| folder.disk_error(error))?;
        }
        let run = Arc::new(Run {
            id,
            folder,
            staging,
            options: options.clone(),
            started: ChaseResult::start_time(state),
            old,
            claim,
        });
        Ok(Self { run, open: true })
    }

    /// The folder that the run's parts are written to. Those not given to `commit` are removed.
    pub fn staging(&self) -> &Url {
        &self.run.staging
    }

    /// Returns the result, and a warning if files of other runs could not be removed.
    pub async fn commit(
        mut self,
        tables: Vec<StagedTable>,
    ) -> Result<(ChaseResult, Option<String>)> {
        let (manifest, moves) = self.run.lay_out(&tables)?;
        let schemas = tables.into_iter().map(|table| table.schema);
        let result = ChaseResult::published(&self.run.folder, &manifest, schemas)?;
        // In a task of its own, a cancelled commit stops only where it can clean up.
        let (run, (report, outcome)) = (Arc::clone(&self.run), oneshot::channel());
        self.open = false;
        drop(self);
        Busy::new(run.folder.location.url().as_str()).until(async move {
            let outcome = run.publish(&manifest, &moves, || report.is_closed()).await;
            drop(run);
            let _ = report.send(outcome);
        });
        let interrupted = |_| Err(Error::new("publishing was interrupted"));
        Ok((result, outcome.await.unwrap_or_else(interrupted)?))
    }

    pub async fn abort(mut self) {
        self.run.unstage().await;
        self.open = false;
    }
}

impl Drop for Publication {
    fn drop(&mut self) {
        if self.open && self.run.claim.is_some() {
            let _ = self.run.folder.unstage_local(&self.run.id);
        } else if self.open {
            let run = Arc::clone(&self.run);
            Busy::new(run.folder.location.url().as_str()).until(async move { run.unstage().await });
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
        let mut segments = name.split('/');
        let staged = segments.next() == Some(STAGING)
            && segments
                .next()
                .is_none_or(|run| RunId::parse(run).is_some());
        if !staged && journaled.is_none() {
            let mut left = HashSet::new();
            for run in folder.unfinished_runs().await? {
                left.extend(journal::read(folder, &run).await?);
            }
            journaled = Some(left);
        }
        if !staged && !journaled.iter().any(|left| left.contains(&name)) {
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

struct Run {
    id: RunId,
    folder: Folder,
    staging: Url,
    options: ChaseOptions,
    started: Option<String>,
    /// The result that this run replaces.
    old: Option<Published>,
    /// Present for a local location.
    claim: Option<Claim>,
}

impl Run {
    /// The new manifest, and each part's staged and final name.
    fn lay_out(&self, tables: &[StagedTable]) -> Result<(Manifest, Vec<(String, String)>)> {
        let (mut entries, mut moves) = (Vec::new(), Vec::new());
        let mut folders = TableFolders::default();
        for table in tables {
            let folder = folders.assign(&table.name);
            let mut entry = TableEntry::new(table.name.clone(), &table.columns, &table.schema);
            for StagedPart { name, rows, bytes } in table.parts.iter().cloned() {
                if !stays_inside(&name) {
                    return Err(Error::new(format!("a writer reported the file '{name}'")));
                }
                let path = self.id.part(&folder, moves.len());
                moves.push((format!("{}/{name}", self.id.staging()), path.clone()));
                entry.rows += rows;
                entry.files.push(FileEntry { path, rows, bytes });
            }
            entries.push(entry);
        }
        let manifest = Manifest {
            format_version: FORMAT_VERSION,
            run: self.id.clone(),
            started: self.started.clone(),
            labels: self.options.labels,
            on_conflict: self.options.on_conflict,
            tables: entries,
        };
        Ok((manifest, moves))
    }

    async fn publish(
        &self,
        new: &Manifest,
        moves: &[(String, String)],
        cancelled: impl Fn() -> bool,
    ) -> Result<Option<String>> {
        let runs = match self.prepare(new, moves).await {
            Ok(runs) if !cancelled() => runs,
            Ok(_) => return Err(self.withdraw(new, Error::new("cancelled")).await),
            Err(error) => return Err(self.withdraw(new, error).await),
        };
        if let Err(error) = self.folder.replace_manifest(new, self.old.as_ref()).await {
            // The write may have got through although its answer did not, or may get through yet.
            match self.current_run().await {
                Ok(run) if run.as_ref() == Some(&self.id) => {}
                Ok(run) if self.claim.is_some() || run.as_ref() != self.old_run() => {
                    return Err(self.withdraw(new, error).await);
                }
                _ => return Err(error.hint(
                    "the manifest names a whole result, old or new; the next run removes the other",
                )),
            }
        }
        // The result stands. What cannot be removed now stays in a journal for the next run.
        let mut warning = None;
        for run in runs {
            let swept = journal::sweep(&self.folder, &run, Some(new)).await;
            warning = warning.or(swept.err().map(|error| error.to_string()));
        }
        Ok(warning)
    }

    /// Every step before the manifest. Returns the runs to sweep after it, this one among them.
    async fn prepare(&self, new: &Manifest, moves: &[(String, String)]) -> Result<Vec<RunId>> {
        self.check_unchanged().await?;
        journal::write(
            &self.folder,
            new,
            self.old.as_ref().map(|old| &old.manifest),
        )
        .await?;
        self.folder.place(moves).await?;
        let parents = self.claim.iter().flat_map(Claim::changed_parents).collect();
        (disk::sync(parents).await).map_err(|error| self.folder.disk_error(error))?;
        let runs = self.folder.unfinished_runs().await?;
        // For stores that ignore the condition on the write itself.
        self.check_unchanged().await?;
        Ok(runs)
    }

    /// Removes the files of a run that will never publish, and gives the reason to report.
    async fn withdraw(&self, new: &Manifest, error: Error) -> Error {
        // Not by the journal: a run that won the race may have swept that away.
        let files: Vec<_> = new.paths().map(str::to_owned).collect();
        let beaten = self.current_run().await;
        let beaten = beaten.is_ok_and(|run| run.as_ref() != self.old_run());
        if self.folder.delete(&files).await.is_ok() {
            self.unstage().await;
        }
        if beaten { self.lost_race() } else { error }
    }

    async fn unstage(&self) {
        settle_under(self.staging.as_str()).await;
        let _ = self.folder.unstage(&self.id).await;
    }

    async fn check_unchanged(&self) -> Result<()> {
        let exclusive = self.claim.as_ref().is_some_and(Claim::is_exclusive);
        if exclusive || self.current_run().await?.as_ref() == self.old_run() {
            return Ok(());
        }
        Err(self.lost_race())
    }

    async fn current_run(&self) -> Result<Option<RunId>> {
        Ok(self.folder.published().await?.map(|now| now.manifest.run))
    }

    fn old_run(&self) -> Option<&RunId> {
        self.old.as_ref().map(|old| &old.manifest.run)
    }

    fn lost_race(&self) -> Error {
        let location = &self.folder.location;
        Error::new(format!(
            "another run published a result at {location} first"
        ))
        .hint("that result is whole; run again with OPTIONS (overwrite true) to replace it")
    }
}
