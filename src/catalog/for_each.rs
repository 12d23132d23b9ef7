//! The head of `FOR EACH ... EXISTS ... INSERT INTO ... VALUES`.

use std::ops::ControlFlow;

use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast;

use super::Sources;
use super::expression::expression;
use super::head::{Filled, Head};
use super::table::{self, Place};
use crate::error::{Error, Result};
use crate::model::{HeadTerm, Table};
use crate::sql::{Fragment, InsertRow, Inserted, Name};

/// What the `VALUES` of a `FOR EACH` can refer to.
pub struct Row<'a> {
    pub plan: &'a LogicalPlan,
    pub exists: &'a [Name],
    pub sources: &'a Sources<'a>,
}

impl Row<'_> {
    /// Adds the facts of `inserts` to `head`.
    pub fn bind(&self, head: &mut Head, inserts: &[InsertRow], tables: &[Table]) -> Result<()> {
        self.check_names()?;
        for InsertRow { into, values, span } in inserts {
            let filled = Filled::new(tables, into)?;
            filled
                .check_count(values.len())
                .map_err(|error| error.at(span.clone()))?;
            let terms = values.iter().zip(filled.places());
            let terms = terms.map(|(value, place)| self.term(head, value, Some(place)));
            let atom = filled.atom(terms.collect::<Result<_>>()?);
            head.atoms.push(atom);
        }
        Ok(())
    }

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
                let value = expression(written, self.plan.schema(), self.sources);
                let value = match place.is_some_and(|place| place.scalar_type().is_none()) {
                    true => value.map_err(|error| {
                        error.hint("to invent a value, list its name after EXISTS")
                    })?,
                    false => value?,
                };
                let term = head.value(value, place);
                term.map_err(|error| head.blame(error, written.text.span()))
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
