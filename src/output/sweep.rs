//! Removes what runs left in a location and the manifest does not name.

use std::collections::BTreeSet;

use super::folder::Folder;
use super::journal;
use super::layout::RunId;
use super::leftovers::Leftovers;
use super::manifest::Manifest;
use crate::error::{Error, Result};

pub struct Sweep<'a> {
    folder: &'a Folder,
    parts: BTreeSet<String>,
    /// The runs whose staging folders go.
    runs: Vec<RunId>,
    left: Leftovers,
}

impl<'a> Sweep<'a> {
    pub fn new(folder: &'a Folder) -> Self {
        Self {
            folder,
            parts: BTreeSet::new(),
            runs: Vec::new(),
            left: Leftovers::default(),
        }
    }

    /// Adds a run's staging folder, and the files that its journal names.
    pub fn add(&mut self, run: RunId, journal: Result<Vec<String>>) {
        match journal {
            Ok(names) => {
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
            self.left.add(self.folder.unstage(run, keep_journal).await);
        }
        self.left
    }
}
