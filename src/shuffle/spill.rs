//! Temporary files of encoded rows, which are appended to and read back a page at a time.

use std::error::Error as _;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use datafusion::error::DataFusionError;
use datafusion::execution::disk_manager::DiskManager;
use datafusion::execution::spill_file::{SpillFile, SpillWriter};
use datafusion::physical_plan::metrics::SpillMetrics;
use parking_lot::Mutex;

use crate::error::{Error, Result};

const NO_ROOM: &str =
    "free some disk space, set TMPDIR to a folder on a larger disk, or raise the memory limit";

pub struct PageWriter {
    writer: Box<dyn SpillWriter>,
    /// Removes the file when the writer is dropped. Its pages stay readable, as they hold it open.
    _handle: Arc<dyn SpillFile>,
    file: Arc<PageFile>,
    written: u64,
    /// Pages that have not reached the file yet, and the one being made.
    pub buffer: Vec<u8>,
    page_start: usize,
}

struct PageFile {
    reader: Mutex<File>,
    path: PathBuf,
}

pub struct Page {
    file: Arc<PageFile>,
    start: u64,
    len: usize,
}

/// Spill files for several threads to write to.
pub struct Pages {
    disk: Arc<DiskManager>,
    idle: Mutex<Vec<PageWriter>>,
    pub metrics: SpillMetrics,
}

impl Pages {
    pub fn new(disk: Arc<DiskManager>, metrics: SpillMetrics) -> Self {
        let idle = Mutex::default();
        Self {
            disk,
            idle,
            metrics,
        }
    }

    /// Lends `write` a file. The pages that it makes can be read afterwards.
    pub fn write<T>(&self, write: impl FnOnce(&mut PageWriter) -> Result<T>) -> Result<T> {
        let idle = self.idle.lock().pop();
        let mut writer = idle.map_or_else(|| PageWriter::create(&self.disk), Ok)?;
        let (before, made) = (writer.written, write(&mut writer)?);
        writer.flush()?;
        self.metrics
            .spilled_bytes
            .add((writer.written - before) as usize);
        self.metrics.spill_file_count.add(1);
        self.idle.lock().push(writer);
        Ok(made)
    }
}

impl PageWriter {
    pub fn create(disk: &Arc<DiskManager>) -> Result<Self> {
        let handle = disk.create_tmp_file("buffering the rows of a chase")?;
        let path = handle
            .path()
            .ok_or_else(|| Error::new("a chase can only spill to local files"))?
            .to_owned();
        let reader = Mutex::new(File::open(&path).map_err(|error| failed(&path, &error))?);
        let writer = handle.open_writer()?;
        Ok(Self {
            writer,
            _handle: handle,
            file: Arc::new(PageFile { reader, path }),
            written: 0,
            buffer: Vec::new(),
            page_start: 0,
        })
    }

    /// Makes a page of what was added to `buffer` since the last. It can be read after a flush.
    pub fn end_page(&mut self) -> Result<Page> {
        let start = std::mem::replace(&mut self.page_start, self.buffer.len());
        let page = Page {
            file: Arc::clone(&self.file),
            start: self.written + start as u64,
            len: self.buffer.len() - start,
        };
        if self.buffer.len() >= 256 << 10 {
            self.flush()?;
        }
        Ok(page)
    }

    pub fn flush(&mut self) -> Result<()> {
        let written = self
            .writer
            .write_all(&self.buffer)
            .and_then(|()| self.writer.flush());
        written.map_err(|error| failed(&self.file.path, &error))?;
        self.written += self.buffer.len() as u64;
        self.buffer.clear();
        self.page_start = 0;
        Ok(())
    }
}

impl Page {
    pub fn read(&self, buffer: &mut Vec<u8>) -> Result<()> {
        buffer.resize(self.len, 0);
        let mut reader = self.file.reader.lock();
        let read = reader
            .seek(SeekFrom::Start(self.start))
            .and_then(|_| reader.read_exact(buffer));
        read.map_err(|error| failed(&self.file.path, &error))
    }
}

fn failed(path: &Path, error: &io::Error) -> Error {
    Error::new(format!("cannot spill to {}: {error}", path.display())).hint(NO_ROOM)
}

/// The error of a plan that writes no files but DataFusion's own spill files, which it does not name.
pub fn explain_full_disk(error: DataFusionError) -> Error {
    let causes = std::iter::successors(error.source(), |&cause| cause.source());
    let full = causes
        .filter_map(|cause| cause.downcast_ref::<io::Error>())
        .find(|cause| {
            matches!(
                cause.kind(),
                io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded
            )
        });
    match full {
        Some(cause) => Error::new(format!("cannot spill a sort or join: {cause}")).hint(NO_ROOM),
        None => error.into(),
    }
}

#[cfg(test)]
mod tests {
    use arrow::error::ArrowError;

    use super::*;

    #[test]
    fn a_full_disk_is_found_under_its_wrappers() {
        let message = |kind: io::ErrorKind| {
            let written = io::Error::other(DataFusionError::IoError(kind.into()));
            let error = DataFusionError::from(ArrowError::from(written));
            explain_full_disk(DataFusionError::Shared(Arc::new(error))).to_string()
        };
        assert!(message(io::ErrorKind::StorageFull).contains("TMPDIR"));
        assert!(!message(io::ErrorKind::NotFound).contains("spill"));
    }
}
