//! Whether a folder that is about to be written overlaps what a query reads.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::listing::ListingTable;
use datafusion::logical_expr::LogicalPlan;

use super::listing_tables::CoveredListingTable;
use super::location::Location;
use super::plans::tables_read;
use super::table::FileTable;
use crate::error::{Error, Result};

/// Refuses a `target` folder that holds, or lies within, any source of `plans`.
pub async fn refuse_overlap(
    state: &dyn Session,
    target: &Location,
    plans: &[&LogicalPlan],
) -> Result<()> {
    let mut sources = Vec::new();
    for (name, table) in tables_read(plans)? {
        let named = |location| (name.clone(), location);
        sources.extend(locations(&table).into_iter().map(named));
    }
    sources.sort_by(|a, b| a.0.cmp(&b.0));
    sources.dedup();
    let place = real_path(target);
    let exists = target.on_disk().is_some_and(|folder| folder.exists());
    for (name, source) in sources {
        if overlaps(&source, &place) || (exists && links_into(state, &source, &place).await) {
            return Err(Error::new(format!(
                "the location {target} overlaps the source {name}, which is at {source}"
            ))
            .hint("write the result to a folder that no mapping reads"));
        }
    }
    Ok(())
}

fn locations(table: &Arc<dyn TableProvider>) -> Vec<Location> {
    let covered = table.downcast_ref::<CoveredListingTable>();
    if let Some(table) = table.downcast_ref::<FileTable>() {
        table.files.locations().to_vec()
    } else if let Some(table) = covered
        .map(|it| &it.0)
        .or(table.downcast_ref::<ListingTable>())
    {
        table.table_paths().iter().map(Location::from).collect()
    } else {
        Vec::from_iter(super::delta::location(&**table).cloned())
    }
}

fn overlaps(source: &Location, target: &Path) -> bool {
    let base = real_path(source);
    match target.strip_prefix(&base) {
        Ok(below) => {
            let below: Vec<_> = below.iter().flat_map(|name| name.to_str()).collect();
            !source.is_glob() || source.reaches(&below)
        }
        Err(_) => base.starts_with(target),
    }
}

/// Whether a file in a local source folder is a symbolic link to somewhere under `target`.
async fn links_into(state: &dyn Session, source: &Location, target: &Path) -> bool {
    let Some(folder) = source.on_disk().filter(|_| source.base().is_collection()) else {
        return false;
    };
    // A source that cannot be listed fails when it is scanned.
    let files = super::listing::list(state, source, "").await;
    files.unwrap_or_default().iter().any(|file| {
        let below = source.base().strip_prefix(&file.location);
        let path = folder.join(PathBuf::from_iter(below.into_iter().flatten()));
        path.canonicalize()
            .is_ok_and(|real| real.starts_with(target))
    })
}

/// A path that is the same for every spelling of the location: local ones have their symbolic
/// links resolved, and remote ones start with their store.
fn real_path(location: &Location) -> PathBuf {
    let Some(path) = location.on_disk() else {
        let store = location.base().object_store();
        let store = store.as_str().replacen("s3a:", "s3:", 1);
        return Path::new(&store).join(location.path().as_ref());
    };
    let resolve = |known: &Path| {
        let rest = path.strip_prefix(known).ok()?;
        Some(known.canonicalize().ok()?.join(rest))
    };
    path.ancestors().find_map(resolve).unwrap_or(path.clone())
}
