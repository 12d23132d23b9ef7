//! What a local location needs and an object store lacks: a lock, folders and syncing.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use futures::future::try_join_all;

/// The file system commits syncs that wait together in one go.
const SYNC_THREADS: usize = 16;

/// A local folder that one run is writing. The system releases the lock if the process dies.
#[derive(Debug)]
pub struct Claim {
    /// Absent where folders cannot be locked.
    lock: Option<File>,
    /// The folders that did not exist before, innermost first.
    created: Vec<PathBuf>,
}

impl Claim {
    /// Creates and locks `folder`; `None` if another run holds it.
    pub fn take(folder: &Path) -> io::Result<Option<Self>> {
        let created = folder.ancestors().take_while(|path| !path.exists());
        let created = created.map(Path::to_owned).collect();
        fs::create_dir_all(folder)?;
        let mut lock = None;
        if let Ok(handle) = File::open(folder) {
            match handle.try_lock() {
                Ok(()) if is_still_at(&handle, folder) => lock = Some(handle),
                Ok(()) | Err(TryLockError::WouldBlock) => return Ok(None),
                Err(TryLockError::Error(_)) => {}
            }
        }
        Ok(Some(Self { lock, created }))
    }

    pub fn is_exclusive(&self) -> bool {
        self.lock.is_some()
    }

    /// The folders that gained an entry when the location was created.
    pub fn changed_parents(&self) -> impl Iterator<Item = PathBuf> {
        (self.created.iter()).flat_map(|folder| folder.parent().map(Path::to_owned))
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        // These fail, as they should, once a folder holds a result.
        let _ = self.created.iter().try_for_each(fs::remove_dir);
        // Closing is not enough: a child that is being spawned holds a copy of the handle.
        let _ = self.lock.as_ref().map(File::unlock);
    }
}

/// A failing run removes the folder it created, perhaps between another's opening and locking.
#[cfg(unix)]
fn is_still_at(handle: &File, path: &Path) -> bool {
    use std::os::unix::fs::MetadataExt;
    matches!((handle.metadata(), path.metadata()), (Ok(a), Ok(b)) if a.ino() == b.ino())
}

#[cfg(not(unix))]
fn is_still_at(_: &File, path: &Path) -> bool {
    path.exists()
}

/// Waits until these files and folders are on disk.
pub async fn sync(paths: Vec<PathBuf>) -> io::Result<()> {
    let share = paths.len().div_ceil(SYNC_THREADS).max(1);
    let threads = paths.chunks(share).map(<[_]>::to_vec).map(|paths| async {
        tokio::task::spawn_blocking(move || paths.iter().try_for_each(|path| sync_one(path)))
            .await?
    });
    try_join_all(threads.collect::<Vec<_>>()).await.map(drop)
}

fn sync_one(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        // Not every system can sync a folder.
        let _ = File::open(path).and_then(|folder| folder.sync_all());
        return Ok(());
    }
    File::options().write(true).open(path)?.sync_all()
}
