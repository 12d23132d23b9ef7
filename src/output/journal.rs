//! A run's note of the files that it will add and replace, so that any later run can clean up.

use std::collections::HashSet;

use super::folder::Folder;
use super::layout::{RunId, is_part};
use super::manifest::Manifest;
use crate::error::{Error, Result};

/// Notes the files of both results. Whichever of them ends up unpublished is garbage.
pub async fn write(folder: &Folder, new: &Manifest, old: Option<&Manifest>) -> Result<()> {
    let names: Vec<_> = old
        .into_iter()
        .chain([new])
        .flat_map(Manifest::paths)
        .collect();
    let bytes = serde_json::to_vec(&names).map_err(|error| Error::new(error.to_string()))?;
    folder.write(&new.run.journal(), bytes).await
}

/// The files that `run` noted; none if it never got that far.
pub async fn read(folder: &Folder, run: &RunId) -> Result<Vec<String>> {
    let bytes = folder.read(&run.journal()).await?.map(|(bytes, _)| bytes);
    // A torn journal was never synced, so its run had not moved a file yet.
    let names = serde_json::from_slice(&bytes.unwrap_or_default());
    let mut names: Vec<String> = names.unwrap_or_default();
    names.retain(|name| is_part(name));
    Ok(names)
}

/// Removes what `run` left and `current` does not name. The run must be past publishing.
pub async fn sweep(folder: &Folder, run: &RunId, current: Option<&Manifest>) -> Result<()> {
    let live: HashSet<_> = current.into_iter().flat_map(Manifest::paths).collect();
    let mut garbage = read(folder, run).await?;
    garbage.retain(|name| !live.contains(name.as_str()));
    folder.delete(&garbage).await?;
    folder.unstage(run).await
}
