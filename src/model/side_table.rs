//! The tables that a result can have besides the declared ones.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};

use super::{Column, ColumnType, Table};

/// A side table is published, opened and registered like a target table, and comes after those.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SideTable {
    Conflicts,
    Rejected,
    IdChanges,
    RetiredIds,
}

impl SideTable {
    pub const ALL: &[Self] = &[
        Self::Conflicts,
        Self::Rejected,
        Self::IdChanges,
        Self::RetiredIds,
    ];

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|side| side.name() == name)
    }

    pub const fn name(self) -> &'static str {
        match self {
            Self::Conflicts => "_conflicts",
            Self::Rejected => "_rejected",
            Self::IdChanges => "_id_changes",
            Self::RetiredIds => "_retired_ids",
        }
    }

    /// What gives a result this table, to follow "it is made by".
    pub fn made_by(self) -> &'static str {
        match self {
            Self::Conflicts => {
                "CHASE OPTIONS (on_conflict 'resolve'), or a chase with ON CONFLICT KEEP"
            }
            Self::Rejected => "a chase with ON CONFLICT REJECT",
            Self::IdChanges | Self::RetiredIds => "CHASE with the option keep_ids or ids_from",
        }
    }

    /// The column whose text can spell out labels.
    pub fn text_with_labels(self) -> Option<&'static str> {
        match self {
            Self::Conflicts => Some("key"),
            Self::Rejected | Self::IdChanges | Self::RetiredIds => None,
        }
    }

    pub fn table(self) -> Table {
        const TEXT: ColumnType = ColumnType::Scalar(DataType::Utf8);
        const ID: ColumnType = ColumnType::Surrogate;
        let columns = match self {
            Self::Conflicts => vec![
                ("dependency", TEXT),
                ("table_name", TEXT),
                ("column_name", TEXT),
                ("key", TEXT),
                ("value", TEXT),
                ("mapping", TEXT),
                ("kept", ColumnType::Scalar(DataType::Boolean)),
            ],
            Self::Rejected => vec![
                ("mapping", TEXT),
                ("source_row", TEXT),
                ("dependency", TEXT),
                ("reason", TEXT),
            ],
            Self::IdChanges => vec![
                ("table_name", TEXT),
                ("column_name", TEXT),
                ("change", TEXT),
                ("old_id", ID),
                ("new_id", ID),
            ],
            Self::RetiredIds => vec![
                ("id", ID),
                ("current_id", ID),
                ("generation", ColumnType::Scalar(DataType::Int64)),
            ],
        };
        let column = |(name, ty): (&str, ColumnType)| Column::new(name, ty);
        Table {
            name: self.name().to_owned(),
            columns: columns.into_iter().map(column).collect(),
        }
    }

    pub fn schema(self) -> SchemaRef {
        let field = |column: Column| Field::new(column.name, column.ty.data_type().clone(), true);
        let fields = self.table().columns.into_iter().map(field);
        Arc::new(Schema::new(Vec::from_iter(fields)))
    }
}
