//! Whether each Skolem term has one value in all the firings, of any rule, that use it.

use std::collections::BTreeMap;

use arrow::datatypes::DataType;
use datafusion::functions_aggregate::expr_fn::{count, max};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{JoinType, LogicalPlanBuilder};
use datafusion::prelude::{Expr, col, concat, lit, when};
use parking_lot::Mutex;

use super::head::Head;
use super::report::Finding;
use super::target::Target;
use super::wildcards;
use crate::error::Result;
use crate::query::facts::has_rows;
use crate::query::pattern::variables_of;
use crate::query::relation::{Relation, Variables, union, variable};
use crate::query::term::{self, tuple};

/// Listing every candidate value of every firing is given up if it exceeds both of these.
const MAX_CANDIDATES_PER_FIRING: f64 = 16.0;
const MAX_CANDIDATES: f64 = 5e7;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Function {
    pub name: String,
    /// The kind of each argument, since the text `'1'` and the number 1 have the same term.
    kinds: Vec<DataType>,
}

#[derive(Clone)]
pub struct SkolemTerm {
    function: Function,
    /// The existential variable that stands for the term.
    pub value: usize,
    /// The variable of the demands that lists the arguments; NULL if the value is the firing's own.
    arguments: usize,
}

impl SkolemTerm {
    /// The term, and what to bind the variable `arguments` to, given each argument's term and type.
    pub fn new(
        name: &str,
        value: usize,
        arguments: usize,
        terms: Vec<(Expr, &DataType)>,
    ) -> Result<(Self, Expr)> {
        let (terms, kinds): (Vec<_>, _) = terms.into_iter().map(|(t, ty)| (t, kind(ty))).unzip();
        let shared = conjunction(terms.iter().cloned().map(term::is_not_plain_null));
        let list = when(shared.unwrap_or(lit(true)), tuple(terms)).end()?;
        let name = name.to_owned();
        let skolem = Self {
            function: Function { name, kinds },
            value,
            arguments,
        };
        Ok((skolem, list))
    }

    pub fn nested(name: &str) -> Finding {
        Finding::undecided(format!(
            "{name} has an invented value as an argument, so it is checked only within each firing"
        ))
    }
}

fn kind(data_type: &DataType) -> DataType {
    match data_type {
        DataType::Dictionary(_, values) => kind(values),
        integer if integer.is_integer() => DataType::Int64,
        text if text.is_string() => DataType::Utf8,
        other => other.clone(),
    }
}

/// A block of a head in which a Skolem term occurs.
pub struct Use {
    pub skolem: SkolemTerm,
    pub block: Head,
    /// A column whose labels the block needs and the result lacks.
    pub opaque: Option<String>,
}

#[derive(Default)]
pub struct Uses(Mutex<BTreeMap<Function, Vec<Use>>>);

impl Uses {
    pub fn add(&self, found: Use) {
        let function = found.skolem.function.clone();
        self.0.lock().entry(function).or_default().push(found);
    }

    pub fn take(&self) -> BTreeMap<Function, Vec<Use>> {
        std::mem::take(&mut self.0.lock())
    }
}

impl Use {
    /// The block, with the distinct demands that share the term's value.
    fn sharing(&self) -> Result<Head> {
        let mut block = self.block.clone();
        let mut wanted = variables_of(&block.atoms);
        wanted.insert(self.skolem.arguments);
        let shared = variable(self.skolem.arguments).is_not_null();
        block.demands = block.demands.filter([shared])?.distinct(&wanted)?;
        Ok(block)
    }
}

/// Counts the argument lists for which no single value meets all demands that can be met at all.
pub async fn check(target: &Target, function: &Function, uses: &[Use]) -> Result<Finding> {
    let mut demands = Vec::new();
    for found in uses {
        let arguments = variable(found.skolem.arguments).alias("arguments");
        demands.push(found.sharing()?.demands.plan.project([arguments])?);
    }
    let repeated = size_by(union(demands)?, &["arguments"])?.filter(col("size").gt(lit(1_i64)))?;
    if !has_rows(&target.context, repeated).await? {
        return Ok(Finding::default());
    }
    if let Some(column) = uses.iter().find_map(|found| found.opaque.as_ref()) {
        return Ok(Finding::needs_labels(column));
    }

    let mut candidates = Vec::new();
    for (index, found) in uses.iter().enumerate() {
        for class in wildcards::classes(&target.context, found.sharing()?).await? {
            let lookup = class.lookup(&Variables::from([found.skolem.value])).await?;
            let total = lookup.growth * class.largest_table();
            if lookup.growth > MAX_CANDIDATES_PER_FIRING && total > MAX_CANDIDATES {
                let reason = "too many rows fit each firing to compare the term's values";
                return Ok(Finding::undecided(reason));
            }
            let demand = class.demands.variables.iter().map(|&n| variable(n));
            let demand = tuple(demand.chain([lit(index.to_string())]));
            let Relation { plan, .. } = lookup.run(Some(class.demands), &class.wildcards)?;
            candidates.push(plan.project([
                variable(found.skolem.arguments).alias("arguments"),
                demand.alias("demand"),
                variable(found.skolem.value).alias("value"),
            ])?);
        }
    }
    let sample = concat(vec![
        lit(format!("no one value of {}(", function.name)),
        col("arguments"),
        lit(") fits every firing that uses it"),
    ]);
    let inconsistent = without_common_value(union(candidates)?.distinct()?)?;
    Finding::count(&target.context, inconsistent, sample).await
}

/// The `arguments` for which even the best `value` is a candidate of only some demands.
fn without_common_value(candidates: LogicalPlanBuilder) -> Result<LogicalPlanBuilder> {
    let best = size_by(candidates.clone(), &["arguments", "value"])?
        .aggregate([col("arguments")], [max(col("size")).alias("best")])?
        .project([col("arguments").alias("same"), col("best")])?;
    let demands = candidates.project([col("arguments"), col("demand")])?;
    let keys = (vec!["arguments"], vec!["same"]);
    Ok(size_by(demands.distinct()?, &["arguments"])?
        .join(best.build()?, JoinType::Inner, keys, None)?
        .filter(col("best").lt(col("size")))?)
}

fn size_by(rows: LogicalPlanBuilder, columns: &[&str]) -> Result<LogicalPlanBuilder> {
    let groups = columns.iter().map(|&name| col(name));
    Ok(rows.aggregate(groups, [count(lit(1)).alias("size")])?)
}
