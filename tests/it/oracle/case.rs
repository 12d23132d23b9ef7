//! Definitions and source rows as plain data. Everything is named by its index.

use rand::prelude::*;

use super::spelling::{Numbers, Spelling};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Type {
    Text,
    Number,
    Surrogate,
}

#[derive(Debug, Clone, Default)]
pub struct Case {
    pub sources: Vec<Source>,
    pub tables: Vec<Vec<Type>>,
    pub fds: Vec<Fd>,
    pub foreign_keys: Vec<ForeignKey>,
    pub tgds: Vec<Tgd>,
    pub egds: Vec<Egd>,
    pub mappings: Vec<Mapping>,
    /// A surrogate may also go into an ordinary column, which is refused if it can meet a constant.
    pub mixes_surrogates: bool,
    pub spelling: Spelling,
}

/// A constant is its text, and no value of [`Type::Text`] reads as a number. See [`Spelling`].
pub type Row = Vec<Option<String>>;

/// Variables and their types.
pub type Scope = Vec<(usize, Type)>;

#[derive(Debug, Clone)]
pub struct Source {
    pub columns: Vec<Type>,
    pub rows: Vec<Row>,
}

#[derive(Debug, Clone)]
pub struct Fd {
    pub table: usize,
    pub lhs: Vec<usize>,
    pub rhs: Vec<usize>,
    pub form: FdForm,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FdForm {
    Key,
    Determines,
    Rule,
}

#[derive(Debug, Clone)]
pub struct ForeignKey {
    pub table: usize,
    pub columns: Vec<usize>,
    pub parent: usize,
    pub parent_columns: Vec<usize>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Term {
    Variable(usize),
    Constant(String),
    Existential(usize),
    Skolem(usize, Vec<Term>),
    Null,
    Omitted,
}

#[derive(Debug, Clone)]
pub struct Atom {
    pub table: usize,
    pub terms: Vec<Term>,
}

#[derive(Debug, Clone)]
pub struct Tgd {
    pub body: Vec<Atom>,
    pub condition: Vec<Comparison>,
    pub head: Vec<Atom>,
}

/// One conjunct of a `WHERE`, between two variables or a variable and a constant.
pub type Comparison = (Term, Operator, Term);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Operator {
    Equal,
    Unequal,
    /// Of numbers.
    Less,
    /// Of texts: both have as many characters.
    AsLong,
    /// Of texts: at most one edit turns one into the other.
    Alike,
}

/// Without equalities it is a denial.
#[derive(Debug, Clone)]
pub struct Egd {
    pub body: Vec<Atom>,
    pub condition: Vec<Comparison>,
    pub equalities: Vec<(Term, Term)>,
}

/// Unless it is a rule, its body is one atom in which variable `i` is column `i`.
#[derive(Debug, Clone)]
pub struct Mapping {
    pub form: MappingForm,
    pub body: Vec<Atom>,
    pub head: Vec<Atom>,
    pub priority: Option<Priority>,
}

/// An expression over a number.
#[derive(Debug, Clone)]
pub struct Priority {
    pub term: Term,
    pub form: PriorityForm,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PriorityForm {
    Plain,
    Negated,
    /// A quarter of it, from a `CASE` whose first branch is an integer.
    Quarter,
    /// It, or 1.25 for NULL.
    Coalesced,
}

impl Priority {
    pub fn random(term: Term, spelling: Spelling, rng: &mut StdRng) -> Self {
        use PriorityForm::{Coalesced, Negated, Plain, Quarter};
        let form = match spelling.numbers {
            Numbers::Timestamp => Plain,
            _ => *[Plain, Plain, Negated, Quarter, Coalesced]
                .choose(rng)
                .unwrap(),
        };
        Self { term, form }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MappingForm {
    Insert,
    ForEachTable,
    /// Over a query that selects only the columns in use.
    ForEachQuery,
    Rule,
}

impl Mapping {
    /// The variables that make up a row of the body, and so tell firings apart.
    pub fn row_variables(&self) -> Vec<usize> {
        let mut variables = match self.form {
            MappingForm::Rule | MappingForm::ForEachTable => variables(terms(&self.body)),
            MappingForm::Insert | MappingForm::ForEachQuery => {
                variables(terms(&self.head).chain(self.priority.iter().map(|p| &p.term)))
            }
        };
        variables.sort();
        variables.dedup();
        variables
    }
}

pub fn terms(atoms: &[Atom]) -> impl Iterator<Item = &Term> {
    atoms.iter().flat_map(|atom| &atom.terms)
}

/// Every occurrence of a variable.
pub fn variables<'a>(terms: impl IntoIterator<Item = &'a Term>) -> Vec<usize> {
    let within = |term: &Term| match term {
        Term::Variable(variable) => vec![*variable],
        Term::Skolem(_, arguments) => variables(arguments),
        _ => Vec::new(),
    };
    terms.into_iter().flat_map(within).collect()
}

impl Case {
    pub fn rows(&self) -> usize {
        self.sources.iter().map(|source| source.rows.len()).sum()
    }

    /// Every case that lacks just one definition, head atom or row of this one. Of many rows, an
    /// eighth is left out at a time.
    pub fn smaller(&self) -> Vec<Self> {
        let mut cases = Vec::new();
        let mut remove = |count: usize, from: &dyn Fn(&mut Self, usize)| {
            cases.extend((0..count).map(|index| {
                let mut case = self.clone();
                from(&mut case, index);
                case
            }));
        };
        remove(self.mappings.len(), &|case, i| _ = case.mappings.remove(i));
        remove(self.tgds.len(), &|case, i| _ = case.tgds.remove(i));
        remove(self.egds.len(), &|case, i| _ = case.egds.remove(i));
        remove(self.foreign_keys.len(), &|case, i| {
            _ = case.foreign_keys.remove(i)
        });
        remove(self.fds.len(), &|case, i| _ = case.fds.remove(i));
        for (m, mapping) in self.mappings.iter().enumerate() {
            if mapping.head.len() > 1 {
                remove(mapping.head.len(), &|case, i| {
                    _ = case.mappings[m].head.remove(i)
                });
            }
        }
        for (s, source) in self.sources.iter().enumerate() {
            let step = if source.rows.len() > 32 {
                source.rows.len() / 8
            } else {
                1
            };
            remove(source.rows.len() / step, &|case, i| {
                case.sources[s].rows.drain(i * step..(i + 1) * step);
            });
        }
        cases
    }
}
