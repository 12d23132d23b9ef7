//! The files of one table, with the values of their Hive partitions.

use std::collections::HashSet;

use arrow::datatypes::Schema;
use datafusion::catalog::Session;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::listing::helpers::{
    filter_partitioned_file, parse_partitions_for_path,
};
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::logical_expr::Expr;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStoreExt};

use super::listing::list;
use super::location::{Location, file_name, is_partition};
use crate::error::{Error, Result};

pub const NULL_PARTITION: &str = "__HIVE_DEFAULT_PARTITION__";

#[derive(Debug, Clone)]
pub enum Files {
    /// Whatever these locations hold when the table is scanned: at least one, all in one store.
    Listed(Vec<Location>),
    /// These files of a published result, and no others.
    Exactly(Box<Location>, Vec<Path>),
}

impl Files {
    pub fn locations(&self) -> &[Location] {
        match self {
            Self::Listed(locations) => locations,
            Self::Exactly(folder, _) => std::slice::from_ref(folder),
        }
    }

    pub fn store_url(&self) -> ObjectStoreUrl {
        self.locations()[0].base().object_store()
    }

    /// Where `INSERT INTO` adds files.
    pub fn writable(&self) -> Result<&Location> {
        match self {
            Self::Listed(locations) => Ok(&locations[0]),
            Self::Exactly(..) => Err(Error::new("a published result cannot be changed")),
        }
    }

    /// The files whose values for the columns of `partitions` pass `filters`.
    pub async fn find(
        &self,
        state: &dyn Session,
        format: &str,
        partitions: Schema,
        filters: &[Expr],
    ) -> Result<Vec<PartitionedFile>> {
        let locations = match self {
            Self::Listed(locations) => locations,
            Self::Exactly(folder, paths) => return look_up(state, folder, paths).await,
        };
        let partitions = DFSchema::try_from(partitions)?;
        let (mut found, mut seen) = (Vec::new(), HashSet::new());
        for location in locations {
            for meta in list(state, location, format).await? {
                if locations.len() > 1 && !seen.insert(meta.location.clone()) {
                    continue;
                }
                let values = partition_values(location, &meta, partitions.as_arrow())?;
                let file = PartitionedFile::from(meta).with_partition_values(values);
                match filters {
                    [] => found.push(file),
                    _ => found.extend(filter_partitioned_file(file, filters, &partitions)?),
                }
            }
        }
        Ok(found)
    }
}

async fn look_up(
    state: &dyn Session,
    folder: &Location,
    paths: &[Path],
) -> Result<Vec<PartitionedFile>> {
    let store = &super::store(state.runtime_env(), folder.url())?;
    let look_up = async |path: &Path| match store.head(path).await {
        Ok(meta) => Ok(meta.into()),
        Err(object_store::Error::NotFound { .. }) => Err(Error::new(format!(
            "the file {} of the result at {folder} is gone",
            file_name(store, path)
        ))
        .hint("if another run has replaced the result, open it again with ATTACH RESULT")),
        Err(error) => Err(super::storage_error(format!("cannot read {folder}"), error)),
    };
    let lookups: Vec<_> = paths.iter().map(look_up).collect();
    let lookups = stream::iter(lookups).buffered(super::concurrency(state));
    lookups.try_collect().await
}

/// The `column=value` folders between `location` and `file`.
pub fn partition_folders<'a>(location: &'a Location, file: &'a Path) -> Vec<&'a str> {
    let below = location.base().strip_prefix(file);
    let mut folders: Vec<_> = below.into_iter().flatten().collect();
    folders.pop();
    folders.retain(|folder| is_partition(folder));
    folders
}

fn partition_values(
    location: &Location,
    file: &ObjectMeta,
    columns: &Schema,
) -> Result<Vec<ScalarValue>> {
    if columns.fields().is_empty() {
        return Ok(Vec::new());
    }
    let folders = partition_folders(location, &file.location);
    let fault = |what| Error::new(format!("the file '{}' of {location} {what}", file.location));
    let mut values = Vec::new();
    for column in columns.fields() {
        let (name, data_type) = (column.name().as_str(), column.data_type());
        let names_column = |folder: &&&str| folder.split('=').next() == Some(name);
        let folder = folders.iter().find(names_column);
        // DataFusion's parser undoes the escaping, but wants the folder directly below the base.
        let path = folder.and_then(|f| Path::parse(format!("{}/{f}", location.path())).ok());
        let text = (path.as_ref())
            .and_then(|path| parse_partitions_for_path(location.base(), path, [name])?.pop())
            .ok_or_else(|| {
                fault(format!(
                    "is not in a folder {name}=…, as its partitioning asks"
                ))
                .hint("move it into a partition, or out of the table's folder")
            })?;
        values.push(match text.as_ref() {
            NULL_PARTITION => ScalarValue::try_new_null(data_type)?,
            text => ScalarValue::try_from_string(text.to_owned(), data_type)
                .map_err(|_| fault(format!("has {name}={text}, which is not a {data_type}")))?,
        });
    }
    Ok(values)
}
