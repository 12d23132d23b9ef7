//! Runs take turns at the manifest, where neither a lock nor a conditional write keeps them apart.
//!
//! Such a run raises a flag, which is a file in its staging folder, and then looks for the flags of
//! others. Of two runs at least one sees the other's, and waits until that is gone.
//!
//! A flag that stays is that of a killed run, or of one whose write is held up, and nobody can tell
//! which. So the others go on after a while, but leave its files alone: its manifest may land yet.
//! A run that keeps ids fails instead, since that manifest would replace ids that are in use by then.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use futures::TryStreamExt;
use tokio::time::{Instant, sleep};

use super::folder::Folder;
use super::layout::{RunId, STAGING};
use crate::error::{Error, Result};

/// How long a run waits for the flags of others, in all.
const PATIENCE: Duration = Duration::from_secs(5);
const PAUSE: Duration = Duration::from_millis(200);
/// A flag of this age is a dead run's: every request is given up within five minutes.
const FLAG_LIFE_SECONDS: i64 = 3600;

/// The other runs that have files in the staging folder.
#[derive(Default)]
pub struct Rivals {
    pub all: BTreeSet<RunId>,
    /// Those that may write the manifest at any moment, whatever it holds by then.
    pub flagged: BTreeSet<RunId>,
}

pub struct Turn<'a> {
    folder: &'a Folder,
    run: &'a RunId,
    needs_flag: bool,
    deadline: Instant,
}

impl<'a> Turn<'a> {
    /// Waits until `run` may replace the result of `old`; `None` if another run has done so.
    /// A run that needs no flag still respects those of others.
    pub async fn take(
        folder: &'a Folder,
        run: &'a RunId,
        old: Option<&RunId>,
        needs_flag: bool,
        keeps_ids: bool,
    ) -> Result<Option<Self>> {
        let turn = Self {
            folder,
            run,
            needs_flag,
            deadline: Instant::now() + PATIENCE,
        };
        let mut gives_way = false;
        turn.raise_flag().await?;
        loop {
            let flagged = turn.rivals().await?.flagged;
            if folder.current_run().await?.as_ref() != old {
                return Ok(None);
            }
            let waits = !flagged.is_empty() && Instant::now() < turn.deadline;
            if let Some(rival) = flagged.first().filter(|_| keeps_ids && !waits) {
                turn.lower_flag().await;
                return Err(undecided(folder, rival));
            }
            // Where two see each other, the smaller id goes first.
            let is_behind = waits && flagged.first() < Some(run);
            match (gives_way, is_behind) {
                (false, false) if !waits => return Ok(Some(turn)),
                (false, true) => turn.lower_flag().await,
                (true, false) => turn.raise_flag().await?,
                _ => sleep(PAUSE).await,
            }
            gives_way = is_behind;
        }
    }

    /// Whether the run's write replaces any manifest, and not only the one that it read.
    pub fn is_unconditional(&self) -> bool {
        self.needs_flag
    }

    /// Lets waiting runs see the new manifest and withdraw, and returns those that remain.
    /// The flag stays while the write may still be on its way.
    pub async fn end(&self, answered: bool) -> Result<Rivals> {
        if answered {
            self.lower_flag().await;
        }
        loop {
            let rivals = self.rivals().await?;
            if rivals.flagged.is_empty() || Instant::now() >= self.deadline {
                return Ok(rivals);
            }
            sleep(PAUSE).await;
        }
    }

    async fn raise_flag(&self) -> Result<()> {
        match self.needs_flag {
            true => self.folder.write(&self.run.flag(), Bytes::new()).await,
            false => Ok(()),
        }
    }

    /// A flag that cannot be deleted only makes others wait.
    async fn lower_flag(&self) {
        if self.needs_flag {
            self.folder.delete(&[self.run.flag()]).await;
        }
    }

    async fn rivals(&self) -> Result<Rivals> {
        let files: Vec<_> = self.folder.files(STAGING)?.try_collect().await?;
        let written = |file: &object_store::ObjectMeta| file.last_modified.timestamp();
        // By the store's own clock: this run's journal is among the files.
        let now = files.iter().map(|(_, file)| written(file)).max();
        let mut rivals = Rivals::default();
        for (name, file) in &files {
            let Some(run) = RunId::of_staged(name).filter(|run| run != self.run) else {
                continue;
            };
            if *name == run.flag() && now < Some(written(file) + FLAG_LIFE_SECONDS) {
                rivals.flagged.insert(run.clone());
            }
            rivals.all.insert(run);
        }
        Ok(rivals)
    }
}

fn undecided(folder: &Folder, rival: &RunId) -> Error {
    Error::new(format!(
        "another run began to publish at {} and has not finished, so it could still replace the \
         ids of this one",
        folder.location
    ))
    .hint(format!(
        "nothing was published; run again in an hour or, if that run is dead, delete '{}' first",
        rival.flag()
    ))
}
