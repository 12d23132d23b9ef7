//! A folder of a scenario, on disk or in an object store, listed once.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::execution::SessionState;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};

use crate::error::{Error, Result};
use crate::lake::{self, Location};

/// Schemas and rules are read whole. The largest of ChaseBench is under a megabyte.
const MAX_DEFINITION_BYTES: u64 = 64 << 20;

pub struct Folder {
    /// As the user wrote it, without a final slash.
    pub name: String,
    pub store: Arc<dyn ObjectStore>,
    pub files: BTreeMap<String, ObjectMeta>,
    pub subfolders: Vec<String>,
    location: Location,
}

impl Folder {
    /// A folder that does not exist is empty.
    pub async fn open(state: &SessionState, name: &str) -> Result<Self> {
        let location = Location::folder(name)?;
        let mut folder = Self {
            name: name.trim_end_matches('/').to_owned(),
            store: lake::store(state.runtime_env(), location.url())?,
            files: BTreeMap::new(),
            subfolders: Vec::new(),
            location,
        };
        if folder.location.on_disk().is_some_and(|path| !path.is_dir()) {
            return Ok(folder);
        }
        let listing = folder
            .store
            .list_with_delimiter(Some(folder.location.path()));
        let listing = (listing.await)
            .map_err(|error| lake::storage_error(format!("cannot read '{name}'"), error))?;
        let visible = |path: &object_store::path::Path| {
            let name = path.filename().filter(|name| !name.starts_with('.'));
            name.map(str::to_owned)
        };
        let files = listing.objects.into_iter();
        folder.files = files
            .filter_map(|file| Some((visible(&file.location)?, file)))
            .collect();
        folder.subfolders = listing.common_prefixes.iter().filter_map(visible).collect();
        folder.subfolders.sort();
        Ok(folder)
    }

    /// Opens the folder after `DATA`, which must exist.
    pub async fn open_data(state: &SessionState, name: &str) -> Result<Self> {
        let folder = Self::open(state, name).await?;
        let on_disk = folder.location.on_disk().is_some_and(|path| path.is_dir());
        if !on_disk && folder.files.is_empty() && folder.subfolders.is_empty() {
            return Err(Error::new(format!("there is no folder '{name}'"))
                .hint("a relative path starts at the working directory, not at the scenario"));
        }
        Ok(folder)
    }

    /// The name of `child` in messages, and to [`Self::open`].
    pub fn path(&self, child: &str) -> String {
        format!("{}/{child}", self.name)
    }

    /// The location of `file` for a statement, which is the same from any working directory.
    pub fn absolute(&self, file: &str) -> String {
        match self.location.on_disk() {
            Some(folder) => folder.join(file).to_string_lossy().into_owned(),
            None => self.path(file),
        }
    }

    /// The file with this name or, failing that, the only one that differs just in letter case.
    pub fn find(&self, name: &str) -> Option<&str> {
        if let Some((exact, _)) = self.files.get_key_value(name) {
            return Some(exact);
        }
        let mut alike = self
            .files
            .keys()
            .filter(|file| file.eq_ignore_ascii_case(name));
        alike
            .next()
            .filter(|_| alike.next().is_none())
            .map(String::as_str)
    }

    pub async fn read(&self, file: &str) -> Result<Bytes> {
        let path = self.path(file);
        let meta = self.files.get(file);
        let meta = meta.ok_or_else(|| Error::new(format!("there is no file '{path}'")))?;
        if meta.size > MAX_DEFINITION_BYTES {
            let limit = MAX_DEFINITION_BYTES >> 20;
            return Err(Error::new(format!(
                "'{path}' is larger than the limit of {limit} MiB"
            )));
        }
        let bytes = async { self.store.get(&meta.location).await?.bytes().await };
        (bytes.await).map_err(|error| lake::storage_error(format!("cannot read '{path}'"), error))
    }
}
