//! Keys as functional dependencies, and foreign keys as tgds.

use std::sync::Arc;

use super::Defined;
use super::table::{self, Place, count};
use crate::error::{Error, Result};
use crate::model::{Atom, Condition, Fd, Scenario, Term, Tgd};
use crate::sql::{Constraint, ConstraintKind, Name, TargetTable};

pub fn names(table: &TargetTable) -> impl Iterator<Item = &str> {
    let named = table
        .constraints
        .iter()
        .filter_map(|constraint| constraint.name.as_ref());
    named.map(|name| name.text.as_str())
}

/// Names the unnamed constraints as PostgreSQL would, and refuses a name that is `taken`.
pub fn name_all(table: &mut TargetTable, taken: impl Fn(&str) -> bool) -> Result<()> {
    let written = || {
        table
            .constraints
            .iter()
            .filter_map(|constraint| constraint.name.as_ref())
    };
    table::refuse_repeats(written(), "constraint")?;
    if let Some(name) = written().find(|name| taken(&name.text)) {
        return Err(
            Error::new(format!("the dependency {} already exists", name.text))
                .hint("constraints and dependencies share their names; choose another")
                .at(name.span.clone()),
        );
    }
    for index in 0..table.constraints.len() {
        let constraint = &table.constraints[index];
        if constraint.name.is_some() {
            continue;
        }
        let columns: Vec<_> = constraint
            .columns
            .iter()
            .map(|name| name.text.as_str())
            .collect();
        let stem = match constraint.kind {
            ConstraintKind::PrimaryKey => format!("{}_pkey", table.name.text),
            ConstraintKind::Unique => format!("{}_{}_key", table.name.text, columns.join("_")),
            ConstraintKind::ForeignKey { .. } => {
                format!("{}_{}_fkey", table.name.text, columns.join("_"))
            }
        };
        let (mut text, mut number) = (stem.clone(), 0);
        while taken(&text) || names(table).any(|own| own == text) {
            number += 1;
            text = format!("{stem}{number}");
        }
        let span = constraint.span.clone();
        table.constraints[index].name = Some(Name { text, span });
    }
    Ok(())
}

/// Adds the constraints of the table at `index` to `scenario`.
pub fn bind_all(
    scenario: &mut Scenario,
    tables: &[Arc<Defined<TargetTable>>],
    index: usize,
) -> Result<()> {
    let definition = &tables[index].ast;
    if let Some(second) = primary_keys(definition).nth(1) {
        return Err(Error::new(format!("{} has two primary keys", definition.name.text))
            .hint("write PRIMARY KEY (a, b) for one key of two columns, or UNIQUE for a second key")
            .at(second.span.clone()));
    }
    for (constraint, name) in definition.constraints.iter().zip(names(definition)) {
        let name = name.to_owned();
        let table = &scenario.tables[index];
        let lhs = table::find_columns(table, &constraint.columns)?;
        let ConstraintKind::ForeignKey { parent, columns } = &constraint.kind else {
            let rhs = (0..table.columns.len())
                .filter(|column| !lhs.contains(column))
                .collect();
            let primary = matches!(constraint.kind, ConstraintKind::PrimaryKey);
            scenario.fds.push(Fd {
                name,
                table: index,
                lhs,
                rhs,
                primary,
            });
            continue;
        };
        let parent_index = table::find(&scenario.tables, parent)?;
        let columns = match columns {
            Some(columns) => columns,
            None => default_columns(&tables[parent_index].ast, parent)?,
        };
        let referenced = table::find_columns(&scenario.tables[parent_index], columns)?;
        let tgd = foreign_key(scenario, name, (index, &lhs), (parent_index, &referenced))
            .map_err(|error| error.at(constraint.span.clone()))?;
        scenario.tgds.push(tgd);
    }
    Ok(())
}

fn primary_keys(table: &TargetTable) -> impl Iterator<Item = &Constraint> {
    (table.constraints.iter())
        .filter(|constraint| matches!(constraint.kind, ConstraintKind::PrimaryKey))
}

fn default_columns<'a>(parent: &'a TargetTable, reference: &Name) -> Result<&'a [Name]> {
    let key = primary_keys(parent).next().ok_or_else(|| {
        Error::new(format!("{} has no primary key to refer to", reference.text))
            .hint(format!(
                "name the columns: REFERENCES {} (...)",
                reference.text
            ))
            .at(reference.span.clone())
    })?;
    Ok(&key.columns)
}

fn foreign_key(
    scenario: &Scenario,
    name: String,
    (child_index, columns): (usize, &[usize]),
    (parent_index, referenced): (usize, &[usize]),
) -> Result<Tgd> {
    let (child, parent) = (
        &scenario.tables[child_index],
        &scenario.tables[parent_index],
    );
    if columns.len() != referenced.len() {
        let (own, other) = (count(columns.len(), "column"), referenced.len());
        return Err(Error::new(format!(
            "this foreign key has {own}, but refers to {other}"
        )));
    }
    let mut terms = vec![Term::Omitted; parent.columns.len()];
    for (&column, &target) in columns.iter().zip(referenced) {
        Place {
            table: child,
            column,
        }
        .check_comparable(Place {
            table: parent,
            column: target,
        })?;
        terms[target] = Term::Variable(column);
    }
    Ok(Tgd {
        name,
        variables: child
            .columns
            .iter()
            .map(|column| column.name.clone())
            .collect(),
        existentials: Vec::new(),
        body: vec![Atom {
            table: child_index,
            terms: (0..child.columns.len()).map(Term::Variable).collect(),
        }],
        condition: Condition::default(),
        head: vec![Atom {
            table: parent_index,
            terms,
        }],
        foreign_key: true,
    })
}
