//! Binds a mapping of any form to a body plan and a head.

use datafusion::logical_expr::{Expr, LogicalPlanBuilder, lit};

use super::dependency::bind_constant;
use super::head::{BodyValue, Head, literal_sql};
use super::rule_body::{self, RuleBody};
use super::table::{self, Place};
use super::{Sources, check_plan_size, for_each, insert, priority};
use crate::error::Result;
use crate::model::{self, Atom, HeadTerm, Table, Value};
use crate::program::Body;
use crate::sql::{self, MappingForm, Term};

pub async fn bind(
    mapping: &sql::Mapping,
    tables: &[Table],
    sources: &Sources<'_>,
) -> Result<(model::Mapping, Body)> {
    let mut head = Head::new(&mapping.name.text);
    let written = mapping.priority.as_ref();
    let mut compares_all_pairs = false;
    let (plan, body_sql, priority) = match &mapping.form {
        MappingForm::Insert { into, query } => {
            let (plan, sql) = insert::bind(&mut head, into, query, tables, sources).await?;
            let priority = priority::over_columns(written, &plan, sources).map_err(|error| {
                error.hint("PRIORITY sees the query's own columns; to rank by one that is not inserted, use FOR EACH")
            })?;
            (plan, sql, priority)
        }
        MappingForm::ForEach {
            body,
            exists,
            inserts,
        } => {
            let plan = sources.plan(body.ast.clone(), &body.text, tables).await?;
            for_each::Row {
                plan: &plan,
                exists,
                sources,
            }
            .bind(&mut head, inserts, tables)?;
            let priority = priority::over_columns(written, &plan, sources)?;
            (plan, body.text.sql(), priority)
        }
        MappingForm::Rule { body, head: atoms } => {
            let body = rule_body::bind(body, tables, sources).await?;
            check_plan_size(&body.plan)?;
            compares_all_pairs = body.compares_all_pairs;
            for atom in atoms {
                rule_atom(&mut head, &body, atom, tables)?;
            }
            let priority = written.map(|written| priority::over_variables(written, &body, sources));
            (body.plan, body.sql, priority.transpose()?)
        }
    };
    let plan = crate::lake::keep_spellings(plan, &head.texts(tables))?;
    let values = head
        .values
        .into_iter()
        .map(|bound| (bound.expr, bound.value));
    let (expressions, values): (Vec<_>, _) = values.unzip();
    // Repeats of a row are one firing, but `uuid()` in the head would give each its own facts.
    let plan = match expressions.iter().chain(&priority).any(Expr::is_volatile) {
        true => LogicalPlanBuilder::from(plan).distinct()?.build()?,
        false => plan,
    };
    let mapping = model::Mapping {
        name: mapping.name.text.clone(),
        body_sql,
        values,
        existentials: head.existentials,
        head: head.atoms,
    };
    Ok((
        mapping,
        Body {
            plan,
            values: expressions,
            priority,
            compares_all_pairs,
            rejected: Default::default(),
        },
    ))
}

fn rule_atom(head: &mut Head, body: &RuleBody, atom: &sql::Atom, tables: &[Table]) -> Result<()> {
    let table = table::find_for_atom(tables, atom)?;
    let mut terms = Vec::new();
    for (column, term) in atom.terms.iter().enumerate() {
        let place = Place {
            table: &tables[table],
            column,
        };
        let bound = rule_term(head, body, term, Some(place));
        terms.push(bound.map_err(|error| head.blame(error, term.span()))?);
    }
    head.atoms.push(Atom { table, terms });
    Ok(())
}

fn rule_term(
    head: &mut Head,
    body: &RuleBody,
    term: &Term,
    place: Option<Place>,
) -> Result<HeadTerm> {
    match term {
        Term::Variable(name) => match body.variable(&name.text) {
            Some(value) => head.value(value.clone(), place),
            None => Ok(head.existential(name, None)),
        },
        Term::Constant(constant) => {
            let value = bind_constant(constant, place)?.value()?;
            let described = Value {
                sql: literal_sql(&value),
                data_type: value.data_type(),
            };
            head.value(
                BodyValue {
                    expr: lit(value),
                    value: described,
                },
                place,
            )
        }
        Term::Skolem {
            function,
            arguments,
        } => {
            let arguments = arguments
                .iter()
                .map(|argument| rule_term(head, body, argument, None));
            let arguments = arguments.collect::<Result<_>>()?;
            Ok(head.existential(function, Some(arguments)))
        }
    }
}
