//! A run's note of the files that it will add and replace, so that any later run can clean up.

use bytes::Bytes;

use super::folder::Folder;
use super::layout::RunId;
use super::manifest::Manifest;
use crate::error::{Error, Result};

/// Names the files of both results. Whichever of them ends up unpublished is garbage.
pub fn contents(new: &Manifest, old: Option<&Manifest>) -> Bytes {
    let names = old.into_iter().chain([new]).flat_map(Manifest::paths);
    serde_json::Value::from_iter(names).to_string().into()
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
