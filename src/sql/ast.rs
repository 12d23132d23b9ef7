//! Statements as they were written, with the place of every name.

use std::ops::Range;

use datafusion::sql::parser::Statement as DataFusionStatement;
use datafusion::sql::sqlparser::ast::{DataType, Expr, Query};

use super::Fragment;
use crate::model::{ChaseOptions, Policy};

/// Bytes of a script.
pub type Span = Range<usize>;

#[derive(Debug, Clone)]
pub struct Name {
    pub text: String,
    pub span: Span,
}

#[derive(Debug)]
pub enum Statement {
    DataFusion(Box<Fragment<DataFusionStatement>>),
    Create(Box<Definition>, IfDefined),
    Drop {
        kind: DefinitionKind,
        name: Name,
        if_exists: bool,
    },
    Show(DefinitionKind),
    ShowScript,
    Chase(Chase),
    ExplainRow {
        table: Name,
        /// Selects every column of the rows that meet the condition.
        rows: Fragment<Box<Query>>,
    },
    Import {
        format: ImportFormat,
        path: String,
        data: Option<String>,
    },
    Attach(String),
    Verify,
    CertainSql(Fragment<Box<Query>>),
    CertainRule(ConjunctiveQuery),
}

/// What `CREATE` does if the name is taken.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum IfDefined {
    Fail,
    Replace,
    Keep,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DefinitionKind {
    Table,
    Dependency,
    Mapping,
}

impl DefinitionKind {
    pub fn noun(self) -> &'static str {
        match self {
            Self::Table => "target table",
            Self::Dependency => "dependency",
            Self::Mapping => "mapping",
        }
    }
}

#[derive(Debug)]
pub enum Definition {
    Table(TargetTable),
    Dependency(Dependency),
    Mapping(Box<Mapping>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ImportFormat {
    ChaseBench,
    IBench,
}

#[derive(Debug)]
pub struct Chase {
    pub mode: ChaseMode,
    pub into: Option<String>,
    pub options: ChaseOptions,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ChaseMode {
    Run,
    Explain,
    Analyze,
    Graphviz,
}

#[derive(Debug)]
pub struct TargetTable {
    pub name: Name,
    pub columns: Vec<ColumnDefinition>,
    /// Those of single columns too, in the order written.
    pub constraints: Vec<Constraint>,
}

#[derive(Debug)]
pub struct ColumnDefinition {
    pub name: Name,
    /// `None` for `SURROGATE`.
    pub data_type: Option<Fragment<DataType>>,
    /// `SURROGATE OPTIONAL`.
    pub optional: bool,
    pub policy: Option<(Policy, Span)>,
}

#[derive(Debug)]
pub struct Constraint {
    pub name: Option<Name>,
    pub columns: Vec<Name>,
    pub kind: ConstraintKind,
    pub span: Span,
}

#[derive(Debug)]
pub enum ConstraintKind {
    PrimaryKey,
    Unique,
    /// Without `columns`, the parent's primary key is meant.
    ForeignKey {
        parent: Name,
        columns: Option<Vec<Name>>,
    },
}

#[derive(Debug)]
pub struct Dependency {
    pub name: Name,
    pub form: DependencyForm,
}

#[derive(Debug)]
pub enum DependencyForm {
    Determines {
        table: Name,
        lhs: Vec<Name>,
        rhs: Vec<Name>,
    },
    Tgd {
        body: Body,
        head: Vec<Atom>,
    },
    Egd {
        body: Body,
        equalities: Vec<(Term, Term)>,
    },
    /// `body -> FALSE`
    Denial {
        body: Body,
        rejects: bool,
    },
    /// `ON table (lhs) ALLOWS most (rhs)`
    Limit {
        table: Name,
        lhs: Vec<Name>,
        most: u32,
        rhs: Vec<Name>,
        rejects: bool,
    },
}

/// `atom, ... [WHERE condition]`
#[derive(Debug, Default)]
pub struct Body {
    pub atoms: Vec<Atom>,
    pub condition: Option<Box<OverVariables>>,
}

#[derive(Debug)]
pub struct Mapping {
    pub name: Name,
    pub priority: Option<OverVariables>,
    pub form: MappingForm,
}

/// A `PRIORITY` or a condition.
#[derive(Debug)]
pub struct OverVariables {
    /// Each `?variable` appears in it as a quoted column name.
    pub expression: Fragment<Expr>,
    pub variables: Vec<Name>,
}

#[derive(Debug)]
pub enum MappingForm {
    Insert {
        into: InsertTarget,
        query: Fragment<Box<Query>>,
    },
    ForEach {
        /// The text is a table or a subquery, and the syntax tree selects all of it.
        body: Fragment<Box<Query>>,
        exists: Vec<Name>,
        inserts: Vec<InsertRow>,
    },
    Rule {
        body: Body,
        head: Vec<Atom>,
    },
}

#[derive(Debug, Clone)]
pub struct InsertTarget {
    pub table: Name,
    pub columns: Option<Vec<Name>>,
}

#[derive(Debug)]
pub struct InsertRow {
    pub into: InsertTarget,
    pub values: Vec<Inserted>,
    pub span: Span,
}

#[derive(Debug)]
pub enum Inserted {
    Expression(Box<Fragment<Expr>>),
    /// A name from `EXISTS`; with arguments, a Skolem term.
    Invented {
        name: Name,
        arguments: Option<Vec<Inserted>>,
    },
}

/// `q(?x) <- atom, ...`. None of its terms is a Skolem term, and the body has every variable.
#[derive(Debug, Clone)]
pub struct ConjunctiveQuery {
    pub head: Vec<Term>,
    pub body: Vec<Atom>,
}

#[derive(Debug, Clone)]
pub struct Atom {
    /// The catalog and schema, if they were written.
    pub qualifiers: Vec<String>,
    /// In the letter case that was written; see [`super::find_table`].
    pub table: Name,
    pub terms: Vec<Term>,
    pub span: Span,
}

#[derive(Debug, Clone)]
pub enum Term {
    /// The name is without its question mark.
    Variable(Name),
    Constant(Constant),
    Skolem {
        function: Name,
        arguments: Vec<Term>,
    },
}

#[derive(Debug, Clone)]
pub struct Constant {
    pub text: String,
    pub quoted: bool,
    pub span: Span,
}

impl Term {
    pub fn span(&self) -> Span {
        match self {
            Self::Variable(name) | Self::Skolem { function: name, .. } => name.span.clone(),
            Self::Constant(constant) => constant.span.clone(),
        }
    }
}
