//! The head of a mapping: its values, its existentials and the facts that they make up.

use std::collections::HashMap;

use arrow::compute::can_cast_types;
use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Expr;

use super::table::{self, Place, count};
use crate::error::{Error, Result};
use crate::model::{Atom, Existential, HeadTerm, Table, Value};
use crate::sql::{InsertTarget, Name, Span, quote_text};

/// An expression over a mapping's body.
#[derive(Clone)]
pub struct BodyValue {
    pub expr: Expr,
    pub value: Value,
}

impl BodyValue {
    /// Refuses a value that the column can never hold.
    pub fn check_fits(&self, place: Place) -> Result<()> {
        let Value { sql, data_type } = &self.value;
        if data_type.is_null() {
            return Ok(());
        }
        let wanted = place.type_for(sql)?;
        if !can_cast_types(data_type, wanted) {
            let message =
                format!("{sql} is {data_type}, which cannot be cast to {place} ({wanted})");
            return Err(
                Error::new(message).hint("convert it in the mapping, or change the column's type")
            );
        }
        check_literal(&self.expr, place)
    }
}

#[derive(Default)]
pub struct Head<'a> {
    mapping: &'a str,
    pub atoms: Vec<Atom<HeadTerm>>,
    pub existentials: Vec<Existential<HeadTerm>>,
    pub values: Vec<BodyValue>,
    indexes: HashMap<Expr, usize>,
}

impl<'a> Head<'a> {
    pub fn new(mapping: &'a str) -> Self {
        Self {
            mapping,
            ..Self::default()
        }
    }

    /// The term for `value` at `place`, or as an argument of a Skolem term.
    pub fn value(&mut self, value: BodyValue, place: Option<Place>) -> Result<HeadTerm> {
        if value.value.data_type.is_null() {
            return Ok(HeadTerm::Omitted);
        }
        if let Some(place) = place {
            value.check_fits(place)?;
        }
        // As in SQL, each call of `random()` has a value of its own.
        if value.expr.is_volatile() {
            self.indexes.remove(&value.expr);
        }
        let index = self.indexes.entry(value.expr.clone()).or_insert_with(|| {
            self.values.push(value);
            self.values.len() - 1
        });
        Ok(HeadTerm::Value(*index))
    }

    pub fn existential(&mut self, name: &Name, arguments: Option<Vec<HeadTerm>>) -> HeadTerm {
        HeadTerm::Existential(existential_index(&mut self.existentials, name, arguments))
    }

    /// The values whose spelling counts: those for text columns, and those that name an invented
    /// value.
    pub fn texts(&self, tables: &[Table]) -> Vec<&Expr> {
        let cells = (self.atoms.iter())
            .flat_map(|atom| atom.terms.iter().zip(&tables[atom.table].columns))
            .filter_map(|(term, column)| column.ty.data_type().is_string().then_some(term));
        let arguments = (self.existentials.iter()).flat_map(|it| it.arguments.iter().flatten());
        let expression = |term: &HeadTerm| match term {
            HeadTerm::Value(index) => Some(&self.values[*index].expr),
            _ => None,
        };
        cells.chain(arguments).filter_map(expression).collect()
    }

    /// Names the mapping in an error about the value at `span`.
    pub fn blame(&self, error: Error, span: Span) -> Error {
        error.context(&format!("mapping {}", self.mapping)).at(span)
    }
}

/// The columns that an `INSERT` fills, in the order of its values.
pub struct Filled<'a> {
    index: usize,
    table: &'a Table,
    columns: Vec<usize>,
}

impl<'a> Filled<'a> {
    pub fn new(tables: &'a [Table], into: &InsertTarget) -> Result<Self> {
        let index = table::find(tables, &into.table)?;
        let table = &tables[index];
        let columns = match &into.columns {
            Some(names) => table::find_columns(table, names)?,
            None => (0..table.columns.len()).collect(),
        };
        Ok(Self {
            index,
            table,
            columns,
        })
    }

    pub fn places(&self) -> impl Iterator<Item = Place<'a>> {
        let table = self.table;
        self.columns
            .iter()
            .map(move |&column| Place { table, column })
    }

    pub fn check_count(&self, values: usize) -> Result<()> {
        if self.columns.len() == values {
            return Ok(());
        }
        let names = self
            .places()
            .map(Place::name)
            .collect::<Vec<_>>()
            .join(", ");
        let (wanted, given) = (count(self.columns.len(), "column"), count(values, "value"));
        let table = &self.table.name;
        Err(Error::new(format!(
            "this INSERT fills {wanted} of {table}, but gives {given}"
        ))
        .hint(format!(
            "give a value for each of {names}, or list just the columns to fill"
        )))
    }

    /// The fact that has these terms in the filled columns, and leaves the others out.
    pub fn atom(&self, given: Vec<HeadTerm>) -> Atom<HeadTerm> {
        let mut terms = vec![HeadTerm::Omitted; self.table.columns.len()];
        for (&column, term) in self.columns.iter().zip(given) {
            terms[column] = term;
        }
        Atom {
            table: self.index,
            terms,
        }
    }
}

/// The index of this existential, which is added if it is new.
pub fn existential_index<T: PartialEq>(
    existentials: &mut Vec<Existential<T>>,
    name: &Name,
    arguments: Option<Vec<T>>,
) -> usize {
    let existential = Existential {
        name: name.text.clone(),
        arguments,
    };
    let known = existentials.iter().position(|known| *known == existential);
    known.unwrap_or_else(|| {
        existentials.push(existential);
        existentials.len() - 1
    })
}

/// Refuses `expr` if it is a literal that does not fit the column.
pub fn check_literal(expr: &Expr, place: Place) -> Result<()> {
    match (expr, place.scalar_type()) {
        (Expr::Alias(alias), _) => check_literal(&alias.expr, place),
        (Expr::Literal(value, _), Some(wanted)) if value.cast_to(wanted).is_err() => {
            Err(Error::new(format!(
                "{} does not fit {place} ({wanted})",
                literal_sql(value)
            )))
        }
        _ => Ok(()),
    }
}

/// `value` as SQL that compares equal to it.
pub fn literal_sql(value: &ScalarValue) -> String {
    let data_type = value.data_type();
    if value.is_null() || data_type.is_integer() || data_type == DataType::Boolean {
        return value.to_string();
    }
    match value.cast_to(&DataType::Utf8) {
        Ok(text) if value.try_as_str().is_some() => quote_text(&text.to_string()),
        Ok(text)
            if data_type == DataType::Float64 && text.to_string().ends_with(char::is_numeric) =>
        {
            text.to_string()
        }
        Ok(text) => format!(
            "arrow_cast({}, {})",
            quote_text(&text.to_string()),
            quote_text(&data_type.to_string())
        ),
        Err(_) => quote_text(&value.to_string()),
    }
}
