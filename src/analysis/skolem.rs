//! A Skolem term `f(x)` is a fact of a hidden table `f(x, value)` whose key is `x`.

use std::borrow::Cow;

use arrow::datatypes::DataType;

use super::positions::{self, plain_type, positions_of};
use crate::error::{Error, Result};
use crate::model::{
    Atom, Column, ColumnType, Existential, Fd, HeadTerm, Scenario, Table, Term, common_type,
};

/// The type of a hidden column that takes its values from the columns it is linked to.
pub const UNTYPED: DataType = DataType::Null;

/// Adds the hidden tables, their keys, and an atom for each Skolem term.
pub fn with_hidden_tables(scenario: &Scenario) -> Result<Cow<'_, Scenario>> {
    let mut extended = Cow::Borrowed(scenario);
    let declared = scenario.tables.len();
    for (index, mapping) in scenario.mappings.iter().enumerate() {
        for (number, name, arguments) in skolem_terms(&mapping.existentials) {
            let types = arguments.iter().map(|argument| match argument {
                HeadTerm::Value(value) => plain_type(&mapping.values[*value].data_type),
                _ => UNTYPED,
            });
            let extended = extended.to_mut();
            let table = hidden_table(extended, declared, name, types.collect())?;
            let terms = [arguments, &[HeadTerm::Existential(number)]].concat();
            extended.mappings[index].head.push(Atom { table, terms });
        }
    }
    for (index, tgd) in scenario.tgds.iter().enumerate() {
        for (number, name, arguments) in skolem_terms(&tgd.existentials) {
            let types = arguments.iter().map(|argument| match argument {
                Term::Constant(text) if text.parse::<i64>().is_ok() => DataType::Int64,
                Term::Constant(_) => DataType::Utf8,
                _ => positions_of(&tgd.body, argument)
                    .into_iter()
                    .find_map(|cell| match &positions::column(&scenario.tables, cell).ty {
                        ColumnType::Scalar(data_type) => Some(data_type.clone()),
                        ColumnType::Surrogate => None,
                    })
                    .unwrap_or(UNTYPED),
            });
            let extended = extended.to_mut();
            let table = hidden_table(extended, declared, name, types.collect())?;
            let terms = [arguments, &[Term::Existential(number)]].concat();
            extended.tgds[index].head.push(Atom { table, terms });
        }
    }
    Ok(extended)
}

fn skolem_terms<T>(existentials: &[Existential<T>]) -> impl Iterator<Item = (usize, &str, &[T])> {
    let numbered = existentials.iter().enumerate();
    numbered.filter_map(|(number, e)| Some((number, e.name.as_str(), e.arguments.as_deref()?)))
}

/// The table of function `name` for arguments of these types. Arguments that cannot be compared,
/// such as 1 and '1', are never equal, so they get a table of their own.
fn hidden_table(
    scenario: &mut Scenario,
    declared: usize,
    name: &str,
    mut types: Vec<DataType>,
) -> Result<usize> {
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
            (old, new) => common_type(old, new),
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
    let column = |(data_type, number)| Column {
        name: match number == count {
            true => "value".to_owned(),
            false => format!("argument{number}"),
        },
        ty: ColumnType::Scalar(data_type),
    };
    types.into_iter().zip(1..).map(column).collect()
}
