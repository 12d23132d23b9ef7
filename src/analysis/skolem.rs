//! A Skolem term `f(x)` is a fact of a hidden table `f(x, value)` whose key is `x`.

use std::borrow::Cow;

use arrow::datatypes::DataType;

use crate::error::{Error, Result};
use crate::model::{Atom, Column, ColumnType, Fd, HeadTerm, Scenario, Table, Term, common_type};

/// The type of a hidden column that takes its values from the columns it is linked to.
pub const UNTYPED: DataType = DataType::Null;

/// Adds the hidden tables, their keys, and an atom for each Skolem term.
pub fn with_hidden_tables(scenario: &Scenario) -> Result<Cow<'_, Scenario>> {
    let mut extended = Cow::Borrowed(scenario);
    let declared = scenario.tables.len();
    for (index, mapping) in scenario.mappings.iter().enumerate() {
        for term in mapping.skolem_terms() {
            let extended = extended.to_mut();
            let table = hidden_table(extended, declared, term.function, term.types, same_label)?;
            let terms = [term.arguments, &[HeadTerm::Existential(term.existential)]].concat();
            extended.mappings[index].head.push(Atom { table, terms });
        }
    }
    for (index, tgd) in scenario.tgds.iter().enumerate() {
        for term in tgd.skolem_terms(&scenario.tables) {
            let extended = extended.to_mut();
            let table = hidden_table(extended, declared, term.function, term.types, common_type)?;
            let terms = [term.arguments, &[Term::Existential(term.existential)]].concat();
            extended.tgds[index].head.push(Atom { table, terms });
        }
    }
    Ok(extended)
}

/// The common type of two arguments in mappings. Their terms are labelled by the arguments' values,
/// so those that get one label must meet, and a label reads a timestamp without a zone as UTC.
fn same_label(a: &DataType, b: &DataType) -> Option<DataType> {
    common_type(a, b).or_else(|| match (a, b) {
        (DataType::Timestamp(x, _), DataType::Timestamp(y, _)) => {
            Some(DataType::Timestamp(*x.max(y), Some("+00:00".into())))
        }
        _ => None,
    })
}

/// The table of function `name` for arguments of these types. Arguments that have no `common` type,
/// such as 1 and '1', are never equal, so they get a table of their own.
fn hidden_table(
    scenario: &mut Scenario,
    declared: usize,
    name: &str,
    types: Vec<Option<DataType>>,
    common: fn(&DataType, &DataType) -> Option<DataType>,
) -> Result<usize> {
    let mut types: Vec<_> = types.into_iter().map(|ty| ty.unwrap_or(UNTYPED)).collect();
    if let Some(nested) = types.iter().find(|data_type| data_type.is_nested()) {
        return Err(
            Error::new(format!("an argument of {name}(...) has the type {nested}"))
                .hint("pass its fields as separate arguments"),
        );
    }
    let name = format!("{name}()");
    let arity = types.len();
    types.push(UNTYPED);
    for (index, table) in scenario.tables.iter_mut().enumerate().skip(declared) {
        if table.name != name || table.columns.len() != types.len() {
            continue;
        }
        let pairs = table.columns.iter().zip(&types);
        let widened = pairs.map(|(column, new)| match (column.ty.data_type(), new) {
            (&UNTYPED, other) | (other, &UNTYPED) => Some(other.clone()),
            (old, new) => common(old, new),
        });
        if let Some(widened) = widened.collect() {
            table.columns = columns(widened);
            return Ok(index);
        }
    }
    let table = scenario.tables.len();
    scenario.fds.push(Fd {
        name: name.clone(),
        table,
        lhs: (0..arity).collect(),
        rhs: vec![arity],
        primary: false,
    });
    let columns = columns(types);
    scenario.tables.push(Table { name, columns });
    Ok(table)
}

fn columns(types: Vec<DataType>) -> Vec<Column> {
    let count = types.len();
    let column = |(data_type, number)| {
        let name = match number == count {
            true => "value".to_owned(),
            false => format!("argument{number}"),
        };
        Column::new(name, ColumnType::Scalar(data_type))
    };
    types.into_iter().zip(1..).map(column).collect()
}
