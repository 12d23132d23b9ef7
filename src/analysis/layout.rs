//! The columns of a mapping's assignments.

use arrow::datatypes::DataType;

use serde::{Deserialize, Serialize};

use super::block::{Firing, LinkKey};
use super::component::Routing;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Layout {
    pub columns: Vec<AssignmentColumn>,
    pub routes: Vec<Route>,
    /// The assignments for which some block needs the firing's hash.
    pub firing: Firing,
}

/// How one of the mapping's blocks finds its bucket. Most fields are those of its [`super::Block`].
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Route {
    /// The component, and the block's number in it.
    pub id: (usize, usize),
    pub routing: Routing,
    /// Assignments with a NULL in one of these columns are dropped: the block is the parent row of
    /// a foreign key.
    pub required: Vec<usize>,
    pub columns: Vec<usize>,
    pub link_keys: Vec<LinkKey>,
    pub firing: Firing,
    pub firing_column: usize,
    /// The columns that tell firings apart: the body row, or else the firing's hash.
    pub identity: Vec<usize>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum AssignmentColumn {
    /// One of the mapping's values, cast to a column's type and then to its storage type.
    Value {
        value: usize,
        declared: DataType,
        storage: DataType,
    },
    /// The label of a Skolem term, or NULL if an argument is.
    Skolem { existential: usize },
    /// The hash of the mapping and the body row, where [`Layout::firing`] asks for it.
    Firing,
    /// The firing's `PRIORITY` as bytes that sort like it.
    Priority,
    /// The body row as text, for `EXPLAIN ROW`.
    SourceRow,
}

impl Layout {
    pub(super) fn column(&mut self, column: AssignmentColumn) -> usize {
        index_or_push(&mut self.columns, column)
    }
}

pub(super) fn index_or_push<T: PartialEq>(items: &mut Vec<T>, item: T) -> usize {
    items
        .iter()
        .position(|other| *other == item)
        .unwrap_or_else(|| {
            items.push(item);
            items.len() - 1
        })
}
