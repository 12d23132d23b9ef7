//! Target tables: their columns and types, and finding them by name.

use std::collections::HashSet;

use arrow::datatypes::DataType;
use datafusion::execution::SessionState;

use super::column_type::{omits_precision, scalar_type};
use crate::error::{Error, Result};
use crate::model::{Column, ColumnType, Criterion, Table, common_type, companion_name};
use crate::output::CONFLICTS_TABLE;
use crate::sql::{self, Name, did_you_mean};

pub fn bind(table: &sql::TargetTable, state: &SessionState) -> Result<Table> {
    if table.name.text == CONFLICTS_TABLE {
        return Err(
            Error::new(format!("the name {CONFLICTS_TABLE} is reserved"))
                .hint(
                    "a chase with on_conflict 'resolve' lists conflicts there; choose another name",
                )
                .at(table.name.span.clone()),
        );
    }
    let names = || table.columns.iter().map(|column| &column.name);
    refuse_repeats(names(), "column")?;
    let companions: HashSet<_> = names().map(|name| companion_name(&name.text)).collect();
    if let Some(name) = names().find(|name| companions.contains(&name.text)) {
        return Err(Error::new(format!(
            "{} is the name of another column's labels",
            name.text
        ))
        .hint("a result keeps the labels of column c in c__label; rename one of the two")
        .at(name.span.clone()));
    }
    let columns = table.columns.iter().map(|column| {
        let ty = match &column.data_type {
            Some(written) => ColumnType::Scalar(scalar_type(written, state)?),
            None => ColumnType::Surrogate,
        };
        check_policy(column, &ty)?;
        Ok(Column {
            name: column.name.text.clone(),
            ty,
            precision_omitted: column.data_type.as_ref().is_some_and(omits_precision),
            optional: column.optional,
            policy: column.policy.clone().map(|(policy, _)| policy),
        })
    });
    Ok(Table {
        name: table.name.text.clone(),
        columns: columns.collect::<Result<_>>()?,
    })
}

fn check_policy(column: &sql::ColumnDefinition, ty: &ColumnType) -> Result<()> {
    let (Some((policy, span)), name) = (&column.policy, &column.name.text) else {
        return Ok(());
    };
    let error = match ty {
        ColumnType::Surrogate => Error::new(format!(
            "{name} is SURROGATE, and invented values merge without a conflict"
        ))
        .hint("put ON CONFLICT on the columns whose values must not differ"),
        ColumnType::Scalar(data_type)
            if policy.uses(Criterion::Longest) && !data_type.is_string() =>
        {
            Error::new(format!(
                "LONGEST counts characters, but {name} is {data_type}"
            ))
            .hint("use MAX or MIN, or declare the column as VARCHAR")
        }
        ColumnType::Scalar(_) => return Ok(()),
    };
    Err(error.at(span.clone()))
}

pub fn refuse_repeats<'a>(names: impl IntoIterator<Item = &'a Name>, noun: &str) -> Result<()> {
    let mut seen = HashSet::new();
    match names.into_iter().find(|name| !seen.insert(&name.text)) {
        Some(Name { text, span }) => {
            Err(Error::new(format!("the {noun} {text} is listed twice")).at(span.clone()))
        }
        None => Ok(()),
    }
}

/// The table with exactly this name.
pub fn find(tables: &[Table], name: &Name) -> Result<usize> {
    let names = || tables.iter().map(|table| table.name.as_str());
    names().position(|table| table == name.text).ok_or_else(|| {
        Error::new(format!("there is no target table named {}", name.text))
            .hint(match tables.is_empty() {
                true => "declare it first with CREATE TARGET TABLE".to_owned(),
                false => did_you_mean(&name.text, names()),
            })
            .at(name.span.clone())
    })
}

/// The table that `atom` names, which must have a column for each of its terms.
pub fn find_for_atom(tables: &[Table], atom: &sql::Atom) -> Result<usize> {
    if !atom.qualifiers.is_empty() {
        return Err(Error::new("the name of a target table has one part").at(atom.span.clone()));
    }
    let names = tables.iter().map(|table| table.name.as_str());
    let index = sql::find_table(&atom.table, names, "target table")?;
    check_arity(
        atom,
        tables[index]
            .columns
            .iter()
            .map(|column| column.name.as_str()),
    )?;
    Ok(index)
}

pub fn check_arity<'a>(
    atom: &sql::Atom,
    columns: impl ExactSizeIterator<Item = &'a str>,
) -> Result<()> {
    if columns.len() == atom.terms.len() {
        return Ok(());
    }
    let (table, terms) = (&atom.table.text, count(atom.terms.len(), "term"));
    Err(Error::new(format!(
        "{table} has {}, but this atom has {terms}",
        count(columns.len(), "column")
    ))
    .hint(format!(
        "an atom lists every column in order: {}",
        columns.collect::<Vec<_>>().join(", ")
    ))
    .at(atom.span.clone()))
}

/// The positions of distinct columns of `table`.
pub fn find_columns(table: &Table, names: &[Name]) -> Result<Vec<usize>> {
    refuse_repeats(names, "column")?;
    let columns = || table.columns.iter().map(|column| column.name.as_str());
    let find = |name: &Name| {
        columns()
            .position(|column| column == name.text)
            .ok_or_else(|| {
                Error::new(format!("{} has no column named {}", table.name, name.text))
                    .hint(did_you_mean(&name.text, columns()))
                    .at(name.span.clone())
            })
    };
    names.iter().map(find).collect()
}

/// "1 column" or "2 columns".
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// One column of a target table.
#[derive(Clone, Copy)]
pub struct Place<'a> {
    pub table: &'a Table,
    pub column: usize,
}

impl<'a> Place<'a> {
    pub fn name(self) -> &'a str {
        &self.table.columns[self.column].name
    }

    /// `None` for a `SURROGATE` column.
    pub fn scalar_type(self) -> Option<&'a DataType> {
        match &self.table.columns[self.column].ty {
            ColumnType::Scalar(data_type) => Some(data_type),
            ColumnType::Surrogate => None,
        }
    }

    /// The column's type, if it can hold the constant or expression `value`.
    pub fn type_for(self, value: &str) -> Result<&'a DataType> {
        self.scalar_type().ok_or_else(|| {
            Error::new(format!("{self} is SURROGATE, so it cannot hold {value}")).hint(
                "a SURROGATE column only holds invented values: a name from EXISTS, a variable \
                 that is not in the body, or a Skolem term such as f(x)",
            )
        })
    }

    /// Refuses two columns whose constants can never be equal.
    pub fn check_comparable(self, other: Place) -> Result<()> {
        match (self.scalar_type(), other.scalar_type()) {
            (Some(a), Some(b)) if common_type(a, b).is_none() => Err(Error::new(format!(
                "{self} ({a}) and {other} ({b}) have types that do not match"
            ))
            .hint("give both columns the same type")),
            _ => Ok(()),
        }
    }
}

impl std::fmt::Display for Place<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}.{}", self.table.name, self.name())
    }
}
