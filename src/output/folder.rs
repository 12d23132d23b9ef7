//! A result's location, and the calls to its store. Names are relative to the location.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::execution::runtime_env::RuntimeEnv;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::Error::{NotFound, NotImplemented};
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, PutMode, UpdateVersion};

use super::disk;
use super::layout::{MANIFEST, RunId, STAGING};
use super::manifest::Manifest;
use crate::error::{Error, Result};
use crate::lake::{self, Location};

const MOVES_IN_FLIGHT: usize = 16;

pub struct Folder {
    pub location: Location,
    store: Arc<dyn ObjectStore>,
    disk: Option<PathBuf>,
}

/// A manifest, and what a conditional write needs in order to replace just that one.
pub struct Published {
    pub manifest: Manifest,
    version: UpdateVersion,
}

impl Folder {
    pub fn open(runtime: &RuntimeEnv, location: &str) -> Result<Self> {
        let location = Location::folder(location)?;
        Ok(Self {
            store: lake::store(runtime, location.url())?,
            disk: location.on_disk(),
            location,
        })
    }

    pub fn path(&self, name: &str) -> Result<Path> {
        Path::parse(format!("{}/{name}", self.location.path()))
            .map_err(|error| Error::new(format!("invalid name in {}: {error}", self.location)))
    }

    pub fn on_disk(&self, name: &str) -> Option<PathBuf> {
        self.disk.as_ref().map(|folder| folder.join(name))
    }

    pub async fn read(&self, name: &str) -> Result<Option<(Bytes, UpdateVersion)>> {
        let path = self.path(name)?;
        let read = async {
            let file = self.store.get(&path).await?;
            let (e_tag, version) = (file.meta.e_tag.clone(), file.meta.version.clone());
            Ok((file.bytes().await?, UpdateVersion { e_tag, version }))
        };
        match read.await {
            Ok(found) => Ok(Some(found)),
            Err(NotFound { .. }) => Ok(None),
            Err(error) => Err(self.cannot("read", error)),
        }
    }

    pub async fn published(&self) -> Result<Option<Published>> {
        let Some((bytes, version)) = self.read(MANIFEST).await? else {
            return Ok(None);
        };
        let manifest = Manifest::parse(&bytes, &self.location)?;
        Ok(Some(Published { manifest, version }))
    }

    /// The names of all files under `folder`; `""` is the location itself.
    pub fn list(&self, folder: &str) -> Result<BoxStream<'_, Result<String>>> {
        let files = self.store.list(Some(&self.path(folder)?));
        let names = files.map_ok(|file| {
            let below = self.location.base().strip_prefix(&file.location);
            Vec::from_iter(below.into_iter().flatten()).join("/")
        });
        // Consoles mark a new folder with an object of the folder's own name.
        let names = names.try_filter(|name| std::future::ready(!name.is_empty()));
        Ok(names.map_err(|error| self.cannot("list", error)).boxed())
    }

    /// The runs that have a staging folder.
    pub async fn unfinished_runs(&self) -> Result<Vec<RunId>> {
        let staging = self.path(STAGING)?;
        let level = self.store.list_with_delimiter(Some(&staging)).await;
        let folders = level.map_err(|e| self.cannot("list", e))?.common_prefixes;
        let runs = folders.iter().flat_map(|f| RunId::parse(f.filename()?));
        Ok(runs.collect())
    }

    /// Writes a file that survives a power cut.
    pub async fn write(&self, name: &str, bytes: Vec<u8>) -> Result<()> {
        let written = self.store.put(&self.path(name)?, bytes.into()).await;
        written.map_err(|error| self.cannot("write to", error))?;
        self.sync([name]).await
    }

    /// Gives each file its second name. A remote store copies it and keeps the first.
    pub async fn place(&self, moves: &[(String, String)]) -> Result<()> {
        let place = async |from: &str, to: &str| {
            let (from, to) = (self.path(from)?, self.path(to)?);
            match self.disk {
                Some(_) => self.store.rename(&from, &to).await,
                None => self.store.copy(&from, &to).await,
            }
            .map_err(|error| self.cannot("write to", error))
        };
        // A move that is still under way after a failure could land after the clean-up.
        for batch in moves.chunks(MOVES_IN_FLIGHT) {
            let batch: Vec<_> = batch.iter().map(|(from, to)| place(from, to)).collect();
            let outcomes = futures::future::join_all(batch).await;
            outcomes.into_iter().collect::<Result<()>>()?;
        }
        let names: Vec<_> = moves.iter().map(|(_, to)| to.as_str()).collect();
        self.sync(names).await
    }

    /// Replaces the manifest in one step. A store that can, does so only if it is still `old`.
    pub async fn replace_manifest(&self, new: &Manifest, old: Option<&Published>) -> Result<()> {
        let mut bytes = serde_json::to_vec_pretty(new).map_err(|e| Error::new(e.to_string()))?;
        bytes.push(b'\n');
        if self.disk.is_some() {
            let draft = format!("{}/{MANIFEST}", new.run.staging());
            self.write(&draft, bytes).await?;
            return self.place(&[(draft, MANIFEST.to_owned())]).await;
        }
        let mode = match old {
            None => PutMode::Create,
            Some(old) if old.version.e_tag.is_none() => PutMode::Overwrite,
            Some(old) => PutMode::Update(old.version.clone()),
        };
        let (path, bytes) = (self.path(MANIFEST)?, Bytes::from(bytes));
        match (self
            .store
            .put_opts(&path, bytes.clone().into(), mode.into()))
        .await
        {
            Err(NotImplemented { .. }) => self.store.put(&path, bytes.into()).await,
            outcome => outcome,
        }
        .map(drop)
        .map_err(|error| self.cannot("write to", error))
    }

    /// Deletes those of the files that exist, and the folders that this leaves empty.
    pub async fn delete(&self, names: &[String]) -> Result<()> {
        let paths = names.iter().map(|name| self.path(name).map(Ok));
        let paths = stream::iter(paths.collect::<Result<Vec<_>>>()?);
        let outcomes: Vec<_> = self.store.delete_stream(paths.boxed()).collect().await;
        let mut remaining = outcomes
            .into_iter()
            .zip(names)
            .filter_map(|(outcome, name)| {
                let never_there = || self.on_disk(name).is_some_and(|path| !path.exists());
                (outcome.err()).filter(|error| !matches!(error, NotFound { .. }) && !never_there())
            });
        if let Some(error) = remaining.next() {
            return Err(self.cannot("delete from", error));
        }
        let folders: BTreeSet<_> = names.iter().flat_map(|name| parent(name)).collect();
        for folder in folders.into_iter().flat_map(|name| self.on_disk(name)) {
            let _ = std::fs::remove_dir(folder);
        }
        Ok(())
    }

    /// Deletes a run's staging folder.
    pub async fn unstage(&self, run: &RunId) -> Result<()> {
        if self.disk.is_some() {
            return self.unstage_local(run);
        }
        let names: Vec<_> = self.list(&run.staging())?.try_collect().await?;
        self.delete(&names).await
    }

    /// Like [`Self::unstage`], without waiting; does nothing in a remote location.
    pub fn unstage_local(&self, run: &RunId) -> Result<()> {
        let Some(root) = &self.disk else {
            return Ok(());
        };
        let folder = root.join(run.staging());
        // A writer that has not stopped yet may add a file meanwhile.
        let remove = || std::fs::remove_dir_all(&folder);
        match remove().or_else(|_| remove()) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(self.disk_error(error)),
            _ => {
                let _ = std::fs::remove_dir(root.join(STAGING));
                Ok(())
            }
        }
    }

    /// Syncs local files, and the folders from theirs up to the location.
    async fn sync(&self, names: impl IntoIterator<Item = &str>) -> Result<()> {
        let names: BTreeSet<_> = names.into_iter().flat_map(lineage).chain([""]).collect();
        let paths = Vec::from_iter(names.into_iter().flat_map(|name| self.on_disk(name)));
        disk::sync(paths).await.map_err(|e| self.disk_error(e))
    }

    pub fn disk_error(&self, error: std::io::Error) -> Error {
        Error::new(format!("cannot write to {}: {error}", self.location))
    }

    fn cannot(&self, verb: &str, error: object_store::Error) -> Error {
        lake::storage_error(format!("cannot {verb} {}", self.location), error)
    }
}

fn lineage(name: &str) -> impl Iterator<Item = &str> {
    std::iter::successors(Some(name), |name| parent(name))
}

fn parent(name: &str) -> Option<&str> {
    name.rsplit_once('/').map(|(folder, _)| folder)
}
