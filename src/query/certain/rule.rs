//! Certain answers of a conjunctive query in ChaseBench's notation.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::prelude::{DataFrame, SessionContext, lit};

use super::require_labels;
use crate::error::{Error, Result};
use crate::model::{ColumnType, common_type};
use crate::output::ChaseResult;
use crate::query::facts::Facts;
use crate::query::joins::evaluate;
use crate::query::pattern::{
    Binding, Pattern, Slot, identify, places_of, self_joined, variables_of,
};
use crate::query::relation::{Variables, variable};
use crate::sql::{Atom, ConjunctiveQuery, Name, Term, find_table};

/// The variables of a query, numbered in order of appearance.
#[derive(Default)]
struct Numbering<'a>(Vec<&'a Name>);

impl<'a> Numbering<'a> {
    fn number(&mut self, name: &'a Name) -> usize {
        let known = self.0.iter().position(|other| other.text == name.text);
        known.unwrap_or_else(|| {
            self.0.push(name);
            self.0.len() - 1
        })
    }
}

/// A query without answer variables gives the one row `true` if it holds, and otherwise none.
pub async fn certain_rule(
    context: &SessionContext,
    result: &ChaseResult,
    rule: &ConjunctiveQuery,
) -> Result<DataFrame> {
    let tables = Facts::of_result(context, result);
    let mut numbering = Numbering::default();
    let mut columns = Vec::new();
    let mut taken = HashSet::new();
    for term in &rule.head {
        let (value, mut name) = match term {
            Term::Variable(name) => (variable(numbering.number(name)), name.text.clone()),
            Term::Constant(constant) => (lit(&constant.text), constant.text.clone()),
            Term::Skolem { .. } => return Err(skolem_term(term)),
        };
        while !taken.insert(name.clone()) {
            name.push('_');
        }
        columns.push((value, name));
    }
    let answers: Variables = (0..numbering.0.len()).collect();

    let mut body = Vec::new();
    for atom in &rule.body {
        body.push(pattern(atom, &tables, &mut numbering, &answers)?);
    }
    for number in variables_of(&body) {
        let places = places_of(&body, number);
        check_types(numbering.0[number], &places)?;
        if places.len() > 1 && !answers.contains(&number) {
            require_labels(result.labels, &places).await?;
        }
    }
    let repeated = self_joined(&body);
    identify(&mut body, &repeated, Binding::Identity).await?;

    if columns.is_empty() {
        columns.push((lit(true), "holds".to_owned()));
    }
    let matches = evaluate(&body, &answers).await?.distinct(&answers)?;
    let columns = columns.into_iter().map(|(value, name)| value.alias(name));
    let plan = matches.plan.project(columns)?.build()?;
    Ok(context.execute_logical_plan(plan).await?)
}

fn pattern<'a>(
    atom: &'a Atom,
    tables: &[Arc<Facts>],
    numbering: &mut Numbering<'a>,
    answers: &Variables,
) -> Result<Pattern> {
    let names = tables.iter().map(|facts| facts.table.name.as_str());
    let facts = tables[find_table(&atom.table, names, "result table")?].clone();
    let (table, columns) = (&facts.table.name, &facts.table.columns);
    if atom.terms.len() != columns.len() {
        let (has, given) = (columns.len(), atom.terms.len());
        let names: Vec<_> = columns.iter().map(|column| column.name.as_str()).collect();
        return Err(Error::new(format!(
            "{table} has {has} columns, but this atom has {given} terms"
        ))
        .hint(format!(
            "an atom lists every column in order: {}",
            names.join(", ")
        ))
        .at(atom.span.clone()));
    }
    let slots =
        atom.terms
            .iter()
            .zip(columns)
            .map(|(term, column)| match term {
                Term::Variable(name) => {
                    let number = numbering.number(name);
                    // An answer holds constants only, so its variables never join on an unknown.
                    let is_answer = answers.contains(&number);
                    Ok(Slot::Variable(
                        number,
                        if is_answer {
                            Binding::Value
                        } else {
                            Binding::Term
                        },
                    ))
                }
                Term::Constant(constant) => Slot::constant(&constant.text, &column.ty)
                    .map_err(|error| error.at(term.span())),
                Term::Skolem { .. } => Err(skolem_term(term)),
            });
    let slots = slots.collect::<Result<_>>()?;
    Ok(Pattern { facts, slots })
}

fn skolem_term(term: &Term) -> Error {
    Error::new("a query cannot hold a Skolem term").at(term.span())
}

fn check_types(name: &Name, places: &[(&Arc<Facts>, usize)]) -> Result<()> {
    let mut scalars =
        places
            .iter()
            .filter_map(|&(facts, column)| match &facts.table.columns[column].ty {
                ColumnType::Surrogate => None,
                ColumnType::Scalar(ty) => Some((facts.describe(column), ty)),
            });
    if let Some((first, a)) = scalars.next()
        && let Some((other, b)) = scalars.find(|(_, b)| common_type(a, b).is_none())
    {
        let message = format!("?{} joins {first} ({a}) and {other} ({b})", name.text);
        return Err(Error::new(format!("{message}, whose types do not match"))
            .hint("write the query in SQL, with a cast")
            .at(name.span.clone()));
    }
    Ok(())
}
