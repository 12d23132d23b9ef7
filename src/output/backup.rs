//! Keeps lasting ids out of `VACUUM`'s reach while Delta tables are ahead of the manifest.
//!
//! A run that dies between its commits leaves a result whose files the tables no longer need, and
//! ids cannot be computed again. So the run first copies those files out of the tables' folders.
//! On a disk the copies are hard links.

use std::collections::HashSet;

use super::folder::{Folder, Move};
use super::layout::{BACKUP, backup_file};
use super::manifest::Manifest;
use super::result::locate_files;
use crate::error::Result;

/// Copies the files of `old` that have no copy yet.
pub async fn make(folder: &Folder, old: &Manifest) -> Result<()> {
    let present = folder.names_under("").await?;
    let mut copies = Vec::new();
    for table in &old.tables {
        for file in locate_files(folder, &present, table, &old.run).await? {
            let (to, from, bytes) = (backup_file(&file.path), file.path, file.bytes);
            if present.contains(&from) && !from.starts_with(BACKUP) && !present.contains(&to) {
                copies.push(Move { from, to, bytes });
            }
        }
    }
    folder.duplicate(&copies).await
}

/// Deletes the copies of results that have been replaced. What is left goes with the next result.
pub async fn discard(folder: &Folder, current: &Manifest) {
    // The run that will replace `current` may be under way.
    let needed: HashSet<_> = current.paths().map(backup_file).collect();
    let copies = folder.names_under(BACKUP).await.unwrap_or_default();
    let outdated = Vec::from_iter(copies.difference(&needed).cloned());
    folder.delete(&outdated).await;
}
