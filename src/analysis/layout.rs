//! The columns of a mapping's assignments, and the way of each block to its bucket.

use arrow::datatypes::DataType;
use serde::{Deserialize, Serialize};

use super::ids::{RouteId, SharedId};
use super::links::LinkKey;
use super::repeats::Firing;
use super::stage::Routing;
use crate::index::index_or_push;
use crate::label::Salt;
use crate::model::Formula;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Layout {
    pub columns: Vec<AssignmentColumn>,
    /// Those that hand out handles come first, each after those whose handles it holds.
    pub routes: Vec<Route>,
    /// The assignments for which something needs the firing's hash.
    pub firing: Firing,
    pub shared: Vec<SharedExistential>,
}

/// An existential that is in several blocks. Its columns are those of the [`Layout`].
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SharedExistential {
    pub class: SharedId,
    pub salt: Salt,
    pub handle_column: usize,
    pub firing_column: usize,
    pub skolem_column: Option<usize>,
}

/// How one of the mapping's blocks finds its bucket. Most fields are those of its [`super::Block`].
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Route {
    pub id: RouteId,
    pub routing: Routing,
    /// Its assignments get labels from an earlier stage, and have no bucket until then.
    pub awaits_labels: bool,
    /// Assignments with a NULL in one of these columns are dropped: the block is the parent row of
    /// a foreign key.
    pub required: Vec<usize>,
    pub columns: Vec<usize>,
    pub link_keys: Vec<LinkKey>,
    pub firing: Firing,
    pub firing_column: usize,
    /// The columns that tell firings apart: the body row, or else the firing's hash.
    pub identity: Vec<usize>,
    pub naming: Option<Naming>,
    /// The chase runs in steps, whose tasks choose the buckets themselves.
    pub leaves_task: bool,
    pub combining: Option<Combining>,
}

/// The block's key would equate all shared existentials of assignments that are equal otherwise. So
/// a task can equate them itself, and send one assignment.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Combining {
    /// That holds unless one of these columns is NULL.
    pub guards: Vec<usize>,
    pub weight_column: usize,
}

/// The block's keys would equate some shared existentials of all assignments that are equal
/// otherwise. So those can be given one handle, and be sent as one.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Naming {
    /// Each as its place in [`Layout::shared`], and the block's column for its handles.
    pub existentials: Vec<(usize, usize)>,
    pub weight_column: usize,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum AssignmentColumn {
    /// One of the mapping's values, cast to a column's type and then to its storage type.
    Value {
        value: usize,
        declared: DataType,
        storage: DataType,
    },
    /// The hash of what a formula gives for these columns, which is a link key.
    Key {
        formula: Box<Formula>,
        inputs: Vec<usize>,
    },
    /// The label of a Skolem term, or NULL if an argument is. An `optional` term then has the
    /// label of a plain NULL instead.
    Skolem { existential: usize, optional: bool },
    /// The hash of the mapping and the body row, where [`Layout::firing`] asks for it.
    Firing,
    /// The firing's `PRIORITY` as bytes that sort like it.
    Priority,
    /// The body row as text, for `EXPLAIN ROW`.
    SourceRow,
    /// The handle of a shared existential. The exchange fills in this and the next two.
    Handle { existential: usize },
    /// Its label, as the earlier stages leave it.
    Label { existential: usize },
    /// How many assignments this one stands for, or NULL for one.
    Weight,
}

impl Layout {
    pub(super) fn column(&mut self, column: AssignmentColumn) -> usize {
        index_or_push(&mut self.columns, column)
    }
}
