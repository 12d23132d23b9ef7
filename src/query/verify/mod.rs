//! `VERIFY`: does a result satisfy every mapping and dependency?
//!
//! Each check is a query for counterexamples, which are counted and sampled. A firing of a mapping or
//! tgd makes a *demand*: values for which the head's atoms must be in the result. Most demands are
//! shown to be met along a `route` of keys, and `head` searches for the others.

mod condition;
mod equalities;
mod guards;
mod head;
mod links;
mod mapping;
mod report;
mod route;
mod sample;
mod skolem;
mod target;
mod tgd;
mod variation;
mod wildcards;

use datafusion::execution::SessionState;
use datafusion::prelude::SessionContext;
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};

pub use report::Verdict;
use report::{Check, Finding};
use target::Target;

use crate::error::{Error, Result};
use crate::output::ChaseResult;
use crate::program::Program;

/// Below this many rows, splitting a query among threads costs more than it saves.
const SMALL_TABLE: u64 = 50_000;

pub async fn verify(
    context: &SessionContext,
    program: &Program,
    result: &ChaseResult,
) -> Result<Verdict> {
    let scenario = &program.scenario;
    if scenario.tables.is_empty() {
        return Err(
            Error::new("there are no definitions to verify the result against")
                .hint("run the statements that define its target tables and mappings first"),
        );
    }
    let target = &Target::open(tuned(context, result), scenario, result).await?;
    let at_once = target.runner.queries_at_once();

    let mut checks = Vec::new();
    for (mapping, body) in scenario.mappings.iter().zip(&program.bodies) {
        let finding = mapping::check(target, mapping, body);
        checks.push(named("mapping", &mapping.name, finding));
    }
    for fd in &scenario.fds {
        checks.push(named("dependency", &fd.name, equalities::fd(target, fd)));
    }
    for egd in &scenario.egds {
        checks.push(match egd.is_denial() {
            true => named("dependency", &egd.name, condition::denial(target, egd)),
            false => named("dependency", &egd.name, equalities::egd(target, egd)),
        });
    }
    for limit in &scenario.limits {
        checks.push(named(
            "dependency",
            &limit.name,
            guards::limit(target, limit),
        ));
    }
    for tgd in &scenario.tgds {
        checks.push(named("dependency", &tgd.name, tgd::check(target, tgd)));
    }
    for facts in &target.tables {
        let finding = equalities::table(target, facts);
        checks.push(named("table", &facts.table.name, finding));
    }
    let mut done = run(checks, at_once).await?;

    let functions = target.skolem_uses.take();
    let consistency = functions.iter().map(|(function, uses)| {
        let finding = skolem::check(target, function, uses);
        named("Skolem function", function, finding)
    });
    done.extend(run(consistency.collect(), at_once).await?);
    // These two kinds are not definitions of their own, so they are listed only if at fault.
    done.retain(|check| matches!(check.kind, "mapping" | "dependency") || !check.finding.holds());
    Verdict::new(&done)
}

fn tuned(context: &SessionContext, result: &ChaseResult) -> SessionState {
    let mut state = context.state();
    if result.tables.iter().all(|table| table.rows < SMALL_TABLE) {
        state.config_mut().options_mut().execution.target_partitions = 1;
    }
    state
}

fn named<'a>(
    kind: &'static str,
    name: &str,
    finding: impl Future<Output = Result<Finding>> + Send + 'a,
) -> BoxFuture<'a, Result<Check>> {
    let name = name.to_owned();
    let check = move |finding| Check {
        kind,
        name,
        finding,
    };
    finding.map(|finding| finding.map(check)).boxed()
}

async fn run(checks: Vec<BoxFuture<'_, Result<Check>>>, at_once: usize) -> Result<Vec<Check>> {
    let running = stream::iter(checks).buffered(at_once).boxed();
    running.try_collect().await
}
