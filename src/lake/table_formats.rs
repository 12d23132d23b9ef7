//! Recognises the folders of Delta, Iceberg and Hudi tables. They keep the files of deleted and
//! replaced rows, so only the table's log says which rows it has.

use std::collections::{BTreeSet, HashSet};

use futures::{StreamExt, TryStreamExt, future, stream};
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore};

use super::location::{Location, file_name, is_partition};
use crate::error::{Error, Result};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Format {
    Delta,
    Iceberg,
    Hudi,
}

impl Format {
    /// Where a table at `root` keeps its log.
    fn log(self, root: &Path) -> Path {
        root.clone().join(match self {
            Self::Delta => "_delta_log",
            Self::Iceberg => "metadata",
            Self::Hudi => ".hoodie",
        })
    }

    fn is_log_file(self, file: &ObjectMeta) -> bool {
        let name = file.location.filename().unwrap_or_default();
        self != Self::Iceberg || name.contains(".metadata.json")
    }

    async fn is_at(self, store: &dyn ObjectStore, root: &Path) -> bool {
        let log = store.list(Some(&self.log(root)));
        let mut log = log.try_filter(|file| future::ready(self.is_log_file(file)));
        // The right to read a folder need not extend to the one above it.
        matches!(log.next().await, Some(Ok(_)))
    }

    fn hint(self) -> &'static str {
        match self {
            Self::Delta => {
                "read the table's own folder, with CREATE EXTERNAL TABLE … STORED AS DELTA"
            }
            Self::Iceberg => {
                "dfchase cannot read Iceberg: export the table's current rows to plain Parquet \
                 first, with Spark, DuckDB or PyIceberg"
            }
            Self::Hudi => {
                "dfchase cannot read Hudi: export the table's current rows to plain Parquet \
                 first, with Spark"
            }
        }
    }
}

pub async fn is_delta_table(store: &dyn ObjectStore, location: &Location) -> bool {
    !location.is_glob() && Format::Delta.is_at(store, location.path()).await
}

/// Refuses a folder or glob that is such a table, or takes `files` from one. `subfolders` are
/// those that the listing came across, hidden ones too.
pub async fn refuse(
    store: &dyn ObjectStore,
    location: &Location,
    files: &[&ObjectMeta],
    subfolders: &HashSet<Path>,
    concurrency: usize,
) -> Result<()> {
    let base = location.path();
    let mut folders = BTreeSet::from_iter(files.iter().flat_map(|file| file.location.parent()));
    let mut candidates = BTreeSet::new();
    if files.is_empty() {
        folders.insert(base.clone());
        candidates.insert((base.clone(), Format::Iceberg));
    }
    candidates.extend(folders.iter().flat_map(possible_roots));
    // The listing rules out most candidates, which saves a request for each partition.
    candidates.retain(|(root, format)| {
        !root.prefix_matches(base) || subfolders.contains(&format.log(root))
    });
    let probe = async |(root, format): (Path, Format)| {
        (format.is_at(store, &root).await).then_some((root, format))
    };
    let probes: Vec<_> = candidates.into_iter().map(probe).collect();
    let mut found = (stream::iter(probes).buffered(concurrency)).filter_map(future::ready);
    match found.next().await {
        Some((root, format)) => Err(Error::new(format!(
            "cannot read {location} as plain files: {} is {} {format:?} table, whose files also \
             hold deleted and replaced rows",
            file_name(store, &root),
            if format == Format::Iceberg { "an" } else { "a" },
        ))
        .hint(format.hint())),
        None => Ok(()),
    }
}

/// Where a table would start that has data files in `folder`.
fn possible_roots(folder: &Path) -> Vec<(Path, Format)> {
    let upwards = || std::iter::successors(Some(folder.clone()), Path::parent);
    let name = |folder: &Path| folder.filename().unwrap_or_default().to_owned();
    let mut roots = Vec::new();
    for root in upwards() {
        roots.extend([Format::Delta, Format::Hudi].map(|format| (root.clone(), format)));
        // With column mapping, Delta puts files in folders with two random letters for a name.
        if !is_partition(&name(&root)) && name(&root).len() != 2 {
            break;
        }
    }
    let data = upwards().filter(|folder| name(folder) == "data");
    roots.extend(data.filter_map(|data| Some((data.parent()?, Format::Iceberg))));
    roots
}
