//! Finds the rows of a published table after `OPTIMIZE` has moved them to other files, and `VACUUM`
//! has deleted the parts that the manifest names.

use deltalake_core::kernel::Action;

use super::marks::{RUN_PROPERTY, UNDO_KEY, property};
use crate::error::Result;
use crate::output::folder::Folder;
use crate::output::layout::{RunId, stays_inside};
use crate::output::manifest::{FileEntry, TableEntry};

/// The files of the newest version that has exactly the rows which `run` gave `table`; `None` if
/// the log does not show one.
pub async fn rewritten_files(
    folder: &Folder,
    table: &TableEntry,
    run: &RunId,
) -> Result<Option<Vec<FileEntry>>> {
    let log = folder.log(table.folder())?;
    let Some((published, latest)) = table.version.zip(log.latest().await?) else {
        return Ok(None);
    };
    let (mut newest, mut is_same, mut was_same) = (published, true, true);
    for version in published + 1..=latest.version() {
        // Old commits expire. The checks below stand in for them.
        let actions = log.actions(version).await?.unwrap_or_default();
        let becomes_same = match actions.iter().any(is_undo) {
            true => was_same,
            false => is_same && !actions.iter().any(changes_rows),
        };
        (was_same, is_same) = (is_same, becomes_same);
        if is_same {
            newest = version;
        }
    }
    let snapshot = log.snapshot(Some(newest)).await?;
    let mut files = Vec::new();
    for file in log.files(&snapshot).await? {
        let path = format!("{}/{}", table.folder(), file.path());
        let is_plain = file.deletion_vector_descriptor().is_none() && stays_inside(&path);
        let Some(rows) = file.num_records().filter(|_| is_plain) else {
            return Ok(None);
        };
        let (rows, bytes) = (rows as u64, file.size() as u64);
        files.push(FileEntry { path, rows, bytes });
    }
    let is_whole = property(&snapshot, RUN_PROPERTY) == Some(run.as_str())
        && snapshot.metadata().partition_columns().is_empty()
        && files.iter().map(|file| file.rows).sum::<u64>() == table.rows;
    Ok(is_whole.then_some(files))
}

fn is_undo(action: &Action) -> bool {
    matches!(action, Action::CommitInfo(about) if about.info.contains_key(UNDO_KEY))
}

fn changes_rows(action: &Action) -> bool {
    match action {
        Action::Add(add) => add.data_change,
        Action::Remove(remove) => remove.data_change,
        _ => false,
    }
}
