//! Keeps an inferred number from becoming text in another spelling than its file's.
//!
//! A column of `1.1` and `1.10` is inferred as numbers, which is right for prices. Cast to text,
//! both are `1.1`, which is wrong for codes. So we follow each value that a mapping uses as text back
//! to the columns it is copied from, and have their scans refuse a value that would print otherwise.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::Transformed;
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::logical_expr::{
    Distinct, Expr, ExprSchemable, LogicalPlan, Operator, TableScan, TableSource,
};

use super::table::FileTable;
use crate::error::Result;

/// The functions that return one of their arguments, or a part of one, rather than a new number.
const CHOOSERS: &[&str] = &[
    "any_value",
    "array_any_value",
    "array_element",
    "array_max",
    "array_min",
    "coalesce",
    "first_value",
    "get_field",
    "greatest",
    "lag",
    "last_value",
    "lead",
    "least",
    "max",
    "min",
    "nth_value",
    "nullif",
    "nvl",
    "nvl2",
];

/// `plan`, with scans that check the spelling of the numbers that reach `texts`, which are
/// expressions over its columns.
pub fn keep_spellings(plan: LogicalPlan, texts: &[&Expr]) -> Result<LogicalPlan> {
    let mut tracer = Tracer::default();
    for text in texts {
        tracer.expression(text, &plan, Route::default());
    }
    while let Some((plan, index, route)) = tracer.waiting.pop() {
        tracer.column(plan, index, route)?;
    }
    let found = tracer.found;
    if found.is_empty() {
        return Ok(plan);
    }
    let checked = plan.transform_up_with_subqueries(|node| {
        let LogicalPlan::TableScan(scan) = &node else {
            return Ok(Transformed::no(node));
        };
        let columns = found.get(&address(&scan.source));
        let Some((columns, mut table)) = columns.zip(inferred_table(scan)) else {
            return Ok(Transformed::no(node));
        };
        if let Some(reader) = &mut table.cover.reader {
            reader.typing.used_as_text.clone_from(columns);
        }
        let mut scan = scan.clone();
        scan.source = provider_as_source(Arc::new(table));
        Ok(Transformed::yes(LogicalPlan::TableScan(scan)))
    });
    Ok(checked?.data)
}

fn address(source: &Arc<dyn TableSource>) -> usize {
    Arc::as_ptr(source).addr()
}

/// A copy of the scan's table, if that infers its columns from text.
fn inferred_table(scan: &TableScan) -> Option<FileTable> {
    let provider = source_as_provider(&scan.source).ok()?;
    let table = provider.downcast_ref::<FileTable>()?;
    let reader = table.cover.reader.as_ref()?;
    reader.typing.inferred.then(|| table.clone())
}

/// What happens to a value between a column and the text that it becomes.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct Route {
    /// The fields that are taken from it, if it is a struct.
    fields: Vec<String>,
    /// Whether it is a float on the way, so that even `2` prints as `2.0`.
    as_float: bool,
}

#[derive(Default)]
struct Tracer<'a> {
    /// Output columns of plans, by index, that are yet to be followed.
    waiting: Vec<(&'a LogicalPlan, usize, Route)>,
    seen: HashSet<(*const LogicalPlan, usize, Route)>,
    /// For each table, the columns to check.
    found: HashMap<usize, BTreeSet<String>>,
}

impl<'a> Tracer<'a> {
    fn follow(&mut self, plan: &'a LogicalPlan, index: usize, route: Route) {
        if self.seen.insert((plan, index, route.clone())) {
            self.waiting.push((plan, index, route));
        }
    }

    fn column(&mut self, plan: &'a LogicalPlan, index: usize, mut route: Route) -> Result<()> {
        let (qualifier, field) = plan.schema().qualified_field(index);
        route.as_float |= field.data_type().is_floating();
        match plan {
            LogicalPlan::TableScan(scan) if inferred_table(scan).is_some() => {
                let mut names = Vec::new();
                respelled(
                    field.name(),
                    field.data_type(),
                    &route.fields,
                    route.as_float,
                    &mut names,
                );
                for name in names {
                    self.found
                        .entry(address(&scan.source))
                        .or_default()
                        .insert(name);
                }
            }
            LogicalPlan::Projection(it) => self.expression(&it.expr[index], &it.input, route),
            LogicalPlan::Distinct(Distinct::On(it)) => {
                self.expression(&it.select_expr[index], &it.input, route);
            }
            LogicalPlan::Aggregate(it) => {
                self.expression(plan.columnized_output_exprs()?[index].0, &it.input, route);
            }
            LogicalPlan::Window(it) => match index.checked_sub(it.input.schema().fields().len()) {
                Some(own) => self.expression(&it.window_expr[own], &it.input, route),
                None => self.follow(&it.input, index, route),
            },
            LogicalPlan::Unnest(it) => {
                let source = it.dependency_indices[index];
                if it.struct_type_columns.contains(&source) {
                    // The column for a struct's field is named `struct.field`.
                    let prefix = format!("{}.", it.input.schema().field(source).name());
                    let name = field.name().strip_prefix(&prefix).unwrap_or(field.name());
                    route.fields.insert(0, name.to_owned());
                }
                self.follow(&it.input, source, route);
            }
            LogicalPlan::Subquery(it) => self.follow(&it.subquery, index, route),
            LogicalPlan::SubqueryAlias(_)
            | LogicalPlan::Union(_)
            | LogicalPlan::RecursiveQuery(_) => {
                for input in plan.inputs() {
                    self.follow(input, index, route.clone());
                }
            }
            // The rest pass on columns of their inputs, under the same names.
            _ => {
                for input in plan.inputs() {
                    if let Some(at) = input
                        .schema()
                        .index_of_column_by_name(qualifier, field.name())
                    {
                        self.follow(input, at, route.clone());
                    }
                }
            }
        }
        Ok(())
    }

    /// Follows an expression over the columns of `input` to those that it copies.
    fn expression(&mut self, expr: &'a Expr, input: &'a LogicalPlan, route: Route) {
        let mut waiting = vec![(expr, route)];
        while let Some((expr, mut route)) = waiting.pop() {
            // A reference to an outer query has no type here.
            let data_type = expr.get_type(input.schema()).unwrap_or(DataType::Null);
            route.as_float |= data_type.is_floating();
            match expr {
                Expr::Column(column) => {
                    if let Some(index) = input.schema().maybe_index_of_column(column) {
                        self.follow(input, index, route);
                    }
                }
                Expr::ScalarSubquery(query) => self.follow(&query.subquery, 0, route),
                Expr::ScalarFunction(call) if call.name() == "get_field" => {
                    let names = call.args[1..]
                        .iter()
                        .flat_map(|name| name.as_literal()?.try_as_str()?);
                    route.fields.splice(..0, names.map(str::to_owned));
                    waiting.push((&call.args[0], route));
                }
                _ => {
                    let sources = copied(expr, &data_type).into_iter();
                    waiting.extend(sources.map(|source| (source, route.clone())));
                }
            }
        }
    }
}

/// The operands whose values, or whose spellings, show in the value of `expr`.
fn copied<'a>(expr: &'a Expr, data_type: &DataType) -> Vec<&'a Expr> {
    let computes = data_type.is_primitive() || *data_type == DataType::Boolean;
    let arguments = |name: &str, arguments: &'a [Expr]| match computes && !CHOOSERS.contains(&name)
    {
        true => Vec::new(),
        false => arguments.iter().collect(),
    };
    match expr {
        Expr::Alias(it) => vec![&it.expr],
        Expr::Cast(it) if !computes || data_type.is_floating() => vec![&it.expr],
        Expr::TryCast(it) if !computes || data_type.is_floating() => vec![&it.expr],
        Expr::BinaryExpr(it) if it.op == Operator::StringConcat => vec![&it.left, &it.right],
        Expr::Case(it) => {
            let results = it.when_then_expr.iter().map(|(_, result)| result);
            results.chain(&it.else_expr).map(AsRef::as_ref).collect()
        }
        Expr::ScalarFunction(it) => arguments(it.name(), &it.args),
        Expr::AggregateFunction(it) => arguments(it.func.name(), &it.params.args),
        Expr::WindowFunction(it) => arguments(it.fun.name(), &it.params.args),
        _ => Vec::new(),
    }
}

/// Adds the paths of the numbers within the column `name` that may print otherwise than they were
/// written. An inferred integer prints as it was written.
fn respelled(
    name: &str,
    kind: &DataType,
    fields: &[String],
    as_float: bool,
    names: &mut Vec<String>,
) {
    match kind {
        DataType::Float64 => names.push(name.to_owned()),
        DataType::Int64 if as_float => names.push(name.to_owned()),
        DataType::List(item) => respelled(name, item.data_type(), fields, as_float, names),
        DataType::Struct(all) => {
            // A struct that the query built may have taken the name from elsewhere.
            let taken = fields.first().filter(|taken| all.find(taken).is_some());
            for field in all
                .iter()
                .filter(|field| taken.is_none_or(|it| it == field.name()))
            {
                let (path, below) = (format!("{name}.{}", field.name()), fields.get(1..));
                respelled(
                    &path,
                    field.data_type(),
                    below.unwrap_or_default(),
                    as_float,
                    names,
                );
            }
        }
        _ => {}
    }
}
