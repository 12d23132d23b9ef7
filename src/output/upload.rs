//! One staged file, streamed to its store.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::execution::runtime_env::RuntimeEnv;
use object_store::path::Path;
use object_store::{MultipartUpload, ObjectStore, ObjectStoreExt, PutPayload};
use tokio::task::{JoinHandle, JoinSet};
use url::Url;

use super::background::Busy;
use crate::error::{Error, Result};
use crate::lake;

/// Syncing this often leaves little to wait for when the run ends.
const SYNC_BYTES: usize = 8 << 20;
/// Some stores want every part but the last to be of one size, and S3 at least 5 MiB.
const PART_BYTES: usize = 8 << 20;
const PARTS_IN_FLIGHT: usize = 3;

/// Dropping an unfinished upload aborts it.
pub struct Upload {
    url: String,
    target: Target,
}

enum Target {
    Local(LocalFile),
    Remote(RemoteFile),
}

impl Upload {
    pub fn new(runtime: &RuntimeEnv, staging: &Url, name: &str) -> Result<Self> {
        let url = format!("{staging}{name}");
        let failed =
            |error: &dyn std::fmt::Display| Error::new(format!("cannot create {url}: {error}"));
        let target = match lake::disk_path(staging) {
            Some(folder) => {
                Target::Local(LocalFile::create(folder.join(name)).map_err(|e| failed(&e))?)
            }
            None => {
                let folder = Path::from_url_path(staging.path()).map_err(|e| failed(&e))?;
                Target::Remote(RemoteFile {
                    store: lake::store(runtime, staging)?,
                    path: Path::parse(format!("{folder}/{name}")).map_err(|e| failed(&e))?,
                    pending: Vec::new(),
                    pending_bytes: 0,
                    sent_bytes: 0,
                    multipart: None,
                    parts: JoinSet::new(),
                    busy: Some(Busy::new(&url)),
                })
            }
        };
        Ok(Self { url, target })
    }

    pub async fn write(&mut self, bytes: Bytes) -> Result<()> {
        match &mut self.target {
            Target::Local(file) => file.write(&bytes).await.map_err(disk_error),
            Target::Remote(file) => file.write(bytes).await,
        }
        .map_err(|error| self.failed(error))
    }

    /// The bytes held in memory until the store has taken them.
    pub fn buffered(&self) -> usize {
        match &self.target {
            Target::Local(file) => file.writer.capacity(),
            Target::Remote(file) => file.pending_bytes + file.parts.len() * PART_BYTES,
        }
    }

    pub async fn finish(mut self) -> Result<()> {
        match &mut self.target {
            Target::Local(file) => file.finish().await.map_err(disk_error),
            Target::Remote(file) => file.finish().await,
        }
        .map_err(|error| self.failed(error))
    }

    fn failed(&self, error: object_store::Error) -> Error {
        lake::storage_error(format!("cannot write {}", self.url), error)
    }
}

fn disk_error(error: io::Error) -> object_store::Error {
    object_store::Error::Generic {
        store: "disk",
        source: error.into(),
    }
}

/// Written in place: a copy into the page cache is cheaper than handing it to another thread.
struct LocalFile {
    writer: BufWriter<File>,
    unsynced: usize,
    sync: Option<JoinHandle<io::Result<()>>>,
    /// The path, until the file is finished.
    unfinished: Option<PathBuf>,
}

impl LocalFile {
    fn create(path: PathBuf) -> io::Result<Self> {
        Ok(Self {
            writer: BufWriter::with_capacity(32 << 10, File::create_new(&path)?),
            unsynced: 0,
            sync: None,
            unfinished: Some(path),
        })
    }

    async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.writer.write_all(bytes)?;
        self.unsynced += bytes.len();
        if self.unsynced >= SYNC_BYTES && self.sync.as_ref().is_none_or(JoinHandle::is_finished) {
            self.join_sync().await?;
            let file = self.writer.get_ref().try_clone()?;
            self.sync = Some(tokio::task::spawn_blocking(move || file.sync_data()));
            self.unsynced = 0;
        }
        Ok(())
    }

    /// The tail is synced at commit, together with every other file's.
    async fn finish(&mut self) -> io::Result<()> {
        self.writer.flush()?;
        // The system reports a failed write-back only once.
        self.join_sync().await?;
        self.unfinished = None;
        Ok(())
    }

    async fn join_sync(&mut self) -> io::Result<()> {
        match self.sync.take() {
            Some(sync) => sync.await?,
            None => Ok(()),
        }
    }
}

impl Drop for LocalFile {
    fn drop(&mut self) {
        let _ = self.unfinished.as_ref().map(std::fs::remove_file);
    }
}

/// One request if the file is small, and otherwise parts that are sent while more is written.
struct RemoteFile {
    store: Arc<dyn ObjectStore>,
    path: Path,
    pending: Vec<Bytes>,
    pending_bytes: usize,
    sent_bytes: u64,
    multipart: Option<Box<dyn MultipartUpload>>,
    parts: JoinSet<object_store::Result<()>>,
    busy: Option<Busy>,
}

impl RemoteFile {
    async fn write(&mut self, mut bytes: Bytes) -> object_store::Result<()> {
        while !bytes.is_empty() {
            let piece = bytes.split_to(bytes.len().min(PART_BYTES - self.pending_bytes));
            self.pending_bytes += piece.len();
            self.pending.push(piece);
            if self.pending_bytes == PART_BYTES {
                self.send_part().await?;
            }
        }
        Ok(())
    }

    async fn finish(&mut self) -> object_store::Result<()> {
        if self.multipart.is_none() {
            let payload = self.take_pending();
            return self.store.put(&self.path, payload).await.map(drop);
        }
        if self.pending_bytes > 0 {
            self.send_part().await?;
        }
        self.wait_for_parts(0).await?;
        if let Some(multipart) = &mut self.multipart
            && let Err(error) = multipart.complete().await
        {
            // If the first answer was lost, the second is that there is no such upload. No other
            // writer has this name, so a file of the right size is ours.
            let file = self.store.head(&self.path).await;
            if !file.is_ok_and(|file| file.size == self.sent_bytes) {
                return Err(error);
            }
        }
        self.multipart = None;
        Ok(())
    }

    async fn send_part(&mut self) -> object_store::Result<()> {
        self.wait_for_parts(PARTS_IN_FLIGHT - 1).await?;
        let payload = self.take_pending();
        let multipart = match &mut self.multipart {
            Some(multipart) => multipart,
            none => none.insert(self.store.put_multipart(&self.path).await?),
        };
        self.parts.spawn(multipart.put_part(payload));
        Ok(())
    }

    async fn wait_for_parts(&mut self, leaving: usize) -> object_store::Result<()> {
        while self.parts.len() > leaving
            && let Some(sent) = self.parts.join_next().await
        {
            sent??;
        }
        Ok(())
    }

    fn take_pending(&mut self) -> PutPayload {
        self.sent_bytes += std::mem::take(&mut self.pending_bytes) as u64;
        self.pending.drain(..).collect()
    }
}

impl Drop for RemoteFile {
    fn drop(&mut self) {
        if let (Some(mut multipart), Some(busy)) = (self.multipart.take(), self.busy.take()) {
            let mut parts = std::mem::take(&mut self.parts);
            busy.until(async move {
                parts.shutdown().await;
                let _ = multipart.abort().await;
            });
        }
    }
}
