//! What a table's protocol demands of its writers, and what our columns demand of its protocol.

use deltalake_core::kernel::{Protocol, Snapshot, StructType, contains_timestampntz};
use serde_json::json;

/// The features that each version of the protocol adds, before version 7 lists them by name.
const LEGACY_FEATURES: [(i32, &str); 7] = [
    (2, "appendOnly"),
    (2, "invariants"),
    (3, "checkConstraints"),
    (4, "changeDataFeed"),
    (4, "generatedColumns"),
    (5, "columnMapping"),
    (6, "identityColumns"),
];

/// These ask nothing of a commit that replaces whole files.
const HARMLESS_FEATURES: [&str; 10] = [
    "allowColumnDefaults",
    "deletionVectors",
    "domainMetadata",
    "timestampNtz",
    "typeWidening",
    "typeWidening-preview",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
    "variantType-preview",
];

/// The keys in a column's metadata that put a legacy feature to use.
const COLUMN_FEATURES: [(&str, &str); 3] = [
    ("delta.invariants", "invariants"),
    ("delta.generationExpression", "generatedColumns"),
    ("delta.identity.start", "identityColumns"),
];

const NEWEST_WRITER_VERSION: i32 = 7;
const NTZ: &str = "timestampNtz";

/// What keeps a run from replacing the rows of this table, if anything.
pub fn obstacle(table: &Snapshot) -> Option<String> {
    let version = table.protocol().min_writer_version();
    if version > NEWEST_WRITER_VERSION {
        return Some(format!("writer version {version}"));
    }
    if !table.metadata().partition_columns().is_empty() {
        return Some("partitions".to_owned());
    }
    let is_known = |feature: &String| {
        HARMLESS_FEATURES.contains(&feature.as_str())
            || LEGACY_FEATURES.iter().any(|(_, name)| name == feature)
    };
    let mut features = names(table.protocol().writer_features());
    features.retain(|feature| !is_known(feature));
    features.extend(legacy_feature_in_use(table).map(str::to_owned));
    (!features.is_empty()).then(|| format!("the table feature {}", features.join(", ")))
}

/// Old protocols allow these in every table, so only their use counts.
fn legacy_feature_in_use(table: &Snapshot) -> Option<&'static str> {
    let mut properties = table.metadata().configuration().iter();
    let by_property = properties.find_map(|(key, value)| match key.as_str() {
        "delta.appendOnly" if value.eq_ignore_ascii_case("true") => Some("appendOnly"),
        "delta.columnMapping.mode" if !value.eq_ignore_ascii_case("none") => Some("columnMapping"),
        key if key.starts_with("delta.constraints.") => Some("checkConstraints"),
        _ => None,
    });
    let schema = table.schema();
    let is_used = |key: &str| schema.fields().any(|it| it.metadata.contains_key(key));
    let by_column = COLUMN_FEATURES.into_iter().find(|(key, _)| is_used(key));
    by_property.or(by_column.map(|(_, feature)| feature))
}

/// The lowest protocol that `schema` needs, unless the `current` one will do.
pub fn upgrade(
    current: Option<&Protocol>,
    schema: &StructType,
) -> serde_json::Result<Option<Protocol>> {
    let mut readers = names(current.and_then(Protocol::reader_features));
    let mut writers = names(current.and_then(Protocol::writer_features));
    if !contains_timestampntz(schema.fields()) || readers.iter().any(|name| name == NTZ) {
        let first = json!({ "minReaderVersion": 1, "minWriterVersion": 2 });
        return (current.is_none().then(|| serde_json::from_value(first))).transpose();
    }
    let version = current.map_or(0, Protocol::min_writer_version);
    if version < NEWEST_WRITER_VERSION {
        let implied = LEGACY_FEATURES.iter().filter(|(from, _)| *from <= version);
        writers.extend(implied.map(|(_, name)| (*name).to_owned()));
    }
    let mapping = "columnMapping".to_owned();
    if writers.contains(&mapping) && !readers.contains(&mapping) {
        readers.push(mapping);
    }
    readers.push(NTZ.to_owned());
    writers.push(NTZ.to_owned());
    let listed = json!({
        "minReaderVersion": 3,
        "minWriterVersion": NEWEST_WRITER_VERSION,
        "readerFeatures": readers,
        "writerFeatures": writers,
    });
    serde_json::from_value(listed).map(Some)
}

fn names(features: Option<&[impl ToString]>) -> Vec<String> {
    let features = features.unwrap_or_default().iter();
    features.map(ToString::to_string).collect()
}
