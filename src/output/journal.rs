//! A run's note of the files that it will add and replace, so that any later run can clean up.

use bytes::Bytes;

use super::folder::Folder;
use super::layout::RunId;
use super::manifest::Manifest;
use crate::error::{Error, Result};
use crate::model::Format;

/// Names the files of both results, and the Delta `commits` that will add the new ones. Whichever
/// result ends up unpublished is garbage, but for the files that a Delta table has taken.
pub fn contents(
    new: &Manifest,
    old: Option<&Manifest>,
    commits: impl Iterator<Item = String>,
) -> Bytes {
    let parts = (old.into_iter().flat_map(Manifest::garbage)).chain(new.paths());
    // Without its parts, this is what tells which result the run replaces.
    let replaced = old.filter(|old| old.format == Format::Delta);
    let others = commits.chain(replaced.map(|old| old.run.journal()));
    let names = parts.map(str::to_owned).chain(others);
    serde_json::Value::from_iter(names).to_string().into()
}

/// Whether the journal with these `names` is that of a run which read the manifest of `earlier`.
pub fn follows(names: &[String], earlier: &RunId) -> bool {
    let mut owners =
        (names.iter()).flat_map(|name| RunId::of_part(name).or(RunId::of_staged(name)));
    owners.any(|owner| owner == *earlier)
}

/// The files that `run` noted; none if it never got that far.
pub async fn read(folder: &Folder, run: &RunId) -> Result<Vec<String>> {
    let name = run.journal();
    let Some((bytes, _)) = folder.read(&name).await? else {
        return Ok(Vec::new());
    };
    match serde_json::from_slice(&bytes) {
        Ok(names) => Ok(names),
        // A torn journal was never synced, so its run had not moved a file yet.
        Err(_) if folder.is_local() => Ok(Vec::new()),
        Err(error) => Err(Error::new(format!("'{name}' is damaged: {error}"))),
    }
}
