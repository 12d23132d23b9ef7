//! The commit that replaces all rows of one table, and the one that takes it back.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use arrow::datatypes::{Schema, SchemaRef};
use bytes::Bytes;
use delta_kernel::engine::arrow_conversion::TryFromArrow;
use deltalake_core::kernel::transaction::CommitData;
use deltalake_core::kernel::{
    Action, Add, DataType, LogicalFileView, Metadata, MetadataExt, Remove, Snapshot, StructField,
    StructType, new_metadata,
};
use deltalake_core::protocol::{DeltaOperation, SaveMode};
use futures::{StreamExt, TryStreamExt, stream};
use parquet::arrow::parquet_to_arrow_schema;
use serde_json::{Value, json};

use super::marks::{FOLDER_PROPERTY, RUN_KEY, RUN_PROPERTY, UNDO_KEY, property};
use super::{protocol, statistics};
use crate::error::{Error, Result};
use crate::lake::delta::Log;
use crate::output::folder::{Folder, Move};
use crate::output::layout::RunId;

/// Unless the table has the property `delta.checkpointInterval`.
const CHECKPOINT_INTERVAL: u64 = 10;
const FOOTERS_IN_FLIGHT: usize = 8;

/// Any of the libraries' errors, which all become one that names the table.
type Fallible<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

pub struct Replacement {
    pub folder: String,
    pub log: Log,
    pub version: u64,
    pub commit: Bytes,
    pub checkpoint_interval: u64,
    /// What the table had before, and what it gets.
    before: Contents,
    added: Vec<Add>,
}

struct Contents {
    metadata: Metadata,
    files: Vec<Add>,
}

impl Replacement {
    /// Gives the table in the folder `name` these staged `parts`, of which there is at least one.
    pub async fn filling(
        folder: &Folder,
        name: String,
        run: &RunId,
        parts: Vec<&Move>,
    ) -> Result<Self> {
        let parts: Vec<_> = parts.into_iter().map(|it| describe(folder, it)).collect();
        let parts = stream::iter(parts).buffered(FOOTERS_IN_FLIGHT);
        let (files, schemas): (Vec<Add>, Vec<SchemaRef>) = parts.try_collect().await?;
        let log = folder.log(&name)?;
        let latest = log.latest().await?;
        let metadata = filled_metadata(latest.as_ref(), &schemas[0], &name, run);
        let metadata = metadata.map_err(|error| log.unreadable(error))?;
        Self::new(name, log, latest, Contents { metadata, files }, run).await
    }

    /// `None` unless the folder `name` holds a table with the rows of some run.
    pub async fn emptying(folder: &Folder, name: String, run: &RunId) -> Result<Option<Self>> {
        let log = folder.log(&name)?;
        let is_filled = |table: &Snapshot| {
            property(table, FOLDER_PROPERTY) == Some(name.as_str())
                && property(table, RUN_PROPERTY).is_some()
        };
        let Some(latest) = log.latest().await?.filter(is_filled) else {
            return Ok(None);
        };
        let empty = emptied(latest.metadata()).map_err(|error| log.unreadable(error))?;
        Ok(Some(Self::new(name, log, Some(latest), empty, run).await?))
    }

    async fn new(
        folder: String,
        log: Log,
        latest: Option<Snapshot>,
        after: Contents,
        run: &RunId,
    ) -> Result<Self> {
        if let Some(obstacle) = latest.as_ref().and_then(protocol::obstacle) {
            return Err(Error::new(format!(
                "dfchase cannot replace the rows of {log}, which has {obstacle}"
            ))
            .hint("take that off the table, or write the result to another location"));
        }
        let before = match &latest {
            Some(latest) => Contents {
                metadata: latest.metadata().clone(),
                files: log.files(latest).await?.iter().map(as_add).collect(),
            },
            None => emptied(&after.metadata).map_err(|error| log.unreadable(error))?,
        };
        let commit = overwrite(latest.as_ref(), &before, &after, run);
        let interval = (latest.as_ref()).and_then(|it| it.table_properties().checkpoint_interval);
        Ok(Self {
            version: latest.map_or(0, |latest| latest.version() + 1),
            commit: commit.map_err(|error| log.unreadable(error))?,
            checkpoint_interval: interval.map_or(CHECKPOINT_INTERVAL, u64::from),
            folder,
            log,
            before,
            added: after.files,
        })
    }

    /// The commit that follows this one and restores what the table had before.
    pub fn undo(&self, run: &RunId) -> Result<Bytes> {
        let operation = DeltaOperation::Restore {
            version: self.version.checked_sub(1),
            datetime: None,
        };
        let information = [(RUN_KEY, json!(run)), (UNDO_KEY, json!(self.version))];
        let commit = encode(swap(&self.added, &self.before), operation, information);
        commit.map_err(|error| self.log.unreadable(error))
    }
}

/// The action that adds a staged part under its final name, and the part's schema.
async fn describe(folder: &Folder, part: &Move) -> Result<(Add, SchemaRef)> {
    let footer = folder.footer(&part.from).await?;
    let about = footer.file_metadata();
    let schema = parquet_to_arrow_schema(about.schema_descr(), about.key_value_metadata());
    let schema = Arc::new(schema.map_err(|error| Error::new(error.to_string()))?);
    let add = Add {
        path: part.to.rsplit('/').next().unwrap_or_default().to_owned(),
        size: part.bytes as i64,
        modification_time: now(),
        data_change: true,
        stats: Some(statistics::to_json(&footer, &schema)?),
        ..Add::default()
    };
    Ok((add, schema))
}

fn as_add(file: &LogicalFileView) -> Add {
    Add {
        path: file.path().into_owned(),
        size: file.size(),
        modification_time: file.modification_time(),
        data_change: true,
        stats: file.stats(),
        deletion_vector: file.deletion_vector_descriptor(),
        ..Add::default()
    }
}

/// A table keeps its id, its properties and the comments on columns that stay.
fn filled_metadata(
    latest: Option<&Snapshot>,
    stored: &Schema,
    folder: &str,
    run: &RunId,
) -> Fallible<Metadata> {
    let earlier = latest.map(Snapshot::schema);
    let mut fields = Vec::new();
    for column in stored.fields() {
        let data_type = DataType::try_from_arrow(column.data_type())?;
        let mut field = StructField::nullable(column.name(), data_type);
        let earlier = earlier.as_ref().and_then(|it| it.field(column.name()));
        let comment = earlier.and_then(|it| it.metadata.get_key_value("comment"));
        (field.metadata).extend(comment.map(|(key, text)| (key.clone(), text.clone())));
        fields.push(field);
    }
    let schema = StructType::try_new(fields)?;
    let metadata = match latest {
        Some(latest) => latest.metadata().clone().with_schema(&schema)?,
        None => new_metadata(&schema, [""; 0], [("", ""); 0])?,
    };
    let metadata = metadata.add_config_key(FOLDER_PROPERTY.to_owned(), folder.to_owned())?;
    Ok(metadata.add_config_key(RUN_PROPERTY.to_owned(), run.as_str().to_owned())?)
}

fn emptied(metadata: &Metadata) -> Fallible<Contents> {
    Ok(Contents {
        metadata: metadata.clone().remove_config_key(RUN_PROPERTY)?,
        files: Vec::new(),
    })
}

fn overwrite(
    latest: Option<&Snapshot>,
    before: &Contents,
    after: &Contents,
    run: &RunId,
) -> Fallible<Bytes> {
    let schema = after.metadata.parse_schema()?;
    let upgrade = protocol::upgrade(latest.map(Snapshot::protocol), &schema)?;
    let mut actions = Vec::from_iter(upgrade.map(Action::Protocol));
    actions.extend(swap(&before.files, after));
    let operation = DeltaOperation::Write {
        mode: SaveMode::Overwrite,
        partition_by: None,
        predicate: None,
    };
    encode(actions, operation, [(RUN_KEY, json!(run))])
}

/// The actions that take the files `out` of a table, and give it `contents`.
fn swap(out: &[Add], contents: &Contents) -> Vec<Action> {
    let remove = |file: &Add| Remove {
        path: file.path.clone(),
        data_change: true,
        deletion_timestamp: Some(now()),
        extended_file_metadata: Some(true),
        partition_values: Some(HashMap::new()),
        size: Some(file.size),
        deletion_vector: file.deletion_vector.clone(),
        ..Remove::default()
    };
    let mut actions = vec![Action::Metadata(contents.metadata.clone())];
    actions.extend(out.iter().map(remove).map(Action::Remove));
    actions.extend(contents.files.iter().cloned().map(Action::Add));
    actions
}

fn encode(
    actions: Vec<Action>,
    operation: DeltaOperation,
    information: impl IntoIterator<Item = (&'static str, Value)>,
) -> Fallible<Bytes> {
    let information = (information.into_iter()).map(|(key, value)| (key.to_owned(), value));
    Ok(CommitData::new(actions, operation, information.collect(), Vec::new()).get_bytes()?)
}

/// In milliseconds since 1970.
fn now() -> i64 {
    let elapsed = SystemTime::now().duration_since(UNIX_EPOCH);
    elapsed.map_or(0, |elapsed| elapsed.as_millis() as i64)
}
