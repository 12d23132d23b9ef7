//! The `WHERE` of a rule: its expression, and the warnings about it.

use std::collections::HashMap;
use std::ops::ControlFlow;

use arrow::datatypes::{DataType, Field};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, DFSchemaRef};
use datafusion::execution::SessionState;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator, cast, ident};
use datafusion::sql::sqlparser::ast;

use super::Sources;
use super::dependency::not_in_body;
use super::expression::expression;
use crate::analysis::{connected, positions_of};
use crate::error::{Error, Result};
use crate::model::{Atom, ColumnType, Condition, Conjunct, Formula, Input, Table, Term};
use crate::program::Program;
use crate::sql::{self, OverVariables};
use crate::warnings::{Warning, WarningKind};

/// A schema with a column for each of a body's `variables`. `written` may name no other.
pub fn schema_for<'a>(
    written: &OverVariables,
    variables: impl Iterator<Item = (&'a str, &'a DataType)> + Clone,
) -> Result<DFSchemaRef> {
    let names = variables.clone().map(|(name, _)| name);
    let is_unknown = |used: &&sql::Name| names.clone().all(|name| name != used.text);
    if let Some(unknown) = written.variables.iter().find(is_unknown) {
        return Err(not_in_body(unknown, names));
    }
    let fields = variables.map(|(name, data_type)| Field::new(name, data_type.clone(), true));
    Ok(DFSchema::from_unqualified_fields(fields.collect(), HashMap::new())?.into())
}

/// The condition as a boolean expression over the columns of [`schema_for`].
pub fn plan(written: &OverVariables, schema: &DFSchemaRef, sources: &Sources) -> Result<Expr> {
    refuse_bare_variables(written, schema)?;
    let bound = expression(&written.expression, schema, sources).map_err(|error| {
        error.hint(
            "a condition is an expression over the body's ?variables, with text in single quotes",
        )
    })?;
    match bound.value.data_type {
        DataType::Boolean => Ok(bound.expr),
        DataType::Null => Ok(cast(bound.expr, DataType::Boolean)),
        other => Err(
            Error::new(format!("a condition must be true or false, not {other}"))
                .hint("compare the value with another, as in WHERE ?score > 0.9")
                .at(written.expression.text.span()),
        ),
    }
}

/// A bare word is a constant in an atom, so it must not pass for a variable here.
fn refuse_bare_variables(written: &OverVariables, schema: &DFSchemaRef) -> Result<()> {
    let mut marked = Vec::from_iter(&written.variables);
    let bare = ast::visit_expressions(&written.expression.ast, |part| {
        let ast::Expr::Identifier(word) = part else {
            return ControlFlow::Continue(());
        };
        // The parser is given each ?variable as a quoted name.
        let is_own = |it: &&sql::Name| word.quote_style.is_some() && it.text == word.value;
        let is_marked = (marked.iter().position(is_own).map(|at| marked.remove(at))).is_some();
        let mut names = schema.fields().iter().map(|it| it.name());
        match names.find(|it| !is_marked && it.eq_ignore_ascii_case(&word.value)) {
            Some(name) => ControlFlow::Break((name, word.value.clone())),
            None => ControlFlow::Continue(()),
        }
    });
    let ControlFlow::Break((name, word)) = bare else {
        return Ok(());
    };
    Err(Error::new(format!(
        "{word} in a condition is neither a variable nor a value"
    ))
    .hint(format!(
        "write ?{name} for the variable, or '{word}' for the text"
    ))
    .at(written.expression.text.span()))
}

/// The two sides of an equality.
fn sides(conjunct: &Expr) -> Option<[&Expr; 2]> {
    match conjunct {
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: Operator::Eq,
            right,
        }) => Some([left.as_ref(), right.as_ref()]),
        _ => None,
    }
}

/// The pairs of variables that `condition` only holds for if they are equal.
pub fn equal_variables(condition: &Expr) -> Vec<[&str; 2]> {
    let equalities = split_conjunction(condition).into_iter().filter_map(sides);
    let columns = equalities.filter_map(|[a, b]| a.try_as_col().zip(b.try_as_col()));
    columns
        .map(|(a, b)| [a.name.as_str(), b.name.as_str()])
        .collect()
}

/// The variables of a dependency, while its condition is bound.
pub struct Scope<'a> {
    pub schema: &'a DFSchemaRef,
    /// Names that the condition equates have one index.
    pub indexes: &'a HashMap<String, usize>,
    pub state: &'a SessionState,
}

impl Scope<'_> {
    pub fn condition(&self, written: &OverVariables, planned: &Expr) -> Result<Condition> {
        let text = &written.expression.text;
        if planned.is_volatile() {
            return Err(Error::new(
                "the condition of a dependency must give the same answer each time",
            )
            .hint("call random(), uuid() or the like in a mapping, and keep the value in a column")
            .at(text.span()));
        }
        let conjuncts = split_conjunction(planned).into_iter();
        let conjuncts = conjuncts.map(|conjunct| self.conjunct(conjunct));
        Ok(Condition {
            sql: text.sql(),
            conjuncts: (conjuncts.collect::<Result<_>>()).map_err(|error| error.at(text.span()))?,
        })
    }

    fn conjunct(&self, conjunct: &Expr) -> Result<Conjunct> {
        let mut keys = None;
        if let Some([left, right]) = sides(conjunct) {
            let data_type = left.get_type(self.schema)?;
            let both = [self.formula(left)?, self.formula(right)?];
            let are_apart = both.iter().all(|side| !side.inputs.is_empty())
                && (both[0].variables()).any(|own| both[1].variables().all(|other| other != own));
            keys = (!data_type.is_nested() && are_apart).then_some(both);
        }
        Ok(Conjunct {
            test: self.formula(conjunct)?,
            sides: keys,
        })
    }

    fn formula(&self, expr: &Expr) -> Result<Formula> {
        let mut inputs: Vec<Input> = Vec::new();
        let renamed = expr.clone().transform_up(|expr| {
            let Some(column) = expr.try_as_col() else {
                return Ok(Transformed::no(expr));
            };
            let variable = self.indexes[&column.name];
            let field = self.schema.field(variable);
            let column = format!("?{}", field.name());
            if inputs.iter().all(|input| input.variable != variable) {
                inputs.push(Input {
                    variable,
                    column: column.clone(),
                    data_type: field.data_type().clone(),
                });
            }
            Ok(Transformed::yes(ident(column)))
        })?;
        Formula::new(renamed.data, inputs, self.state)
    }
}

/// Gives the error for a missing table a hint, if its atom is likely meant as a condition.
pub fn hint_if_function(error: Error, atom: &sql::Atom, state: &SessionState) -> Error {
    let name = atom.table.text.to_lowercase();
    match state.scalar_functions().contains_key(&name) {
        true => error.hint(format!(
            "{name} is a function, which goes after the atoms: atom, ... WHERE {name}(...) -> head"
        )),
        false => error,
    }
}

/// Whether `condition` compares atoms that no equality joins. Each of `atoms` lists its variables,
/// which are the columns of the condition.
pub fn compares_all_pairs<'a>(
    atoms: &[Vec<String>],
    condition: impl Iterator<Item = &'a Expr> + Clone,
) -> bool {
    let holders =
        |name: &String| Vec::from_iter((0..atoms.len()).filter(|&atom| atoms[atom].contains(name)));
    let touched = |expr: &Expr| {
        let columns = expr.column_refs().into_iter();
        Vec::from_iter(columns.flat_map(|column| holders(&column.name)))
    };
    let owner = |side: &Expr| {
        let columns = side.column_refs();
        let holds = |atom: &Vec<String>| columns.iter().all(|column| atom.contains(&column.name));
        atoms.iter().position(holds).filter(|_| !columns.is_empty())
    };
    let conjuncts = condition.flat_map(split_conjunction);
    let equalities = conjuncts.clone().filter_map(sides);
    let keys = equalities.filter_map(|[left, right]| Some(vec![owner(left)?, owner(right)?]));
    let joins = atoms.iter().flatten().map(holders).chain(keys);
    let groups = connected(atoms.len(), joins.map(Vec::into_iter));
    let is_within = |atoms: &[usize], group: &Vec<usize>| atoms.iter().all(|it| group.contains(it));
    (conjuncts.map(touched)).any(|atoms| !groups.iter().any(|group| is_within(&atoms, group)))
}

/// Says which conditions are slow, and which can never hold.
pub fn condition_warnings(program: &Program) -> Vec<Warning> {
    let scenario = &program.scenario;
    let mappings = scenario.mappings.iter().zip(&program.bodies);
    let mut warnings: Vec<Warning> = mappings
        .filter(|(_, body)| body.compares_all_pairs)
        .map(|(mapping, _)| all_pairs("mapping", &mapping.name))
        .collect();
    let tgds = (scenario.tgds.iter()).map(|it| (&it.name, &it.variables, &it.body, &it.condition));
    let egds = (scenario.egds.iter()).map(|it| (&it.name, &it.variables, &it.body, &it.condition));
    for (name, variables, body, condition) in tgds.chain(egds).filter(|it| !it.3.is_empty()) {
        let column = |term: &Term| match term {
            Term::Variable(variable) => Some(format!("?{}", variables[*variable])),
            _ => None,
        };
        let columns = |atom: &Atom<Term>| atom.terms.iter().filter_map(column).collect();
        let atoms: Vec<Vec<String>> = body.iter().map(columns).collect();
        let tests = condition.conjuncts.iter().map(|it| &it.test);
        if compares_all_pairs(&atoms, tests.clone().map(Formula::written)) {
            warnings.push(all_pairs("dependency", name));
        }
        warnings.extend(
            (tests.filter_map(|test| asks_about_unknowns(test, body, &scenario.tables)))
                .map(|why| format!("the condition of {name} {why}"))
                .map(|text| Warning::new(WarningKind::Condition, text))
                .next(),
        );
    }
    warnings
}

fn all_pairs(noun: &str, name: &str) -> Warning {
    let text = format!(
        "the {noun} {name} compares all pairs of rows, so its time grows with the square of their \
         number. Give it an equality to block on: a variable that its atoms share, such as a postcode"
    );
    Warning::new(WarningKind::AllPairs, text)
}

/// A dependency's condition sees only constants, which its author may not expect.
fn asks_about_unknowns(test: &Formula, body: &[Atom<Term>], tables: &[Table]) -> Option<String> {
    let is_surrogate = |input: &&Input| {
        let mut cells = positions_of(body, &Term::Variable(input.variable)).into_iter();
        cells.any(|(table, column)| tables[table].columns[column].ty == ColumnType::Surrogate)
    };
    if let Some(Input { column, .. }) = test.inputs.iter().find(is_surrogate) {
        return Some(format!(
            "never holds: {column} is in a SURROGATE column, and a condition holds only for \
             constants. To ask for the same id, repeat the variable in the atoms"
        ));
    }
    let mut tested = None;
    let found = test.written().exists(|part| {
        if let Expr::IsNull(operand) = part {
            tested = operand.try_as_col().map(|column| column.name.clone());
        }
        Ok(tested.is_some())
    });
    let column = found.ok().and(tested)?;
    Some(format!(
        "asks whether {column} IS NULL, which it never is: the condition of a dependency holds only \
         where every variable that it names is a constant"
    ))
}
