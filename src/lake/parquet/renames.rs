//! Gives the columns in a footer the names that their table has for them.
//!
//! Under Delta's column mapping, a file may call `email` `col-5f42…`, or only share a number with
//! it. All that comes after the footer, from statistics to nested fields, then goes by name as usual.

use std::sync::Arc;

use parquet::arrow::ARROW_SCHEMA_META_KEY;
use parquet::errors::{ParquetError, Result};
use parquet::file::metadata::{FileMetaData, ParquetMetaData};
use parquet::schema::types::{SchemaDescriptor, Type, TypePtr};
use serde::{Deserialize, Serialize};

/// A table's columns. Without any, only the Arrow schema that a writer left in the file goes.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Renames(pub Vec<Member>);

/// A column, or a field of a struct.
#[derive(Debug, Serialize, Deserialize)]
pub struct Member {
    pub name: String,
    pub stored: Stored,
    pub shape: Shape,
}

/// What a file knows a member by.
#[derive(Debug, Serialize, Deserialize)]
pub enum Stored {
    /// In any letter case.
    Name(String),
    Id(i64),
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Shape {
    Leaf,
    Struct(Vec<Member>),
    List(Box<Shape>),
    /// The key and the value.
    Map(Box<[Shape; 2]>),
}

impl Renames {
    pub fn apply(&self, footer: Arc<ParquetMetaData>) -> Result<Arc<ParquetMetaData>> {
        let file = footer.file_metadata();
        let root = file.schema_descr().root_schema_ptr();
        let by_id = (self.0.iter()).any(|member| matches!(member.stored, Stored::Id(_)));
        if by_id && !(root.get_fields().iter()).any(|field| field.get_basic_info().has_id()) {
            let what = "its table finds columns by their field ids, and it has none";
            return Err(ParquetError::General(what.to_owned()));
        }
        let fields = rename_members(root.get_fields(), &self.0)?;
        // Arrow's copy of the schema has the old names, and types that only its writer preferred.
        let mut properties = file.key_value_metadata().cloned().unwrap_or_default();
        properties.retain(|property| property.key != ARROW_SCHEMA_META_KEY);
        let file = FileMetaData::new(
            file.version(),
            file.num_rows(),
            file.created_by().map(str::to_owned),
            Some(properties),
            Arc::new(SchemaDescriptor::new(rebuild(&root, root.name(), fields)?)),
            file.column_orders().cloned(),
        );
        let renamed = (ParquetMetaData::new(file, footer.row_groups().to_vec()).into_builder())
            .set_column_index(footer.column_index().cloned())
            .set_offset_index(footer.offset_index().cloned());
        Ok(Arc::new(renamed.build()))
    }
}

fn rename_members(fields: &[TypePtr], members: &[Member]) -> Result<Vec<TypePtr>> {
    let mut owners = vec![None; fields.len()];
    for member in members {
        if let Some(place) = find(fields, &member.stored) {
            owners[place] = Some(member);
        }
    }
    let pairs = fields.iter().zip(owners).enumerate();
    let renamed = pairs.map(|(place, (field, owner))| match owner {
        Some(member) => rename(field, &member.name, &member.shape),
        // A dropped column must not pass for a later one that was given its name.
        None if members.iter().any(|member| member.name == field.name()) => {
            rename(field, &format!("\0dropped {place}"), &Shape::Leaf)
        }
        None => Ok(Arc::clone(field)),
    });
    renamed.collect()
}

fn find(fields: &[TypePtr], stored: &Stored) -> Option<usize> {
    let infos = || fields.iter().map(|field| field.get_basic_info());
    match stored {
        Stored::Id(id) => infos().position(|info| info.has_id() && i64::from(info.id()) == *id),
        Stored::Name(name) => (infos().position(|info| info.name() == name.as_str()))
            .or_else(|| infos().position(|info| info.name().eq_ignore_ascii_case(name))),
    }
}

fn rename(node: &TypePtr, name: &str, shape: &Shape) -> Result<TypePtr> {
    let within = |node: &TypePtr, shape: &Shape| rename(node, node.name(), shape);
    let children = children_of(node);
    let renamed = match (shape, children) {
        (Shape::Struct(members), _) => rename_members(children, members)?,
        (Shape::List(element), [repeated]) => vec![match children_of(repeated) {
            // Old writers have no level between the list and its element.
            [only] if repeated.name() != "array" && !repeated.name().ends_with("_tuple") => {
                rebuild(repeated, repeated.name(), vec![within(only, element)?])?
            }
            _ => within(repeated, element)?,
        }],
        (Shape::Map(shapes), [entry]) if let [key, value] = children_of(entry) => {
            let pair = vec![within(key, &shapes[0])?, within(value, &shapes[1])?];
            vec![rebuild(entry, entry.name(), pair)?]
        }
        _ => children.to_vec(),
    };
    rebuild(node, name, renamed)
}

fn children_of(node: &Type) -> &[TypePtr] {
    match node {
        Type::GroupType { fields, .. } => fields,
        Type::PrimitiveType { .. } => &[],
    }
}

/// `node` with this name and these children.
fn rebuild(node: &TypePtr, name: &str, children: Vec<TypePtr>) -> Result<TypePtr> {
    if name == node.name() && children == children_of(node) {
        return Ok(Arc::clone(node));
    }
    let info = node.get_basic_info();
    let (converted, logical) = (info.converted_type(), info.logical_type_ref().cloned());
    let rebuilt = match **node {
        Type::PrimitiveType {
            physical_type,
            type_length,
            scale,
            precision,
            ..
        } => Type::primitive_type_builder(name, physical_type)
            .with_repetition(info.repetition())
            .with_converted_type(converted)
            .with_logical_type(logical)
            .with_length(type_length)
            .with_precision(precision)
            .with_scale(scale)
            .build(),
        Type::GroupType { .. } => {
            let group = Type::group_type_builder(name)
                .with_converted_type(converted)
                .with_logical_type(logical)
                .with_fields(children);
            match info.has_repetition() {
                true => group.with_repetition(info.repetition()).build(),
                false => group.build(),
            }
        }
    };
    rebuilt.map(Arc::new)
}
