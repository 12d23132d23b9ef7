//! Binds a mapping of any form to a body plan and a head.

use std::collections::HashMap;
use std::ops::ControlFlow;

use arrow::datatypes::{DataType, Field};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::{Expr, LogicalPlan, lit};
use datafusion::sql::sqlparser::ast;

use super::Sources;
use super::dependency::not_in_body;
use super::head::{BodyValue, Head, check_literal, literal_sql};
use super::query_body::{self, QueryBody, expression};
use super::rule_body::{self, RuleBody, read_constant};
use super::table::{self, Place};
use crate::error::{Error, Result};
use crate::model::{self, Atom, HeadTerm, Table, Value};
use crate::program::Body;
use crate::sql::{self, Fragment, Inserted, MappingForm, Name, Priority, Term};

pub async fn bind(
    mapping: &sql::Mapping,
    tables: &[Table],
    sources: &Sources<'_>,
) -> Result<(model::Mapping, Body)> {
    let mut head = Head::default();
    let priority = mapping.priority.as_ref();
    let (plan, body_sql, priority) = match &mapping.form {
        MappingForm::Insert { into, query } => {
            let target = &tables[table::find(tables, &into.table)?];
            let QueryBody { plan, sql, columns } =
                query_body::bind(query, into, target, tables, sources).await?;
            let span = query.text.span();
            head.insert(
                tables,
                into,
                (columns.len(), span.clone()),
                |head, index, place| {
                    (query_body::literals(&plan, index).into_iter())
                        .try_for_each(|literal| check_literal(literal, place))
                        .and_then(|()| head.value(columns[index].clone(), Some(place)))
                        .map_err(|error| {
                            error
                                .context(&format!("mapping {}", mapping.name.text))
                                .at(span.clone())
                        })
                },
            )?;
            let priority = over_columns(priority, &plan, sources).map_err(|error| {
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
            let row = Row {
                mapping: &mapping.name.text,
                plan: &plan,
                exists,
                sources,
            };
            row.check_names()?;
            for insert in inserts {
                let values = (insert.values.len(), insert.span.clone());
                head.insert(tables, &insert.into, values, |head, index, place| {
                    row.term(head, &insert.values[index], Some(place))
                })?;
            }
            let priority = over_columns(priority, &plan, sources)?;
            (plan, body.text.sql(), priority)
        }
        MappingForm::Rule { body, head: atoms } => {
            let body = rule_body::bind(body, tables, sources).await?;
            for atom in atoms {
                let table = table::find_for_atom(tables, atom)?;
                let terms = atom.terms.iter().enumerate().map(|(column, term)| {
                    rule_term(
                        &mut head,
                        &body,
                        term,
                        Some(Place {
                            table: &tables[table],
                            column,
                        }),
                    )
                    .map_err(|error| {
                        error
                            .context(&format!("mapping {}", mapping.name.text))
                            .at(term.span())
                    })
                });
                let terms = terms.collect::<Result<_>>()?;
                head.atoms.push(Atom { table, terms });
            }
            let priority = priority.map(|priority| over_variables(priority, &body, sources));
            let priority = priority.transpose()?;
            (body.plan, body.sql, priority)
        }
    };
    let (expressions, values) = head
        .values
        .into_iter()
        .map(|bound| (bound.expr, bound.value))
        .unzip();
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
        },
    ))
}

/// What the `VALUES` of a `FOR EACH` can refer to.
struct Row<'a> {
    mapping: &'a str,
    plan: &'a LogicalPlan,
    exists: &'a [Name],
    sources: &'a Sources<'a>,
}

impl Row<'_> {
    fn check_names(&self) -> Result<()> {
        table::refuse_repeats(self.exists, "name")?;
        let is_column = |name: &&Name| {
            self.plan
                .schema()
                .has_column_with_unqualified_name(&name.text)
        };
        match self.exists.iter().find(is_column) {
            Some(name) => Err(
                Error::new(format!("{} is already a column of the body", name.text))
                    .hint("give the invented value another name")
                    .at(name.span.clone()),
            ),
            None => Ok(()),
        }
    }

    fn term(&self, head: &mut Head, inserted: &Inserted, place: Option<Place>) -> Result<HeadTerm> {
        match inserted {
            Inserted::Invented { name, arguments } => {
                let bind_all = |all: &Vec<_>| {
                    all.iter()
                        .map(|argument| self.term(head, argument, None))
                        .collect()
                };
                let arguments: Option<Result<_>> = arguments.as_ref().map(bind_all);
                Ok(head.existential(name, arguments.transpose()?))
            }
            Inserted::Expression(written) => {
                self.refuse_invented(written)?;
                let value = expression(written, self.plan.schema(), self.sources)?;
                head.value(value, place).map_err(|error| {
                    error
                        .context(&format!("mapping {}", self.mapping))
                        .at(written.text.span())
                })
            }
        }
    }

    fn refuse_invented(&self, written: &Fragment<ast::Expr>) -> Result<()> {
        let folds = self
            .sources
            .state
            .config_options()
            .sql_parser
            .enable_ident_normalization;
        let found = ast::visit_expressions(&written.ast, |expr| {
            let ident = match expr {
                ast::Expr::Identifier(ident) => Some(ident),
                ast::Expr::Function(function) => {
                    function.name.0.last().and_then(|part| part.as_ident())
                }
                _ => None,
            };
            let name = ident.map(|ident| match folds && ident.quote_style.is_none() {
                true => ident.value.to_ascii_lowercase(),
                false => ident.value.clone(),
            });
            let name =
                name.filter(|name| self.exists.iter().any(|invented| invented.text == *name));
            name.map_or(ControlFlow::Continue(()), ControlFlow::Break)
        });
        match found.break_value() {
            Some(name) => Err(Error::new(format!(
                "{name} is an invented value, so nothing can be computed from it"
            ))
            .hint(format!(
                "insert it as it is, or write {name}(...) for one value per list of arguments"
            ))
            .at(written.text.find(&name).unwrap_or(written.text.span()))),
            None => Ok(()),
        }
    }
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
            let value = match place {
                Some(place) => {
                    read_constant(constant, place.type_for(&sql::quote_text(&constant.text))?)
                        .map_err(|error| error.context(&place.to_string()))?
                }
                None => untyped_constant(constant),
            };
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

/// An argument of a Skolem term has no column to take its type from, so it is read as SQL would.
fn untyped_constant(constant: &sql::Constant) -> ScalarValue {
    let is_number = !constant.quoted && constant.text.ends_with(|c: char| c.is_ascii_digit());
    let mut numbers = [DataType::Int64, DataType::Float64]
        .into_iter()
        .filter(|_| is_number);
    let number = numbers.find_map(|data_type| read_constant(constant, &data_type).ok());
    number.unwrap_or_else(|| constant.text.as_str().into())
}

fn over_columns(
    priority: Option<&Priority>,
    plan: &LogicalPlan,
    sources: &Sources,
) -> Result<Option<Expr>> {
    let Some(priority) = priority else {
        return Ok(None);
    };
    if let Some(variable) = priority.variables.first() {
        return Err(Error::new("only a rule has ?variables")
            .hint("write the name of one of the body's columns")
            .at(variable.span.clone()));
    }
    rank(priority, plan.schema(), sources).map(Some)
}

fn over_variables(priority: &Priority, body: &RuleBody, sources: &Sources) -> Result<Expr> {
    if let Some(unknown) = priority
        .variables
        .iter()
        .find(|name| body.variable(&name.text).is_none())
    {
        return Err(not_in_body(
            unknown,
            body.variables.iter().map(|(name, _)| name.as_str()),
        ));
    }
    let fields = (body.variables.iter())
        .map(|(name, bound)| Field::new(name, bound.value.data_type.clone(), true));
    let schema = DFSchema::from_unqualified_fields(fields.collect(), HashMap::new())?;
    let expr = rank(priority, &schema.into(), sources).map_err(|error| {
        error.hint("the PRIORITY of a rule is an expression over its ?variables")
    })?;
    let replaced = expr.transform_up(|expr| match &expr {
        Expr::Column(column) if let Some(bound) = body.variable(&column.name) => {
            Ok(Transformed::yes(bound.expr.clone()))
        }
        _ => Ok(Transformed::no(expr)),
    })?;
    Ok(replaced.data)
}

fn rank(
    priority: &Priority,
    schema: &datafusion::common::DFSchemaRef,
    sources: &Sources,
) -> Result<Expr> {
    let BodyValue { expr, value } = expression(&priority.expression, schema, sources)?;
    if value.data_type.is_nested() {
        return Err(Error::new(format!(
            "a priority of type {} cannot be ranked",
            value.data_type
        ))
        .hint("use a number, a date, a timestamp or text")
        .at(priority.expression.text.span()));
    }
    Ok(expr)
}
