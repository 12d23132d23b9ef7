//! The last steps of a run: it writes a journal, moves its parts under their tables, commits them
//! to any Delta logs, replaces the manifest that it read at its start, and sweeps away what is left.
//!
//! A store's word is not taken for any step that a deletion relies on: the parts are looked up
//! before the manifest names them, and the manifest is read back before the old parts go.
//!
//! Sweeping another run's files is safe only once that run can no longer publish. A local lock
//! proves this from the start. Elsewhere our own manifest does: a run that read an earlier one
//! fails its conditional write or, unless it is past that check and has a flag up (see
//! [`super::turn`]), its last look at the manifest.

use std::collections::BTreeSet;

use url::Url;

use super::background::settle_under;
use super::backup;
use super::delta::Commits;
use super::disk::{self, Claim};
use super::folder::{Folder, Move, Published};
use super::journal;
use super::layout::{RunId, logged_table};
use super::leftovers::Leftovers;
use super::manifest::Manifest;
use super::sweep::Sweep;
use super::turn::{Rivals, Turn};
use crate::error::{Error, Result};
use crate::model::Format;

/// One run's attempt to replace the result at a location.
pub struct Commit {
    pub id: RunId,
    pub folder: Folder,
    pub staging: Url,
    /// The result that this run replaces.
    pub old: Option<Published>,
    /// Present for a local location.
    pub claim: Option<Claim>,
}

impl Commit {
    /// Returns a warning if files are left that `new` does not name, or a checkpoint is missing.
    pub async fn publish(
        &self,
        mut new: Manifest,
        moves: &[Move],
        cancelled: impl Fn() -> bool,
    ) -> Result<Option<String>> {
        let (mut commits, earlier, turn) = match self.prepare(&mut new, moves).await {
            Ok(prepared) if !cancelled() => prepared,
            failed => {
                let error = failed.err().unwrap_or_else(|| Error::new("cancelled"));
                return Err(self.withdraw(&new, None, &Commits::default(), error).await);
            }
        };
        let new = &new;
        if let Err(error) = commits.write(&self.folder, &self.id).await {
            return Err(self.withdraw(new, None, &commits, error).await);
        }
        let written = self.folder.replace_manifest(new, self.old.as_ref()).await;
        let rivals = match &turn {
            Some(turn) => turn.end(written.is_ok()).await,
            None => Ok(Rivals::default()),
        };
        let is_unconditional = turn.as_ref().is_some_and(Turn::is_unconditional);
        // A write may have got through although its answer did not, or may get through yet.
        let rivals = match (written, self.folder.current_run().await) {
            (_, Ok(Some(run))) if run == self.id => rivals,
            (Ok(()), Err(unconfirmed)) => Err(unconfirmed),
            (Ok(()), Ok(run)) if run.as_ref() != self.old_run() => {
                // The run that replaced ours need not know of the result before it.
                let is_over = |old: &&Manifest| {
                    (rivals.as_ref()).is_ok_and(|rivals| !rivals.flagged.contains(&old.run))
                };
                let old = self.old_manifest().filter(is_over);
                return Err(self.withdraw(new, old, &commits, self.lost_race()).await);
            }
            (Err(error), Ok(run))
                if self.claim.is_some() || !is_unconditional && run.as_ref() != self.old_run() =>
            {
                return Err(self.withdraw(new, None, &commits, error).await);
            }
            (written, _) => return Err(self.undecided(written.err())),
        };
        if new.format == Format::Delta {
            backup::discard(&self.folder, new).await;
        }
        let left = match rivals {
            Ok(rivals) => self.sweep(new, earlier, rivals).await,
            Err(error) => {
                let staged = moves.iter().map(|file| file.from.clone());
                let staged = staged.filter(|_| !self.folder.is_local());
                let mut names = garbage(self.old_manifest());
                names.extend(staged.chain([self.id.journal()]));
                Leftovers::new(names, error)
            }
        };
        let location = &self.folder.location;
        let unwritten = commits.checkpoint(&self.folder).await;
        Ok((left.describe().or(unwritten))
            .map(|fault| format!("the result at {location} is published, but {fault}")))
    }

    /// Every step that no reader sees. Returns the Delta commits that come next, the runs that are
    /// staging by then, and, without a lock, this run's turn.
    async fn prepare(
        &self,
        new: &mut Manifest,
        moves: &[Move],
    ) -> Result<(Commits, Vec<RunId>, Option<Turn<'_>>)> {
        let (folder, old) = (&self.folder, self.old_run());
        let is_locked = self.claim.as_ref().is_some_and(Claim::is_exclusive);
        if !is_locked && folder.current_run().await?.as_ref() != old {
            return Err(self.lost_race());
        }
        let commits = match new.format {
            Format::Delta => Commits::plan(folder, new, self.old_manifest(), moves).await?,
            Format::Parquet => self.refuse_logs(new).await.map(|()| Commits::default())?,
        };
        let name = self.id.journal();
        let journal = journal::contents(new, self.old_manifest(), commits.names());
        folder.write(&name, journal.clone()).await?;
        let is_conditional = (folder.heeds_conditions(&name, journal, self.old.as_ref())).await?;
        folder.place(moves).await?;
        let keeps_ids = new.generation.is_some();
        if let Some(old) = self
            .old_manifest()
            .filter(|_| keeps_ids && new.format == Format::Delta)
        {
            backup::make(folder, old).await?;
        }
        let parents = self.claim.iter().flat_map(Claim::changed_parents).collect();
        (disk::sync(parents).await).map_err(|error| folder.disk_error(error))?;
        let earlier = folder.unfinished_runs().await?;
        if is_locked {
            return Ok((commits, earlier, None));
        }
        let turn = Turn::take(folder, &self.id, old, !is_conditional, keeps_ids).await?;
        let turn = turn.ok_or_else(|| self.lost_race())?;
        Ok((commits, earlier, Some(turn)))
    }

    /// Plain parts in the folder of a Delta table would be no part of it, and be vacuumed.
    async fn refuse_logs(&self, new: &Manifest) -> Result<()> {
        let names = self.folder.names_under("").await?;
        let logged = BTreeSet::from_iter(names.iter().flat_map(|name| logged_table(name)));
        let mut folders = new.tables.iter().map(|table| table.folder());
        match folders.find(|folder| logged.contains(folder)) {
            Some(table) => Err(Error::new(format!(
                "the folder '{table}' in {} is a Delta table",
                self.folder.location
            ))
            .hint("add OPTIONS (format 'delta'), or write the result to another location")),
            None => Ok(()),
        }
    }

    /// Clears away the replaced result, and every run that read a manifest from before `new`.
    async fn sweep(&self, new: &Manifest, earlier: Vec<RunId>, rivals: Rivals) -> Leftovers {
        let mut sweep = Sweep::new(&self.folder);
        let mut others = rivals.all;
        others.extend(earlier.iter().filter(|run| **run != self.id).cloned());
        for run in others {
            let journal = journal::read(&self.folder, &run).await;
            let follows_ours = |names: &[String]| journal::follows(names, &self.id);
            // Of a run that came later, only its journal can tell which manifest it read.
            let is_outdated = earlier.contains(&run)
                || (journal.as_ref()).is_ok_and(|names| !names.is_empty() && !follows_ours(names));
            if is_outdated {
                sweep.add(run, journal);
            }
        }
        sweep.add(self.id.clone(), Ok(garbage(self.old_manifest())));
        sweep.finish(Some(new), &rivals.flagged).await
    }

    /// Takes back a run whose manifest will never be the current one, removes its files and those of
    /// `old`, and gives the reason to report. A run that won the race may have swept the journal away.
    async fn withdraw(
        &self,
        new: &Manifest,
        old: Option<&Manifest>,
        commits: &Commits,
        error: Error,
    ) -> Error {
        let error = match self.folder.published().await {
            Ok(now) if now.as_ref().map(|now| &now.manifest.run) != self.old_run() => {
                if let Some(winner) = now.filter(|_| new.format == Format::Delta) {
                    backup::discard(&self.folder, &winner.manifest).await;
                }
                self.lost_race()
            }
            _ => error,
        };
        let not_undone = commits.undo(&self.folder, &self.id).await;
        let mut names = garbage(old);
        names.extend(new.paths().map(str::to_owned).chain(commits.attempted()));
        let left = self.clear(names).await.describe();
        let notes = not_undone.into_iter().chain(left);
        notes.fold(error, |error, note| {
            Error::new(format!("{error}\nnote: {note}"))
        })
    }

    /// Removes `garbage` and the run's staging folder.
    pub async fn clear(&self, garbage: Vec<String>) -> Leftovers {
        settle_under(self.staging.as_str()).await;
        let mut sweep = Sweep::new(&self.folder);
        sweep.add(self.id.clone(), Ok(garbage));
        sweep.finish(None, &BTreeSet::new()).await
    }

    fn old_manifest(&self) -> Option<&Manifest> {
        self.old.as_ref().map(|old| &old.manifest)
    }

    fn old_run(&self) -> Option<&RunId> {
        self.old_manifest().map(|old| &old.run)
    }

    fn lost_race(&self) -> Error {
        let location = &self.folder.location;
        Error::new(format!(
            "another run published a result at {location} while this one ran"
        ))
        .hint("that result is whole; run again with OPTIONS (overwrite true) to replace it")
    }

    /// Our manifest is not there, but may appear yet, so the files of both results stay.
    fn undecided(&self, error: Option<Error>) -> Error {
        let location = &self.folder.location;
        let ignored =
            || format!("the store of {location} accepted the manifest, but does not have it");
        (error.unwrap_or_else(|| Error::new(ignored())))
            .hint("the manifest names a whole result, old or new; a later run removes the other")
    }
}

fn garbage(replaced: Option<&Manifest>) -> Vec<String> {
    let paths = replaced.into_iter().flat_map(Manifest::garbage);
    paths.map(str::to_owned).collect()
}
