//! Makes each table of a result a Delta table too, by committing the parts that the run wrote.
//!
//! A run commits to one table after the other, each time on top of the version that it saw, and only
//! then replaces the manifest. If it fails in between, it commits the earlier rows again. If it dies,
//! the next run's commits replace whatever it left.

mod marks;
mod protocol;
mod replacement;
mod rewritten;
mod statistics;

use std::collections::HashMap;

use futures::{StreamExt, TryStreamExt, stream};

use super::folder::{Folder, Move};
use super::layout::{RunId, commit_file};
use super::manifest::{Manifest, TableEntry};
use crate::error::{Error, Result};
use replacement::Replacement;
pub use rewritten::rewritten_files;

const TABLES_IN_FLIGHT: usize = 16;

/// A build without the feature fails here, before the chase.
pub fn check_available() -> Result<()> {
    Ok(())
}

/// A run's commits, one for each table.
#[derive(Default)]
pub struct Commits {
    tables: Vec<Replacement>,
    /// How many of them may be in their logs.
    attempted: usize,
}

impl Commits {
    /// Reads each table's log, and enters in `new` the version that comes next. Also plans to empty
    /// the tables that earlier runs filled and this one does not have.
    pub async fn plan(
        folder: &Folder,
        new: &mut Manifest,
        old: Option<&Manifest>,
        moves: &[Move],
    ) -> Result<Self> {
        let staged: HashMap<_, _> = moves.iter().map(|file| (&*file.to, file)).collect();
        let fill = |table: &TableEntry| {
            let parts = table.files.iter().map(|file| staged[&*file.path]).collect();
            Replacement::filling(folder, table.folder().to_owned(), &new.run, parts)
        };
        let plans: Vec<_> = new.tables.iter().map(fill).collect();
        let plans = stream::iter(plans).buffered(TABLES_IN_FLIGHT);
        let mut tables: Vec<Replacement> = plans.try_collect().await?;
        for (entry, table) in new.tables.iter_mut().zip(&tables) {
            entry.version = Some(table.version);
        }
        let has = |manifest: &Manifest, name: &str| {
            (manifest.tables.iter()).any(|table| table.folder() == name)
        };
        for name in folder.subfolders().await? {
            if has(new, &name) {
                continue;
            }
            let was_published = old.is_some_and(|old| has(old, &name));
            match Replacement::emptying(folder, name, &new.run).await {
                Ok(emptying) => tables.extend(emptying),
                Err(error) if was_published => return Err(error),
                // Someone else's table need not be readable.
                Err(_) => {}
            }
        }
        Ok(Self {
            tables,
            attempted: 0,
        })
    }

    /// The files in the logs that the commits go to.
    pub fn names(&self) -> impl Iterator<Item = String> {
        (self.tables.iter()).map(|table| commit_file(&table.folder, table.version))
    }

    /// Those of [`Self::names`] that may have been written.
    pub fn attempted(&self) -> impl Iterator<Item = String> {
        self.names().take(self.attempted)
    }

    pub async fn write(&mut self, folder: &Folder, run: &RunId) -> Result<()> {
        for table in &self.tables {
            self.attempted += 1;
            let name = commit_file(&table.folder, table.version);
            if !folder.create(&name, table.commit.clone(), run).await? {
                let (version, log) = (table.version, &table.log);
                return Err(Error::new(format!(
                    "another writer committed version {version} of {log} just before this run"
                ))
                .hint("nothing was published; run again"));
            }
        }
        Ok(())
    }

    /// Takes back each commit that is still its table's newest. Returns a note if that fails.
    pub async fn undo(&self, folder: &Folder, run: &RunId) -> Option<String> {
        let mut failed = Vec::new();
        for table in &self.tables[..self.attempted] {
            let undo = async {
                let name = |version| commit_file(&table.folder, version);
                let found = folder.read(&name(table.version)).await?;
                if found.is_some_and(|(bytes, _)| bytes == table.commit) {
                    (folder.create(&name(table.version + 1), table.undo(run)?, run)).await?;
                }
                Ok::<_, Error>(())
            };
            if undo.await.is_err() {
                failed.push(format!("'{}'", table.folder));
            }
        }
        (!failed.is_empty()).then(|| {
            let tables = failed.join(", ");
            format!("until the next run, Delta readers may see this run's rows in {tables}")
        })
    }

    /// Writes the checkpoints that are due. Returns a warning if that fails.
    pub async fn checkpoint(&self, folder: &Folder) -> Option<String> {
        let mut warning = None;
        for table in &self.tables {
            let (version, interval) = (table.version, table.checkpoint_interval);
            let write = async {
                if version >= interval && table.log.checkpoint(version, interval).await? {
                    folder.sync_checkpoint(&table.folder, version).await?;
                }
                Ok::<_, Error>(())
            };
            if let Err(error) = write.await {
                warning = Some(format!("a checkpoint is left to the next run ({error})"));
            }
        }
        warning
    }
}
