//! Removes what runs left in a location and the manifest does not name.

use std::collections::BTreeSet;

use super::folder::Folder;
use super::journal;
use super::layout::{DELTA_LOG, RunId, logged_table};
use super::leftovers::Leftovers;
use super::manifest::Manifest;
use crate::error::{Error, Result};

pub struct Sweep<'a> {
    folder: &'a Folder,
    parts: BTreeSet<String>,
    /// The Delta commits that each run was about to write.
    commits: Vec<(RunId, String)>,
    /// The runs whose staging folders go.
    runs: Vec<RunId>,
    left: Leftovers,
}

impl<'a> Sweep<'a> {
    pub fn new(folder: &'a Folder) -> Self {
        Self {
            folder,
            parts: BTreeSet::new(),
            commits: Vec::new(),
            runs: Vec::new(),
            left: Leftovers::default(),
        }
    }

    /// Adds a run's staging folder, and the files that its journal names.
    pub fn add(&mut self, run: RunId, journal: Result<Vec<String>>) {
        match journal {
            Ok(names) => {
                let commits = names.iter().filter(|name| logged_table(name).is_some());
                (self.commits).extend(commits.map(|name| (run.clone(), name.clone())));
                self.parts.extend(names);
                self.runs.push(run);
            }
            Err(error) => self.left.add(Leftovers::new(vec![run.journal()], error)),
        }
    }

    /// Adds every run that has a staging folder. Only a lock can prove that they are all dead.
    pub async fn add_all(&mut self) -> Result<()> {
        for run in self.folder.unfinished_runs().await? {
            let journal = journal::read(self.folder, &run).await;
            self.add(run, journal);
        }
        Ok(())
    }

    /// Deletes all that is neither named by `current` nor written by a `flagged` run, whose
    /// manifest may land yet. No other run that was added may still be able to publish.
    pub async fn finish(
        mut self,
        current: Option<&Manifest>,
        flagged: &BTreeSet<RunId>,
    ) -> Leftovers {
        for name in current.into_iter().flat_map(Manifest::paths) {
            self.parts.remove(name);
        }
        let still_needed = self.spare_committed().await;
        let (mut garbage, mut spared) = (Vec::new(), Vec::new());
        for name in self.parts {
            match RunId::of_part(&name) {
                Some(run) if flagged.contains(&run) => spared.push(name),
                Some(_) => garbage.push(name),
                None => {}
            }
        }
        self.left.add(self.folder.delete(&garbage).await);
        let reason = Error::new(
            "a run that was killed or held up as it wrote the manifest keeps its files for an \
             hour, since that write was not conditional",
        );
        self.left.add(Leftovers::new(spared, reason));
        // The journals tell a later run, or a flagged one that lands late, what is garbage then.
        let keep_journal = !self.left.is_empty() || !flagged.is_empty();
        for run in self.runs.iter().filter(|run| !flagged.contains(run)) {
            let keep_journal = keep_journal || still_needed.contains(run);
            self.left.add(self.folder.unstage(run, keep_journal).await);
        }
        self.left
    }

    /// Keeps the parts that a version of a Delta table has, or may have yet. Returns the runs whose
    /// journals must stay: a later sweep has to decide, or no manifest accounts for the tables yet.
    async fn spare_committed(&mut self) -> BTreeSet<RunId> {
        let mut still_needed = BTreeSet::new();
        for (run, commit) in std::mem::take(&mut self.commits) {
            let table = logged_table(&commit).unwrap_or_default();
            match is_committed(self.folder, &run, table, &commit).await {
                Some(false) => continue,
                Some(true) if matches!(self.folder.current_run().await, Ok(Some(_))) => {}
                _ => _ = still_needed.insert(run.clone()),
            }
            self.parts.retain(|name| {
                name.split('/').next() != Some(table) || RunId::of_part(name).as_ref() != Some(&run)
            });
        }
        still_needed
    }
}

/// Whether `run` wrote the file `commit` of `table`; `None` if that is not known, or not yet.
async fn is_committed(folder: &Folder, run: &RunId, table: &str, commit: &str) -> Option<bool> {
    if let Some((actions, _)) = folder.read(commit).await.ok()? {
        let is_own = memchr::memmem::find(&actions, run.as_str().as_bytes()).is_some();
        return actions.starts_with(b"{").then_some(is_own);
    }
    let log = folder.names_under(&format!("{table}/{DELTA_LOG}")).await;
    let is_later = |name: &String| name.as_str() > commit && name.ends_with(".json");
    match log.ok()?.iter().any(is_later) {
        // It has expired, whoever wrote it.
        true => Some(true),
        // A request to a remote store may still be on its way.
        false => folder.is_local().then_some(false),
    }
}
