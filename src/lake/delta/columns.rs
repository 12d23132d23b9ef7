//! The columns of one version of a table: their Arrow types, and where the files have them.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{DataType as Arrow, Field, Fields, Schema, SchemaRef};
use datafusion::common::ScalarValue;
use datafusion::datasource::file_format::parquet::transform_schema_to_view;
use datafusion_datasource::TableSchema;
use delta_kernel::engine::arrow_conversion::TryFromKernel;
use delta_kernel::table_features::ColumnMappingMode;
use deltalake_core::kernel::{DataType, PrimitiveType, Snapshot, StructType};

use crate::lake::parquet::{Member, Renames, Shape, Stored};

/// A failure, in words that follow the table's name.
type Result<T> = std::result::Result<T, String>;

#[derive(Debug)]
pub struct Columns {
    /// In the table's order. All may be NULL, since only its writers enforce `NOT NULL`.
    pub declared: SchemaRef,
    /// The same, with the partition columns last.
    pub scanned: TableSchema,
    pub renames: Arc<Renames>,
    /// The name that the log has for each partition column, and its type.
    partitions: Vec<(String, PrimitiveType)>,
}

impl Columns {
    /// With `views`, text and bytes get the types that a Parquet table has for them.
    pub fn of(snapshot: &Snapshot, views: bool) -> Result<Self> {
        let mode = snapshot.table_configuration().column_mapping_mode();
        let logical = snapshot.schema();
        let (fields, members) = convert_fields(&logical, mode)?;
        let declared = match views {
            true => transform_schema_to_view(&Schema::new(fields)),
            false => Schema::new(fields),
        };
        let (mut partitions, mut in_log) = (Vec::new(), Vec::new());
        for name in snapshot.metadata().partition_columns() {
            let unknown = || format!("it is partitioned by \"{name}\", which is no plain column");
            let (index, column) = logical.field_with_index(name).ok_or_else(unknown)?;
            let primitive = column.data_type().as_primitive_opt().ok_or_else(unknown)?;
            partitions.push((column.physical_name(mode).to_owned(), primitive.clone()));
            in_log.push(Arc::clone(&declared.fields()[index]));
        }
        let mut in_files = declared.fields().to_vec();
        in_files.retain(|field| !in_log.contains(field));
        Ok(Self {
            declared: Arc::new(declared),
            scanned: TableSchema::builder(Arc::new(Schema::new(in_files)))
                .with_table_partition_cols(in_log)
                .build(),
            renames: Arc::new(Renames(members)),
            partitions,
        })
    }

    /// A file's values for the partition columns, from the texts that the log has for it.
    pub fn partition_values(
        &self,
        texts: &HashMap<String, Option<String>>,
    ) -> Result<Vec<ScalarValue>> {
        let mut values = Vec::new();
        let fields = self.scanned.table_partition_cols().iter();
        for ((key, primitive), field) in self.partitions.iter().zip(fields) {
            // The protocol reads the empty text as NULL.
            let text = texts.get(key).and_then(Option::as_deref).unwrap_or("");
            let parse = || {
                let array = primitive.parse_scalar(text).ok()?.to_array(1).ok()?;
                let value = ScalarValue::try_from_array(&array, 0).ok()?;
                value.cast_to(field.data_type()).ok()
            };
            values.push(parse().ok_or_else(|| {
                let name = field.name();
                format!("it has the partition {name}={text}, which is not a {primitive}")
            })?);
        }
        Ok(values)
    }
}

fn convert_fields(fields: &StructType, mode: ColumnMappingMode) -> Result<(Fields, Vec<Member>)> {
    let (mut converted, mut members) = (Vec::new(), Vec::new());
    for field in fields.fields() {
        let name = field.name();
        let (data_type, shape) = convert(name, field.data_type(), mode)?;
        converted.push(Field::new(name, data_type, true));
        let stored = match (mode, field.column_mapping_id()) {
            (ColumnMappingMode::Id, Some(id)) => Stored::Id(id),
            _ => Stored::Name(field.physical_name(mode).to_owned()),
        };
        members.push(Member {
            name: name.clone(),
            stored,
            shape,
        });
    }
    Ok((converted.into(), members))
}

fn convert(name: &str, data_type: &DataType, mode: ColumnMappingMode) -> Result<(Arrow, Shape)> {
    let unsupported = |kind: &str| format!("dfchase cannot read the {kind} column \"{name}\"");
    Ok(match data_type {
        DataType::Struct(fields) => {
            let (fields, members) = convert_fields(fields, mode)?;
            (Arrow::Struct(fields), Shape::Struct(members))
        }
        DataType::Array(array) => {
            let (element, shape) = convert(name, &array.element_type, mode)?;
            let element = Arc::new(Field::new("element", element, true));
            (Arrow::List(element), Shape::List(Box::new(shape)))
        }
        DataType::Map(map) => {
            let (key, key_shape) = convert(name, &map.key_type, mode)?;
            let (value, value_shape) = convert(name, &map.value_type, mode)?;
            let entry = [("key", key, false), ("value", value, true)];
            let entry = entry.map(|(name, ty, nullable)| Field::new(name, ty, nullable));
            let entries = Field::new_struct("key_value", entry.to_vec(), false);
            let shape = Shape::Map(Box::new([key_shape, value_shape]));
            (Arrow::Map(Arc::new(entries), false), shape)
        }
        DataType::Variant(_) => return Err(unsupported("variant")),
        // The library would give these as plain integers.
        DataType::Primitive(PrimitiveType::IntervalYearMonth | PrimitiveType::IntervalDayTime) => {
            return Err(unsupported("interval"));
        }
        DataType::Primitive(primitive) => {
            let converted = Arrow::try_from_kernel(data_type);
            let converted = converted.map_err(|_| unsupported(&primitive.to_string()))?;
            (converted, Shape::Leaf)
        }
    })
}
