//! Finds the data files at a location, afresh each time.

use std::collections::HashSet;
use std::path::PathBuf;

use datafusion::catalog::Session;
use futures::TryStreamExt;
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};

use super::location::{Location, format_of, is_partition};
use super::table_formats;
use crate::error::{Error, Result};

/// The data files at `location`, in the order of their paths. `format` is the usual extension of
/// their names.
pub async fn list(
    state: &dyn Session,
    location: &Location,
    format: &str,
) -> Result<Vec<ObjectMeta>> {
    let store = super::store(state.runtime_env(), location.url())?;
    let failed = |error| super::storage_error(format!("cannot read {location}"), error);
    refuse_pipe(location.on_disk())?;
    let is_folder = location.base().is_collection();
    let options = &state.config_options().execution;
    let filter = Filter {
        location,
        subfolders: !options.listing_table_ignore_subdirectory,
    };
    let mut subfolders = HashSet::new();
    let listed = match location.on_disk() {
        Some(path) if path.is_dir() => walk(&store, &filter, &mut subfolders).await,
        Some(_) if is_folder => return Err(missing(location)),
        Some(_) => Ok((Vec::new(), false)),
        // Listed even if it may be a file: some servers fail when asked for a folder as one.
        None => {
            let files = store.list(Some(location.path())).try_collect().await;
            files.map(|files| (files, false))
        }
    };
    let holds_files = matches!(&listed, Ok((files, more)) if *more || !files.is_empty());
    if !is_folder && !holds_files {
        return match store.head(location.path()).await {
            Ok(file) if file.size == 0 && format == "parquet" => Err(Error::new(format!(
                "cannot read {location}: the file is empty"
            ))),
            Ok(file) => Ok(Vec::from_iter((file.size > 0).then_some(file))),
            Err(object_store::Error::NotFound { .. }) => {
                Err(listed.map_or_else(failed, |_| missing(location)))
            }
            Err(error) => Err(failed(error)),
        };
    }
    let (mut files, mut passed_over) = listed.map_err(failed)?;
    let is_taken = |file: &&ObjectMeta| {
        let segments = filter.segments(&file.location);
        filter.is_visible(&segments) && filter.takes(&segments)
    };
    let taken: Vec<_> = files.iter().filter(is_taken).collect();
    for file in taken.iter().filter(|file| file.size == 0) {
        let below = filter.segments(&file.location).join("/");
        refuse_pipe(location.on_disk().map(|folder| folder.join(below)))?;
    }
    if matches!(format, "parquet" | "") {
        subfolders.extend(files.iter().flat_map(|file| file.location.parent()));
        let concurrency = super::concurrency(state);
        table_formats::refuse(&store, location, &taken, &subfolders, concurrency).await?;
    }
    let mut matched = false;
    files.retain(|file| {
        let segments = filter.segments(&file.location);
        let visible = filter.is_visible(&segments);
        let wanted = visible && filter.takes(&segments);
        matched |= wanted;
        passed_over |= visible && !wanted && file.size > 0;
        wanted && file.size > 0
    });
    if !matched && location.is_glob() {
        return Err(Error::new(format!("no file matches {location}")));
    }
    if files.is_empty() && passed_over && !location.is_glob() {
        let ending = if format.is_empty() { "parquet" } else { format };
        return Err(
            Error::new(format!("{location} holds subfolders, but no data files"))
                .hint(format!("to read its subfolders, add /**/*.{ending} to it")),
        );
    }
    if !location.selects_names() {
        drop_other_formats(&mut files, format);
    }
    files.sort_unstable_by(|a, b| a.location.cmp(&b.location));
    Ok(files)
}

/// A pipe has no size, so it would pass for an empty file, and it cannot be read twice.
fn refuse_pipe(path: Option<PathBuf>) -> Result<()> {
    let is_special = |path: &PathBuf| {
        path.exists() && !path.is_file() && !path.is_dir() && path.as_os_str() != "/dev/null"
    };
    path.filter(is_special).map_or(Ok(()), |path| {
        let what = format!(
            "'{}' is a pipe or a device, not a regular file",
            path.display()
        );
        Err(Error::new(what).hint("save its contents to a file first, which may be compressed"))
    })
}

fn missing(location: &Location) -> Error {
    Error::new(format!("there is no file or folder at {location}"))
}

struct Filter<'a> {
    location: &'a Location,
    subfolders: bool,
}

impl Filter<'_> {
    fn segments<'p>(&'p self, path: &'p Path) -> Vec<&'p str> {
        let below = self.location.base().strip_prefix(path);
        below.into_iter().flatten().collect()
    }

    /// Hadoop's rule: `_SUCCESS`, `_temporary/` and `.part-0.crc` are not data.
    fn is_visible(&self, segments: &[&str]) -> bool {
        !segments.is_empty()
            && segments.iter().all(|name| {
                let hidden = name.starts_with('.') || name.starts_with('_') && !is_partition(name);
                !hidden || self.location.asks_for(name)
            })
    }

    fn takes(&self, file: &[&str]) -> bool {
        if self.location.is_glob() {
            self.location.matches(file)
        } else {
            self.enters(&file[..file.len() - 1])
        }
    }

    fn enters(&self, folder: &[&str]) -> bool {
        if self.location.is_glob() {
            self.location.reaches(folder)
        } else {
            self.subfolders || folder.iter().all(|name| is_partition(name))
        }
    }
}

/// Lists a local tree level by level, since `*.csv` must not crawl everything below it. Also
/// tells whether a visible folder was left out, and adds every folder that it meets to `seen`.
async fn walk(
    store: &dyn ObjectStore,
    filter: &Filter<'_>,
    seen: &mut HashSet<Path>,
) -> object_store::Result<(Vec<ObjectMeta>, bool)> {
    let (mut files, mut passed_over) = (Vec::new(), false);
    let mut folders = vec![filter.location.path().clone()];
    while let Some(folder) = folders.pop() {
        let level = store.list_with_delimiter(Some(&folder)).await?;
        files.extend(level.objects);
        seen.extend(level.common_prefixes.iter().cloned());
        folders.extend(level.common_prefixes.into_iter().filter(|folder| {
            let segments = filter.segments(folder);
            let (visible, enter) = (filter.is_visible(&segments), filter.enters(&segments));
            passed_over |= visible && !enter;
            visible && enter
        }));
    }
    Ok((files, passed_over))
}

/// Beside files that are named for the format, a `notes.md` or a `README` is not data. Hive's
/// `000000_0` is.
fn drop_other_formats(files: &mut Vec<ObjectMeta>, format: &str) {
    let named_for_format = |file: &ObjectMeta| format_of(file.location.as_ref()) == Some(format);
    let bare = |file: &ObjectMeta| {
        let name = file.location.filename().unwrap_or_default();
        !name.contains('.') && !name.chars().all(|c| c.is_ascii_uppercase())
    };
    if files.iter().any(named_for_format) {
        files.retain(|file| named_for_format(file) || bare(file));
    }
}
