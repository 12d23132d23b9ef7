//! `_manifest.json`: the one file that says which files make up a result.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit};
use serde::{Deserialize, Serialize};

use super::layout::{MANIFEST, RunId, stays_inside};
use crate::error::{Error, Result};
use crate::lake::{Location, SourceVersion};
use crate::model::{
    Column, ColumnType, Format, IdFormat, LABEL_TYPE, Labels, OnConflict, companion_name,
};

const FORMAT_VERSION: u64 = 2;

/// A release that knows only version 1 would delete the files of a Delta table as it overwrites.
pub fn format_version(format: Format) -> u64 {
    match format {
        Format::Parquet => 1,
        Format::Delta => 2,
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Manifest {
    pub format_version: u64,
    #[serde(default)]
    pub format: Format,
    pub run: RunId,
    /// See [`super::ChaseResult::started`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub started: Option<String>,
    pub labels: Labels,
    pub on_conflict: OnConflict,
    /// The Delta tables that the mappings read.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub sources: Vec<SourceVersion>,
    /// See [`super::ChaseResult::generation`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub generation: Option<u64>,
    #[serde(default)]
    pub id_format: IdFormat,
    pub tables: Vec<TableEntry>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct TableEntry {
    pub name: String,
    /// The version of the Delta table that has these files.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub version: Option<u64>,
    pub rows: u64,
    pub columns: Vec<ColumnEntry>,
    pub files: Vec<FileEntry>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ColumnEntry {
    name: String,
    #[serde(rename = "type", with = "spelling")]
    ty: ColumnType,
    /// A `SURROGATE` column that may hold NULLs.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    optional: bool,
    /// The companion that holds the labels of this column's unknowns.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    label_column: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct FileEntry {
    /// Relative to the location, with `/` between segments and no escaping.
    pub path: String,
    pub rows: u64,
    pub bytes: u64,
}

impl Manifest {
    pub fn parse(bytes: &[u8], location: &Location) -> Result<Self> {
        #[derive(Deserialize)]
        struct Version {
            format_version: u64,
        }
        let invalid = |cause: &dyn std::fmt::Display| {
            Error::new(format!(
                "the {MANIFEST} at {location} is damaged, or dfchase did not write it: {cause}"
            ))
        };
        let Version { format_version } = serde_json::from_slice(bytes).map_err(|e| invalid(&e))?;
        if format_version > FORMAT_VERSION {
            return Err(Error::new(format!(
                "the result at {location} has format version {format_version}, and this dfchase \
                 knows versions up to {FORMAT_VERSION}"
            ))
            .hint("upgrade to a newer dfchase"));
        }
        let manifest: Self = serde_json::from_slice(bytes).map_err(|e| invalid(&e))?;
        if let Some(path) = manifest.paths().find(|path| !stays_inside(path)) {
            return Err(invalid(&format!(
                "the path '{path}' is not inside the location"
            )));
        }
        Ok(manifest)
    }

    pub fn paths(&self) -> impl Iterator<Item = &str> {
        let files = self.tables.iter().flat_map(|table| &table.files);
        files.map(|file| file.path.as_str())
    }

    /// The files to delete once this result is replaced. Those of a Delta table are its history.
    pub fn garbage(&self) -> impl Iterator<Item = &str> {
        self.paths().filter(|_| self.format == Format::Parquet)
    }
}

impl TableEntry {
    /// An entry without files, for a table whose files have `schema`.
    pub fn new(name: String, columns: &[Column], schema: &Schema) -> Self {
        let companions = schema.fields().get(columns.len()..).unwrap_or_default();
        let entry = |column: &Column| ColumnEntry {
            name: column.name.clone(),
            ty: column.ty.clone(),
            optional: column.optional,
            label_column: Some(companion_name(&column.name))
                .filter(|name| companions.iter().any(|field| field.name() == name)),
        };
        Self {
            name,
            version: None,
            rows: 0,
            columns: columns.iter().map(entry).collect(),
            files: Vec::new(),
        }
    }

    /// The table's folder in the location.
    pub fn folder(&self) -> &str {
        let path = self.files.first().map_or("", |file| &file.path);
        path.split('/').next().unwrap_or_default()
    }

    pub fn declared_columns(&self) -> Vec<Column> {
        let column = |entry: &ColumnEntry| Column {
            optional: entry.optional,
            ..Column::new(&entry.name, entry.ty.clone())
        };
        self.columns.iter().map(column).collect()
    }

    /// The declared columns, then their companions.
    pub fn schema(&self) -> SchemaRef {
        let declared = (self.columns.iter()).map(|c| (&c.name, c.ty.data_type().clone()));
        let companions = self.columns.iter().flat_map(|c| &c.label_column);
        let fields = declared.chain(companions.map(|name| (name, LABEL_TYPE)));
        let fields = fields.map(|(name, data_type)| Field::new(name, data_type, true));
        Arc::new(Schema::new(fields.collect::<Vec<_>>()))
    }
}

/// Types as the format spells them, which must not follow Arrow's changing `Display`.
mod spelling {
    use serde::de::Error as _;
    use serde::{Deserializer, Serializer};

    use super::{ColumnType, DataType, Deserialize, TimeUnit};

    const NAMES: [(&str, DataType); 18] = [
        ("BOOLEAN", DataType::Boolean),
        ("TINYINT", DataType::Int8),
        ("SMALLINT", DataType::Int16),
        ("INTEGER", DataType::Int32),
        ("BIGINT", DataType::Int64),
        ("TINYINT UNSIGNED", DataType::UInt8),
        ("SMALLINT UNSIGNED", DataType::UInt16),
        ("INTEGER UNSIGNED", DataType::UInt32),
        ("BIGINT UNSIGNED", DataType::UInt64),
        ("REAL", DataType::Float32),
        ("DOUBLE", DataType::Float64),
        ("VARCHAR", DataType::Utf8),
        ("BYTEA", DataType::Binary),
        ("DATE", DataType::Date32),
        ("TIME(0)", DataType::Time32(TimeUnit::Second)),
        ("TIME(3)", DataType::Time32(TimeUnit::Millisecond)),
        ("TIME(6)", DataType::Time64(TimeUnit::Microsecond)),
        ("TIME", DataType::Time64(TimeUnit::Nanosecond)),
    ];

    /// A timestamp's precision is three times its unit's index.
    const UNITS: [TimeUnit; 4] = [
        TimeUnit::Second,
        TimeUnit::Millisecond,
        TimeUnit::Microsecond,
        TimeUnit::Nanosecond,
    ];

    pub fn serialize<S: Serializer>(ty: &ColumnType, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(&match ty {
            ColumnType::Surrogate => "SURROGATE".to_owned(),
            ColumnType::Scalar(data_type) => spell(data_type),
        })
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<ColumnType, D::Error> {
        match String::deserialize(from)?.as_str() {
            "SURROGATE" => Ok(ColumnType::Surrogate),
            text => (read(text).map(ColumnType::Scalar))
                .ok_or_else(|| D::Error::custom(format!("unknown type {text}"))),
        }
    }

    fn spell(data_type: &DataType) -> String {
        match data_type {
            DataType::Decimal128(precision, scale) | DataType::Decimal256(precision, scale)
                if decimal(*precision, *scale) == *data_type =>
            {
                format!("DECIMAL({precision}, {scale})")
            }
            DataType::Timestamp(unit, zone) => {
                let digits = 3 * UNITS.iter().take_while(|other| *other != unit).count();
                let zone = zone.as_ref().map(|zone| format!(" WITH TIME ZONE {zone}"));
                format!("TIMESTAMP({digits}){}", zone.unwrap_or_default())
            }
            _ => match NAMES.iter().find(|(_, known)| known == data_type) {
                Some((name, _)) => (*name).to_owned(),
                None => format!("ARROW({data_type})"),
            },
        }
    }

    fn read(text: &str) -> Option<DataType> {
        if let Some((_, known)) = NAMES.into_iter().find(|(name, _)| *name == text) {
            return Some(known);
        }
        let (name, rest) = text.split_once('(')?;
        let (arguments, suffix) = rest.rsplit_once(')')?;
        match name {
            "DECIMAL" => {
                let (precision, scale) = arguments.split_once(", ")?;
                Some(decimal(precision.parse().ok()?, scale.parse().ok()?))
            }
            "TIMESTAMP" => {
                let unit = UNITS.get(arguments.parse::<usize>().ok()? / 3)?;
                let zone = suffix.strip_prefix(" WITH TIME ZONE ");
                Some(DataType::Timestamp(*unit, zone.map(Into::into)))
            }
            "ARROW" => arguments.parse().ok(),
            _ => None,
        }
    }

    fn decimal(precision: u8, scale: i8) -> DataType {
        match precision {
            ..=38 => DataType::Decimal128(precision, scale),
            _ => DataType::Decimal256(precision, scale),
        }
    }
}
