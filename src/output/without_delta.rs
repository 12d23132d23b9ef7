//! Takes the place of `delta` in a build without that feature, which writes only Parquet results.

use super::folder::{Folder, Move};
use super::layout::RunId;
use super::manifest::{FileEntry, Manifest, TableEntry};
use crate::error::Result;
use crate::lake::delta::unavailable;

pub fn check_available() -> Result<()> {
    Err(unavailable())
}

pub async fn rewritten_files(
    _: &Folder,
    _: &TableEntry,
    _: &RunId,
) -> Result<Option<Vec<FileEntry>>> {
    Err(unavailable())
}

/// Those of a Parquet result: none.
#[derive(Default)]
pub struct Commits {}

impl Commits {
    pub async fn plan(
        _: &Folder,
        _: &mut Manifest,
        _: Option<&Manifest>,
        _: &[Move],
    ) -> Result<Self> {
        Err(unavailable())
    }

    pub fn names(&self) -> impl Iterator<Item = String> {
        std::iter::empty()
    }

    pub fn attempted(&self) -> impl Iterator<Item = String> {
        std::iter::empty()
    }

    pub async fn write(&mut self, _: &Folder, _: &RunId) -> Result<()> {
        Ok(())
    }

    pub async fn undo(&self, _: &Folder, _: &RunId) -> Option<String> {
        None
    }

    pub async fn checkpoint(&self, _: &Folder) -> Option<String> {
        None
    }
}
