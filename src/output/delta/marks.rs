//! What a run leaves in a table's log, by which later runs know its commits.

use deltalake_core::kernel::Snapshot;

/// A property of the table: the folder that a run wrote it to. A copy elsewhere is not ours.
pub const FOLDER_PROPERTY: &str = "dfchase.folder";
/// A property of the table: the run whose rows it was last given. An emptied table has none.
pub const RUN_PROPERTY: &str = "dfchase.run";
/// In the information on a commit: the run that made it.
pub const RUN_KEY: &str = "dfchaseRun";
/// In the information on a commit: the version before it, which it takes back.
pub const UNDO_KEY: &str = "dfchaseUndoes";

pub fn property<'a>(snapshot: &'a Snapshot, key: &str) -> Option<&'a str> {
    let properties = snapshot.metadata().configuration();
    properties.get(key).map(String::as_str)
}
