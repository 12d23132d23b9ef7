//! Whether each Skolem term has one value in all the firings, of any rule, that use it.

use std::collections::BTreeMap;

use datafusion::functions_aggregate::expr_fn::{count, max, min};
use datafusion::logical_expr::{JoinType, LogicalPlanBuilder};
use datafusion::prelude::{Expr, cast, col, lit};
use parking_lot::Mutex;

use super::head::Head;
use super::report::Finding;
use super::route::Route;
use super::target::Target;
use super::{sample, wildcards};
use crate::error::Result;
use crate::query::pattern::variables_of;
use crate::query::relation::{Relation, Variables, union, variable};
use crate::query::runner::Runner;
use crate::query::term::{self, TERM_TYPE};

/// Listing every candidate value of every firing is given up if it exceeds both of these.
const MAX_CANDIDATES_PER_FIRING: f64 = 16.0;
const MAX_CANDIDATES: f64 = 5e7;

/// A variable that no rule has, for the list of a term's arguments.
const LIST: usize = 1 << 29;

#[derive(Clone)]
pub struct SkolemTerm {
    pub function: String,
    /// The existential variable that stands for the term.
    pub value: usize,
    /// Variables of the demands.
    pub arguments: Vec<usize>,
}

impl SkolemTerm {
    pub fn nested(function: &str) -> Finding {
        Finding::undecided(format!(
            "{function} has an invented value as an argument, so it is checked only within each firing"
        ))
    }
}

/// A block of a head in which a Skolem term occurs.
pub struct Use {
    pub skolem: SkolemTerm,
    pub block: Head,
    /// A column whose labels the block needs and the result lacks.
    pub opaque: Option<String>,
}

/// The uses of each function.
#[derive(Default)]
pub struct Uses(Mutex<BTreeMap<String, Vec<Use>>>);

impl Uses {
    pub fn add(&self, uses: Vec<Use>) {
        let mut functions = self.0.lock();
        for found in uses {
            functions
                .entry(found.skolem.function.clone())
                .or_default()
                .push(found);
        }
    }

    pub fn take(&self) -> BTreeMap<String, Vec<Use>> {
        std::mem::take(&mut self.0.lock())
    }
}

impl Use {
    /// The demands whose term is not their own, as it is with a NULL argument, with their [`LIST`].
    fn sharing(&self) -> Result<Relation> {
        let arguments = self.skolem.arguments.iter().map(|&n| variable(n));
        let demands = self.block.demands.clone();
        let demands = demands.filter(arguments.clone().map(term::is_not_plain_null))?;
        demands.bind(vec![(LIST, term::key(arguments))])
    }

    /// The columns `list` and `value`: the one value that keys leave for each demand, or else NULL.
    async fn values_by_key(&self) -> Result<LogicalPlanBuilder> {
        let (demands, goal) = (self.sharing()?, self.skolem.value);
        let (found, value) = match Route::to(goal, &self.block.atoms, &demands.variables).await? {
            Some(route) => {
                let keys = demands.distinct(&(&route.keys() | &Variables::from([LIST])))?;
                (
                    route.follow(keys, &Variables::from([LIST, goal]))?,
                    variable(goal),
                )
            }
            None => (
                demands.distinct(&Variables::from([LIST]))?,
                cast(term::null(), TERM_TYPE),
            ),
        };
        Ok(found
            .plan
            .project([variable(LIST).alias("list"), value.alias("value")])?)
    }
}

/// Counts the argument lists for which no single value meets all demands that can be met at all.
pub async fn check(target: &Target, function: &str, uses: &[Use]) -> Result<Finding> {
    let runner = &target.runner;
    let Some(unsettled) = unsettled_lists(runner, uses).await? else {
        return Ok(Finding::default());
    };
    let mut blocks = Vec::new();
    for found in uses {
        let mut block = found.block.clone();
        let wanted = &variables_of(&block.atoms) | &Variables::from([LIST]);
        let demands = found
            .sharing()?
            .join(unsettled.clone(), &Variables::new())?;
        if let Some(demands) = demands.distinct(&wanted)?.hold(runner).await? {
            block.demands = demands;
            blocks.push((block, found.skolem.value));
        }
    }
    let lists = blocks.iter().map(|(block, _)| {
        Ok(block
            .demands
            .plan
            .clone()
            .project([variable(LIST).alias("list")])?)
    });
    let lists = lists.collect::<Result<Vec<_>>>()?;
    if lists.is_empty() {
        return Ok(Finding::default());
    }
    let repeated = size_by(union(lists)?, &["list"])?.filter(col("size").gt(lit(1_i64)))?;
    if !runner.has_rows(repeated).await? {
        return Ok(Finding::default());
    }
    if let Some(column) = uses.iter().find_map(|found| found.opaque.as_ref()) {
        return Ok(Finding::needs_labels(column));
    }
    let Some(candidates) = candidates(runner, blocks).await? else {
        let reason = "too many rows fit each firing to compare the term's values";
        return Ok(Finding::undecided(reason));
    };
    if candidates.is_empty() {
        return Ok(Finding::default());
    }
    let lists = Relation::new(
        without_common_value(union(candidates)?)?,
        [(LIST, col("list"))],
    )?;
    let Some((count, row)) = sample::count(runner, lists).await? else {
        return Ok(Finding::default());
    };
    let arguments = show_list(runner, uses, row[&LIST]).await?;
    let sample = format!("no one value of {function}({arguments}) fits every firing that uses it");
    Ok(Finding::violated(count, &sample))
}

/// The argument lists for which keys do not lead every demand to one and the same value.
async fn unsettled_lists(runner: &Runner, uses: &[Use]) -> Result<Option<Relation>> {
    let mut values = Vec::new();
    for found in uses {
        values.extend(runner.hold(found.values_by_key().await?).await?);
    }
    if values.is_empty() {
        return Ok(None);
    }
    let summary = [
        count(lit(1)).alias("size"),
        count(col("value")).alias("found"),
        min(col("value")).alias("least"),
        max(col("value")).alias("greatest"),
    ];
    let unsettled = col("found")
        .lt(col("size"))
        .or(col("least").lt(col("greatest")));
    let lists = union(values)?
        .aggregate([col("list")], summary)?
        .filter(unsettled)?;
    Relation::new(lists, [(LIST, col("list"))])?
        .hold(runner)
        .await
}

/// The columns `list`, `demand` and `value`: every value of the term that meets each demand, unless
/// those are too many. Each block comes with the term's variable.
async fn candidates(
    runner: &Runner,
    blocks: Vec<(Head, usize)>,
) -> Result<Option<Vec<LogicalPlanBuilder>>> {
    let mut candidates = Vec::new();
    for (index, (block, value)) in (0..).zip(blocks) {
        for class in wildcards::classes(runner, block).await? {
            let lookup = class.lookup(&Variables::from([value])).await?;
            let growth = lookup.growth().await?;
            if growth > MAX_CANDIDATES_PER_FIRING && growth * class.largest_table() > MAX_CANDIDATES
            {
                return Ok(None);
            }
            let demand = class.demands.variables.iter().map(|&n| variable(n));
            let demand = term::tuple(demand.chain([term::literal(index)]));
            let found = lookup
                .run(Some(class.demands), &class.wildcards)?
                .plan
                .project([
                    variable(LIST).alias("list"),
                    demand.alias("demand"),
                    variable(value).alias("value"),
                ])?;
            candidates.extend(runner.hold(found.distinct()?).await?);
        }
    }
    Ok(Some(candidates))
}

/// The lists for which even the best `value` is a candidate of only some demands.
fn without_common_value(candidates: LogicalPlanBuilder) -> Result<LogicalPlanBuilder> {
    let best = size_by(candidates.clone(), &["list", "value"])?
        .aggregate([col("list")], [max(col("size")).alias("best")])?
        .project([col("list").alias("same"), col("best")])?;
    let demands = candidates.project([col("list"), col("demand")])?;
    let keys = (vec!["list"], vec!["same"]);
    Ok(size_by(demands.distinct()?, &["list"])?
        .join(best.build()?, JoinType::Inner, keys, None)?
        .filter(col("best").lt(col("size")))?)
}

fn size_by(rows: LogicalPlanBuilder, columns: &[&str]) -> Result<LogicalPlanBuilder> {
    let groups: Vec<Expr> = columns.iter().map(|&name| col(name)).collect();
    Ok(rows.aggregate(groups, [count(lit(1)).alias("size")])?)
}

async fn show_list(runner: &Runner, uses: &[Use], list: i128) -> Result<String> {
    let mut shown = Vec::new();
    for found in uses {
        let arguments = &found.skolem.arguments;
        let demands = found.sharing()?.filter([sample::is(LIST, list)])?;
        let demands = demands.keep(&arguments.iter().copied().collect())?;
        if let Some((_, row)) = sample::count(runner, demands).await? {
            for &number in arguments {
                shown.push(found.block.origins.show(runner, &row, number).await?);
            }
            break;
        }
    }
    Ok(shown.join(", "))
}
