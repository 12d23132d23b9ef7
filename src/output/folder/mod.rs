//! A result's location, and the calls to its store. Names are relative to the location.

mod delete;
#[cfg(feature = "delta")]
mod logs;

use std::collections::{BTreeSet, HashSet};
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::execution::runtime_env::RuntimeEnv;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use object_store::Error::{AlreadyExists, NotFound, NotImplemented, Precondition};
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, UpdateVersion};

use super::disk;
use super::layout::{MANIFEST, RunId, STAGING};
use super::manifest::Manifest;
use crate::error::{Error, Result};
use crate::lake::{self, Location};

const MOVES_IN_FLIGHT: usize = 16;
/// How often a file is copied that is not there afterwards.
const COPIES: usize = 3;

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

/// A staged file and its final name.
pub struct Move {
    pub from: String,
    pub to: String,
    pub bytes: u64,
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

    pub fn is_local(&self) -> bool {
        self.disk.is_some()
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

    /// The run whose result the manifest names now.
    pub async fn current_run(&self) -> Result<Option<RunId>> {
        Ok(self.published().await?.map(|now| now.manifest.run))
    }

    /// The names of all files under `folder`; `""` is the location itself.
    pub fn list(&self, folder: &str) -> Result<BoxStream<'_, Result<String>>> {
        Ok(self.files(folder)?.map_ok(|(name, _)| name).boxed())
    }

    pub async fn names_under(&self, folder: &str) -> Result<HashSet<String>> {
        self.list(folder)?.try_collect().await
    }

    /// Like [`Self::list`], with what the store knows of each file.
    pub fn files(&self, folder: &str) -> Result<BoxStream<'_, Result<(String, ObjectMeta)>>> {
        let files = self.store.list(Some(&self.path(folder)?)).map_ok(|file| {
            let below = self.location.base().strip_prefix(&file.location);
            let name = Vec::from_iter(below.into_iter().flatten()).join("/");
            (name, file)
        });
        // Consoles mark a new folder with an object of the folder's own name.
        let files = files.try_filter(|(name, _)| std::future::ready(!name.is_empty()));
        Ok(files.map_err(|error| self.cannot("list", error)).boxed())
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
    pub async fn write(&self, name: &str, bytes: Bytes) -> Result<()> {
        let written = self.store.put(&self.path(name)?, bytes.into()).await;
        written.map_err(|error| self.cannot("write to", error))?;
        self.sync([name]).await
    }

    /// Gives each file its second name. A remote store copies it and keeps the first.
    pub async fn place(&self, moves: &[Move]) -> Result<()> {
        // A move that is still under way after a failure could land after the clean-up.
        for batch in moves.chunks(MOVES_IN_FLIGHT) {
            let batch: Vec<_> = batch.iter().map(|file| self.place_one(file)).collect();
            let outcomes = futures::future::join_all(batch).await;
            outcomes.into_iter().collect::<Result<()>>()?;
        }
        let names: Vec<_> = moves.iter().map(|file| file.to.as_str()).collect();
        self.sync(names).await
    }

    /// Like [`Self::place`], but every store keeps the first names.
    pub async fn duplicate(&self, copies: &[Move]) -> Result<()> {
        if !self.is_local() {
            return self.place(copies).await;
        }
        for file in copies {
            let (from, to) = (self.path(&file.from)?, self.path(&file.to)?);
            let copied = self.store.copy(&from, &to).await;
            copied.map_err(|error| self.cannot("write to", error))?;
        }
        let names: Vec<_> = copies.iter().map(|file| file.to.as_str()).collect();
        self.sync(names).await
    }

    async fn place_one(&self, file: &Move) -> Result<()> {
        let (from, to) = (self.path(&file.from)?, self.path(&file.to)?);
        let failed = |error| self.cannot("write to", error);
        if self.is_local() {
            return self.store.rename(&from, &to).await.map_err(failed);
        }
        // S3 answers a copy before it has made it, and that answer may break off without an error.
        for tries_left in (0..COPIES).rev() {
            self.store.copy(&from, &to).await.map_err(failed)?;
            match self.store.head(&to).await {
                Ok(copy) if copy.size == file.bytes => return Ok(()),
                Ok(_) | Err(NotFound { .. }) => {}
                Err(_) if tries_left > 0 => {}
                Err(error) => return Err(self.cannot("read", error)),
            }
        }
        Err(Error::new(format!(
            "cannot write to {}: the store reports that it copied '{}', but has no such file of {} bytes",
            self.location, file.to, file.bytes
        ))
        .hint("nothing was published; check the store and any proxy before it, and run again"))
    }

    /// Whether [`Self::replace_manifest`] would fail once `old` is replaced. Some stores ignore a
    /// condition without a word, so this writes an existing file again, under the manifest's.
    pub async fn heeds_conditions(
        &self,
        name: &str,
        contents: Bytes,
        old: Option<&Published>,
    ) -> Result<bool> {
        let mode = condition(old);
        if self.is_local() || mode == PutMode::Overwrite {
            return Ok(false);
        }
        match (self
            .store
            .put_opts(&self.path(name)?, contents.into(), mode.into()))
        .await
        {
            Err(AlreadyExists { .. } | Precondition { .. }) => Ok(true),
            Ok(_) | Err(NotImplemented { .. }) => Ok(false),
            Err(error) => Err(self.cannot("write to", error)),
        }
    }

    /// Replaces the manifest in one step. A store that can, does so only if it is still `old`.
    pub async fn replace_manifest(&self, new: &Manifest, old: Option<&Published>) -> Result<()> {
        let text = serde_json::to_string_pretty(new).map_err(|e| Error::new(e.to_string()))?;
        let contents = Bytes::from(text + "\n");
        if self.is_local() {
            let draft = Move {
                from: format!("{}/{MANIFEST}", new.run.staging()),
                to: MANIFEST.to_owned(),
                bytes: contents.len() as u64,
            };
            self.write(&draft.from, contents).await?;
            return self.place(&[draft]).await;
        }
        let (path, options) = (self.path(MANIFEST)?, condition(old).into());
        match (self.store.put_opts(&path, contents.clone().into(), options)).await {
            Err(NotImplemented { .. }) => self.store.put(&path, contents.into()).await,
            outcome => outcome,
        }
        .map(drop)
        .map_err(|error| self.cannot("write to", error))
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

/// What the write of a manifest demands of the one that is there.
fn condition(old: Option<&Published>) -> PutMode {
    match old {
        None => PutMode::Create,
        Some(old) if old.version.e_tag.is_none() => PutMode::Overwrite,
        Some(old) => PutMode::Update(old.version.clone()),
    }
}

fn lineage(name: &str) -> impl Iterator<Item = &str> {
    std::iter::successors(Some(name), |name| parent(name))
}

fn parent(name: &str) -> Option<&str> {
    name.rsplit_once('/').map(|(folder, _)| folder)
}
