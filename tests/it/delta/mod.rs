//! Delta tables as sources and as results. `python/tests/test_delta.py` tries them against other engines.

mod failures;
mod ids;
mod reading;
mod writing;

use std::fs;
use std::path::{Path, PathBuf};

use delta_kernel::actions::deletion_vector_writer::{
    KernelDeletionVector, StreamingDeletionVectorWriter,
};
use serde_json::{Value, json};

use crate::s3_server::files_under;
use crate::support::{rows, session};

pub const DELTA: &str = "OPTIONS (overwrite true, format 'delta')";

/// A Delta table whose log a test writes, action by action.
pub struct Table(pub PathBuf);

impl Table {
    /// Has the table features `features`, the columns `fields` and no rows.
    pub fn create(folder: PathBuf, features: &[&str], fields: Value) -> Self {
        let table = Self(folder);
        table.commit([protocol(features), metadata(fields, &[], json!({}))]);
        table
    }

    pub fn at(&self) -> String {
        format!("'{}'", self.0.display())
    }

    /// Declares the table as `t`.
    pub fn declaration(&self, options: &str) -> String {
        let at = self.at();
        format!("CREATE OR REPLACE EXTERNAL TABLE t STORED AS DELTA LOCATION {at} {options};")
    }

    pub async fn rows(&self, options: &str) -> Vec<String> {
        rows(&session(), &(self.declaration(options) + "SELECT * FROM t")).await
    }

    pub fn versions(&self) -> usize {
        let log = files_under(&self.0.join("_delta_log"));
        log.iter().filter(|name| name.ends_with(".json")).count()
    }

    fn commit_file(&self, version: usize) -> PathBuf {
        self.0.join(format!("_delta_log/{version:020}.json"))
    }

    pub fn commit(&self, actions: impl IntoIterator<Item = Value>) {
        let lines: Vec<_> = actions.into_iter().map(|it| it.to_string()).collect();
        fs::create_dir_all(self.0.join("_delta_log")).unwrap();
        fs::write(self.commit_file(self.versions()), lines.join("\n")).unwrap();
    }

    /// The actions of this `kind` in one commit.
    pub fn actions(&self, version: usize, kind: &str) -> Vec<Value> {
        let commit = fs::read_to_string(self.commit_file(version)).unwrap();
        let actions = commit.lines().map(|line| line.parse::<Value>().unwrap());
        actions.flat_map(|it| it.get(kind).cloned()).collect()
    }

    /// Writes the rows of `query` in row groups of 100, and returns the action that adds them.
    pub async fn add(&self, name: &str, query: &str) -> Value {
        self.add_after("", name, query).await
    }

    /// Like [`Self::add`], for a query that needs the statements of `setup`.
    pub async fn add_after(&self, setup: &str, name: &str, query: &str) -> Value {
        let draft = tempfile::tempdir().unwrap();
        let draft = draft.path().join("a.parquet");
        let copy = format!(
            "{setup} COPY ({query}) TO '{}' OPTIONS (max_row_group_size 100)",
            draft.display()
        );
        let count: u64 = rows(&session(), &copy).await[0].parse().unwrap();
        fs::create_dir_all(self.0.join(name).parent().unwrap()).unwrap();
        json!({"add": {
            "path": name.replace('%', "%25").replace(' ', "%20"),
            "size": fs::copy(draft, self.0.join(name)).unwrap(),
            "partitionValues": {},
            "modificationTime": 1,
            "dataChange": true,
            "stats": json!({"numRecords": count}).to_string(),
        }})
    }

    /// Has the Delta kernel write a deletion vector, and returns its descriptor.
    pub fn vector(&self, deleted: impl IntoIterator<Item = u64>) -> Value {
        let mut vector = KernelDeletionVector::new();
        vector.add_deleted_row_indexes(deleted);
        let mut bytes = Vec::new();
        let mut writer = StreamingDeletionVectorWriter::new(&mut bytes);
        let written = writer.write_deletion_vector(vector).unwrap();
        writer.finalize().unwrap();
        // The name's UUID is all zeros, in Z85 as in hexadecimal digits.
        let prefix = format!("v{}", self.versions());
        fs::create_dir_all(self.0.join(&prefix)).unwrap();
        let name = format!("{prefix}/deletion_vector_{}.bin", uuid::Uuid::nil());
        fs::write(self.0.join(name), bytes).unwrap();
        json!({
            "storageType": "u",
            "pathOrInlineDv": prefix + &"0".repeat(20),
            "offset": written.offset,
            "sizeInBytes": written.size_in_bytes,
            "cardinality": written.cardinality,
        })
    }
}

pub fn protocol(features: &[&str]) -> Value {
    json!({"protocol": {
        "minReaderVersion": 3,
        "minWriterVersion": 7,
        "readerFeatures": features,
        "writerFeatures": features,
    }})
}

pub fn metadata(fields: Value, partitions: &[&str], properties: Value) -> Value {
    json!({"metaData": {
        "id": "test",
        "format": {"provider": "parquet", "options": {}},
        "schemaString": json!({"type": "struct", "fields": fields}).to_string(),
        "partitionColumns": partitions,
        "configuration": properties,
    }})
}

pub fn field(name: &str, data_type: impl Into<Value>) -> Value {
    json!({"name": name, "type": data_type.into(), "nullable": true, "metadata": {}})
}

/// `add` with one of its keys set.
pub fn with(mut add: Value, key: &str, value: Value) -> Value {
    add["add"][key] = value;
    add
}

pub fn remove(add: &Value) -> Value {
    json!({"remove": add["add"]})
}

pub fn table(result: &Path, name: &str) -> Table {
    Table(result.join(name))
}
