//! The Skolem terms of mappings and tgds, with the types of their arguments.

use arrow::datatypes::DataType;

use super::{ColumnType, Existential, HeadTerm, Mapping, Table, Term, Tgd, canonical_type};

/// One Skolem term in the head of a rule.
pub struct SkolemTerm<'a, T> {
    /// Its index in the rule's `existentials`.
    pub existential: usize,
    pub function: &'a str,
    pub arguments: &'a [T],
    /// The [`canonical_type`] of each argument, or `None` if it is NULL or always invented.
    pub types: Vec<Option<DataType>>,
}

impl Mapping {
    /// Whether `existential` is a Skolem term that is a plain NULL if an argument is: the head puts
    /// it in `SURROGATE OPTIONAL` columns only. Atoms on other than these `tables` do not count.
    pub fn is_optional(&self, existential: usize, tables: &[Table]) -> bool {
        let atoms = (self.head.iter()).filter_map(|atom| Some((atom, tables.get(atom.table)?)));
        let cells = atoms.flat_map(|(atom, table)| atom.terms.iter().zip(&table.columns));
        let mut own = cells
            .filter(|cell| *cell.0 == HeadTerm::Existential(existential))
            .peekable();
        self.existentials[existential].arguments.is_some()
            && own.peek().is_some()
            && own.all(|cell| cell.1.optional)
    }

    pub fn skolem_terms(&self) -> impl Iterator<Item = SkolemTerm<'_, HeadTerm>> {
        skolem_terms(&self.existentials, |argument| match argument {
            HeadTerm::Value(value) => Some(canonical_type(&self.values[*value].data_type)),
            HeadTerm::Existential(_) | HeadTerm::Omitted => None,
        })
    }
}

impl Tgd {
    pub fn skolem_terms<'a>(
        &'a self,
        tables: &'a [Table],
    ) -> impl Iterator<Item = SkolemTerm<'a, Term>> {
        skolem_terms(&self.existentials, |argument| match argument {
            Term::Constant(constant) => Some(constant.data_type().clone()),
            _ => (self.body.iter())
                .flat_map(|atom| atom.terms.iter().zip(&tables[atom.table].columns))
                .find_map(|(term, column)| match &column.ty {
                    ColumnType::Scalar(data_type) if term == argument => Some(data_type.clone()),
                    _ => None,
                }),
        })
    }
}

fn skolem_terms<T>(
    existentials: &[Existential<T>],
    type_of: impl Fn(&T) -> Option<DataType>,
) -> impl Iterator<Item = SkolemTerm<'_, T>> {
    let numbered = existentials.iter().enumerate();
    numbered.filter_map(move |(existential, Existential { name, arguments })| {
        let arguments = arguments.as_deref()?;
        Some(SkolemTerm {
            existential,
            function: name,
            arguments,
            types: arguments.iter().map(&type_of).collect(),
        })
    })
}
