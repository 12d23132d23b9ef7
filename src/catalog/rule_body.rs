//! The body of a rule over sources, as a plan of scans, filters and equi-joins, and as SQL.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{
    Column, DFSchemaRef, JoinConstraint, JoinType, NullEquality, ScalarValue, TableReference,
};
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::binary::comparison_coercion;
use datafusion::logical_expr::{
    Expr, Filter, Join, LogicalPlan, LogicalPlanBuilder, Projection, lit,
};

use super::head::{BodyValue, literal_sql};
use super::table::check_arity;
use super::{Sources, condition};
use crate::error::{Error, Result};
use crate::model::{self, Table, Value, plain_type};
use crate::sql::{Atom, Body, Constant, DistinctNames, OverVariables, Term, quote_name};

/// DataFusion's optimiser takes time cubic in the length of a run of joins; a projection ends one.
const JOIN_RUN: usize = 12;

pub struct RuleBody {
    /// One column for each variable, in order of first appearance.
    pub plan: LogicalPlan,
    pub sql: String,
    pub variables: Vec<(String, BodyValue)>,
    pub compares_all_pairs: bool,
}

impl RuleBody {
    pub fn variable(&self, name: &str) -> Option<&BodyValue> {
        self.variables
            .iter()
            .find(|(known, _)| known == name)
            .map(|(_, value)| value)
    }

    /// See [`condition::schema_for`].
    pub fn schema_for(&self, written: &OverVariables) -> Result<DFSchemaRef> {
        let variables = self.variables.iter();
        let typed = variables.map(|(name, bound)| (name.as_str(), &bound.value.data_type));
        condition::schema_for(written, typed)
    }

    /// An expression over the variables as one over the columns of the plan.
    pub fn over_columns(&self, expr: Expr) -> Result<Expr> {
        let replaced = expr.transform_up(|expr| match &expr {
            Expr::Column(column) if let Some(bound) = self.variable(&column.name) => {
                Ok(Transformed::yes(bound.expr.clone()))
            }
            _ => Ok(Transformed::no(expr)),
        })?;
        Ok(replaced.data)
    }

    /// DataFusion's optimiser moves each part of the condition down to its scan or join.
    fn filter(
        mut self,
        written: &OverVariables,
        atoms: &[Atom],
        sources: &Sources,
    ) -> Result<Self> {
        let planned = condition::plan(written, &self.schema_for(written)?, sources)?;
        let name = |term: &Term| match term {
            Term::Variable(name) => Some(name.text.clone()),
            _ => None,
        };
        let names = |atom: &Atom| atom.terms.iter().filter_map(name).collect();
        let atoms: Vec<Vec<String>> = atoms.iter().map(names).collect();
        self.compares_all_pairs = condition::compares_all_pairs(&atoms, [&planned].into_iter());
        let column = |name: &str| self.variable(name).map_or("", |bound| &bound.value.sql);
        let sql = written.expression.text.sql_over(column);
        self.sql = format!("(SELECT * FROM {} WHERE {sql})", self.sql);
        let filter = Filter::try_new(self.over_columns(planned)?, Arc::new(self.plan))?;
        self.plan = LogicalPlan::Filter(filter);
        Ok(self)
    }
}

/// One atom's table, under an alias if there are several.
struct Scan<'a> {
    plan: LogicalPlan,
    sql: String,
    /// Each of its variables, with the first column that holds it.
    variables: Vec<(&'a str, BodyValue)>,
    /// What its constants and repeated variables ask for.
    conditions: Vec<String>,
}

pub async fn bind(body: &Body, targets: &[Table], sources: &Sources<'_>) -> Result<RuleBody> {
    let joined = bind_atoms(&body.atoms, targets, sources).await?;
    match &body.condition {
        Some(condition) => joined.filter(condition, &body.atoms, sources),
        None => Ok(joined),
    }
}

async fn bind_atoms(atoms: &[Atom], targets: &[Table], sources: &Sources<'_>) -> Result<RuleBody> {
    let mut scans = Vec::with_capacity(atoms.len());
    let mut aliases = DistinctNames::default();
    for atom in atoms {
        let alias = (atoms.len() > 1).then_some(&mut aliases);
        let scan = scan(atom, alias, targets, sources).await;
        scans.push(scan.map_err(|error| error.at(atom.table.span.clone()))?);
    }
    if let [scan] = scans.as_slice()
        && scan.conditions.is_empty()
    {
        let Scan {
            plan,
            sql,
            variables,
            ..
        } = scans.remove(0);
        let variables = variables
            .into_iter()
            .map(|(name, value)| (name.to_owned(), value))
            .collect();
        return Ok(RuleBody {
            plan,
            sql,
            variables,
            compares_all_pairs: false,
        });
    }
    project(&scans, join(&scans, atoms)?)
}

fn read_constant(constant: &Constant, data_type: &DataType) -> Result<ScalarValue> {
    let data_type = match data_type {
        DataType::Dictionary(_, values) => values,
        DataType::Null => &DataType::Utf8,
        other => other,
    };
    model::Constant::new(&constant.text, data_type)?.value()
}

async fn scan<'a>(
    atom: &'a Atom,
    aliases: Option<&mut DistinctNames>,
    targets: &[Table],
    sources: &Sources<'_>,
) -> Result<Scan<'a>> {
    let (table, provider) = (sources.find(atom, targets).await)
        .map_err(|error| condition::hint_if_function(error, atom, sources.state))?;
    check_arity(
        atom,
        provider
            .schema()
            .fields()
            .iter()
            .map(|field| field.name().as_str()),
    )?;
    let is_view = provider.get_logical_plan().is_some();
    let mut plan = LogicalPlanBuilder::scan(table.clone(), provider_as_source(provider), None)?;
    if is_view {
        // A view that was made from a DataFrame has not had its types coerced yet.
        plan = sources.analyze(plan.build()?)?.into();
        sources.check_plan(plan.plan(), targets)?;
    }
    let parts: Vec<_> = table.to_vec().iter().map(|part| quote_name(part)).collect();
    let (mut sql, mut prefix) = (parts.join("."), String::new());
    if let Some(alias) = aliases.map(|aliases| aliases.unique(table.table())) {
        prefix = format!("{}.", quote_name(&alias));
        if table != TableReference::bare(alias.as_str()) {
            sql = format!("{sql} AS {}", quote_name(&alias));
            plan = plan.alias(TableReference::bare(alias))?;
        }
    }

    let mut variables: Vec<(&str, BodyValue)> = Vec::new();
    let (mut filters, mut conditions) = (Vec::new(), Vec::new());
    for (term, (table, field)) in atom.terms.iter().zip(plan.schema().iter()) {
        let column = BodyValue {
            expr: Expr::Column(Column::from((table, field))),
            value: Value {
                sql: format!("{prefix}{}", quote_name(field.name())),
                data_type: field.data_type().clone(),
            },
        };
        let (expr, sql) = match term {
            Term::Variable(name) => match variables.iter().find(|(known, _)| *known == name.text) {
                Some((_, first)) => {
                    check_joinable(&name.text, first, &column)
                        .map_err(|error| error.at(term.span()))?;
                    (first.expr.clone(), first.value.sql.clone())
                }
                None => {
                    variables.push((&name.text, column));
                    continue;
                }
            },
            Term::Constant(constant) => {
                let value = read_constant(constant, field.data_type()).map_err(|error| {
                    error
                        .context(&format!("{}.{}", atom.table.text, field.name()))
                        .hint("a variable starts with a question mark; anything else is a constant")
                        .at(term.span())
                })?;
                let sql = literal_sql(&value);
                (lit(value), sql)
            }
            Term::Skolem { .. } => {
                return Err(Error::new("a body cannot hold a Skolem term").at(term.span()));
            }
        };
        conditions.push(format!("{} = {sql}", column.value.sql));
        filters.push(column.expr.eq(expr));
    }
    if let Some(filter) = filters.into_iter().reduce(Expr::and) {
        plan = plan.filter(filter)?;
    }
    Ok(Scan {
        plan: plan.build()?,
        sql,
        variables,
        conditions,
    })
}

fn check_joinable(variable: &str, a: &BodyValue, b: &BodyValue) -> Result<()> {
    let (a, b) = (&a.value, &b.value);
    // SQL would read the text as a number or date, and so join '007' with 7 or fail halfway.
    let alike = is_text(&a.data_type) == is_text(&b.data_type)
        || a.data_type.is_null()
        || b.data_type.is_null();
    match comparison_coercion(&a.data_type, &b.data_type).filter(|_| alike) {
        Some(_) => Ok(()),
        None => Err(Error::new(format!(
            "?{variable}: {} ({}) and {} ({}) have types that do not match",
            a.sql, a.data_type, b.sql, b.data_type
        ))
        .hint("cast one of them in a view, or write the body as a query")),
    }
}

fn is_text(data_type: &DataType) -> bool {
    matches!(plain_type(data_type), DataType::Utf8 | DataType::Binary)
}

/// The scans, joined.
struct Joined<'a> {
    plan: LogicalPlan,
    /// The same as SQL, from `FROM` on.
    sql: String,
    /// The column that holds each variable.
    columns: HashMap<&'a str, &'a BodyValue>,
}

/// Joins the scans, taking next one that shares a variable with those before, if there is one.
fn join<'a>(scans: &'a [Scan], atoms: &[Atom]) -> Result<Joined<'a>> {
    let mut waiting: Vec<_> = scans.iter().zip(atoms).collect();
    let mut columns: HashMap<&str, &BodyValue> = HashMap::new();
    let mut kept = Vec::new();
    let mut plan = LogicalPlanBuilder::empty(true).build()?;
    let mut sql = String::new();
    for step in 0..scans.len() {
        let connected = |(scan, _): &(&Scan, _)| {
            scan.variables
                .iter()
                .any(|(name, _)| columns.contains_key(name))
        };
        let (scan, atom) = waiting.remove(waiting.iter().position(connected).unwrap_or(0));
        let (mut on, mut conditions) = (Vec::new(), Vec::new());
        for (name, column) in &scan.variables {
            let Some(earlier) = columns.get(name) else {
                columns.insert(name, column);
                kept.push(column.expr.clone());
                continue;
            };
            check_joinable(name, earlier, column).map_err(|error| error.at(atom.span.clone()))?;
            on.push((earlier.expr.clone(), column.expr.clone()));
            conditions.push(format!("{} = {}", earlier.value.sql, column.value.sql));
        }
        sql += &match (step, conditions.is_empty()) {
            (0, _) => format!(" FROM {}", scan.sql),
            (_, true) => format!(" CROSS JOIN {}", scan.sql),
            (_, false) => format!(" JOIN {} ON {}", scan.sql, conditions.join(" AND ")),
        };
        plan = match step {
            0 => scan.plan.clone(),
            _ => inner_join(plan, scan.plan.clone(), on)?,
        };
        if (step + 1) % JOIN_RUN == 0 && !kept.is_empty() {
            plan = LogicalPlan::Projection(Projection::try_new(kept.clone(), Arc::new(plan))?);
        }
    }
    let conditions: Vec<_> = scans
        .iter()
        .flat_map(|scan| &scan.conditions)
        .map(String::as_str)
        .collect();
    if !conditions.is_empty() {
        sql += &format!(" WHERE {}", conditions.join(" AND "));
    }
    Ok(Joined { plan, sql, columns })
}

fn inner_join(left: LogicalPlan, right: LogicalPlan, on: Vec<(Expr, Expr)>) -> Result<LogicalPlan> {
    Ok(LogicalPlan::Join(Join::try_new(
        Arc::new(left),
        Arc::new(right),
        on,
        None,
        JoinType::Inner,
        JoinConstraint::On,
        NullEquality::NullEqualsNothing,
        false,
    )?))
}

/// Keeps one column for each variable, under the source's name for it if that is still free.
fn project(scans: &[Scan], mut joined: Joined) -> Result<RuleBody> {
    let mut names = DistinctNames::default();
    let (mut exprs, mut select, mut variables) = (Vec::new(), Vec::new(), Vec::new());
    for (variable, _) in scans.iter().flat_map(|scan| &scan.variables) {
        let Some(column) = joined.columns.remove(*variable) else {
            continue;
        };
        let own = column
            .expr
            .try_as_col()
            .map_or(*variable, |column| &column.name);
        let name = names.unique(if names.contains(own) { variable } else { own });
        let sql = quote_name(&name);
        select.push(match name == own {
            true => column.value.sql.clone(),
            false => format!("{} AS {sql}", column.value.sql),
        });
        exprs.push(column.expr.clone().alias(&name));
        let value = Value {
            sql,
            data_type: column.value.data_type.clone(),
        };
        let expr = Expr::Column(Column::new_unqualified(name));
        variables.push(((*variable).to_owned(), BodyValue { expr, value }));
    }
    if exprs.is_empty() {
        // A body without variables has one distinct row or none, and a row needs a column.
        exprs.push(lit(true).alias("holds"));
        select.push("true AS holds".to_owned());
    }
    Ok(RuleBody {
        plan: LogicalPlan::Projection(Projection::try_new(exprs, Arc::new(joined.plan))?),
        sql: format!("(SELECT {}{})", select.join(", "), joined.sql),
        variables,
        compares_all_pairs: false,
    })
}
