//! Deletes files of a location, and finds out which of them are still there.

use std::collections::BTreeSet;
use std::io::ErrorKind;

use futures::{StreamExt, stream};
use object_store::Error::NotFound;

use super::{Folder, lineage, parent};
use crate::error::{Error, Result};
use crate::output::layout::{RunId, STAGING};
use crate::output::leftovers::Leftovers;

impl Folder {
    /// Deletes those of the files that exist, and the folders that this leaves empty.
    pub async fn delete(&self, names: &[String]) -> Leftovers {
        let Some(first) = names.first() else {
            return Leftovers::default();
        };
        let paths = Vec::from_iter(names.iter().flat_map(|name| self.path(name)).map(Ok));
        let outcomes: Vec<_> = (self.store.delete_stream(stream::iter(paths).boxed()))
            .collect()
            .await;
        let mut errors = outcomes.into_iter().filter_map(|outcome| outcome.err());
        let error = errors.find(|error| !matches!(error, NotFound { .. }));
        let mut left = names.to_vec();
        if let Some(root) = &self.disk {
            left.retain(|name| root.join(name).exists());
            for folder in BTreeSet::from_iter(names.iter().flat_map(|name| parent(name))) {
                let _ = std::fs::remove_dir(root.join(folder));
            }
        } else {
            // A store may report a deletion that it did not make, so only a listing shows what is left.
            let holds_all = |folder: &&str| {
                names
                    .iter()
                    .all(|name| name.starts_with(&format!("{folder}/")))
            };
            let folder = lineage(first).find(holds_all).unwrap_or("");
            match self.names_under(folder).await {
                Ok(present) => left.retain(|name| present.contains(name)),
                Err(_) if error.is_none() => left.clear(),
                Err(_) => {}
            }
        }
        let cause = match error {
            Some(error) => self.cannot("delete from", error),
            None => Error::new("the store reported them deleted"),
        };
        Leftovers::new(left, cause)
    }

    /// Deletes a run's staging folder, or all in it but the journal.
    pub async fn unstage(&self, run: &RunId, keep_journal: bool) -> Leftovers {
        let whole = |error| Leftovers::new(vec![run.staging() + "/"], error);
        if self.is_local() && !keep_journal {
            return self.unstage_local(run).err().map(whole).unwrap_or_default();
        }
        match self.names_under(&run.staging()).await {
            Ok(mut names) => {
                names.retain(|name| !keep_journal || *name != run.journal());
                self.delete(&Vec::from_iter(names)).await
            }
            Err(error) => whole(error),
        }
    }

    /// Like [`Self::unstage`], without waiting; does nothing in a remote location.
    pub fn unstage_local(&self, run: &RunId) -> Result<()> {
        let Some(root) = &self.disk else {
            return Ok(());
        };
        let folder = root.join(run.staging());
        // A writer that has not stopped yet may add a file meanwhile.
        let remove = || std::fs::remove_dir_all(&folder);
        match remove().or_else(|_| remove()) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(self.disk_error(error)),
            _ => {
                let _ = std::fs::remove_dir(root.join(STAGING));
                Ok(())
            }
        }
    }
}
