//! Target tables, dependencies and mappings as plain data, with every name resolved to an index.

mod condition;
mod constant;
mod equality;
mod formula;
mod options;
mod policy;
mod side_table;
mod skolem;
mod types;

use arrow::datatypes::DataType;
use serde::{Deserialize, Serialize};

pub use condition::{Condition, Conjunct};
pub use constant::Constant;
pub use equality::{ValueKind, canonical_type, common_type, plain_type};
pub use formula::{Formula, Input};
pub use options::{ChaseOptions, Encoding, Format, IdFormat, Labels, OnConflict, Strategy};
pub use policy::{Criterion, Policy, can_keep};
pub use side_table::SideTable;
pub use types::{ColumnType, LABEL_TYPE, companion_name};

/// A data-exchange scenario: everything that a chase needs to know besides the source rows.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Scenario {
    pub tables: Vec<Table>,
    /// Keys, `DETERMINES` dependencies and egds of that shape, in the order they were declared.
    pub fds: Vec<Fd>,
    pub tgds: Vec<Tgd>,
    pub egds: Vec<Egd>,
    pub limits: Vec<Limit>,
    pub mappings: Vec<Mapping>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Table {
    pub name: String,
    pub columns: Vec<Column>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Column {
    pub name: String,
    pub ty: ColumnType,
    /// A `TIMESTAMP` or `TIME` was declared without digits, so its files may have a coarser unit.
    pub precision_omitted: bool,
    /// A `SURROGATE` column that can hold plain NULLs too.
    pub optional: bool,
    /// Its own `ON CONFLICT`, if it has one.
    pub policy: Option<Policy>,
}

impl Column {
    pub fn new(name: impl Into<String>, ty: ColumnType) -> Self {
        Self {
            name: name.into(),
            ty,
            precision_omitted: false,
            optional: false,
            policy: None,
        }
    }

    /// Whether a cell that is left out gets an invented value, rather than a plain NULL.
    pub fn invents(&self) -> bool {
        self.ty == ColumnType::Surrogate && !self.optional
    }
}

/// A functional dependency. For a key, `rhs` is every other column.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Fd {
    pub name: String,
    pub table: usize,
    pub lhs: Vec<usize>,
    pub rhs: Vec<usize>,
    pub primary: bool,
}

/// `ALLOWS`: one value of `lhs` goes with at most so many values of `rhs` that are all constants.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Limit {
    pub name: String,
    pub table: usize,
    pub lhs: Vec<usize>,
    pub rhs: Vec<usize>,
    pub most: u32,
    /// It has `ON CONFLICT REJECT`.
    pub rejects: bool,
}

/// A fact pattern over a target table, with one term per column.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Atom<T> {
    pub table: usize,
    pub terms: Vec<T>,
}

/// A source-to-target tgd. Its body is a query, which the catalog keeps beside it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Mapping {
    pub name: String,
    /// The body as SQL that can follow `SELECT * FROM`: a table name or a subquery.
    pub body_sql: String,
    /// The distinct expressions over the body that the head uses, literals included.
    pub values: Vec<Value>,
    pub existentials: Vec<Existential<HeadTerm>>,
    pub head: Vec<Atom<HeadTerm>>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Value {
    /// The expression as SQL over [`Mapping::body_sql`].
    pub sql: String,
    /// The expression's own type after coercion, before it is cast to a column's.
    pub data_type: DataType,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum HeadTerm {
    /// An index into [`Mapping::values`].
    Value(usize),
    /// An index into [`Mapping::existentials`].
    Existential(usize),
    /// A column that is left out or given a literal NULL.
    Omitted,
}

/// An invented value: one per firing or, with `arguments`, a Skolem term of the function `name`.
/// A Skolem term that a head repeats is one existential.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Existential<T> {
    pub name: String,
    pub arguments: Option<Vec<T>>,
}

/// A term of a rule over target tables.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Term {
    /// An index into the rule's `variables`.
    Variable(usize),
    /// An index into [`Tgd::existentials`]; only in heads.
    Existential(usize),
    Constant(Constant),
    /// A column that a foreign key leaves out of the row it adds; only in heads.
    Omitted,
}

/// A target tgd or a foreign key.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Tgd {
    pub name: String,
    pub variables: Vec<String>,
    pub existentials: Vec<Existential<Term>>,
    pub body: Vec<Atom<Term>>,
    pub condition: Condition,
    pub head: Vec<Atom<Term>>,
    /// A foreign key has one atom on each side, and asks for nothing from a plain NULL.
    pub foreign_key: bool,
}

/// An egd that is not a functional dependency, or a denial.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Egd {
    pub name: String,
    pub variables: Vec<String>,
    pub body: Vec<Atom<Term>>,
    pub condition: Condition,
    /// Each equates a variable with a variable or a constant. A denial has none.
    pub equalities: Vec<(usize, Term)>,
    /// It is a denial with `ON CONFLICT REJECT`.
    pub rejects: bool,
}

impl Egd {
    /// Whether its head is `FALSE`, so that its body must never match.
    pub fn is_denial(&self) -> bool {
        self.equalities.is_empty()
    }
}
