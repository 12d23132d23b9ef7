//! Replaces `ExchangeExec` with shuffles that Ballista carries out.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::physical_expr::expressions::col;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::{ExecutionPlan, Partitioning};

use super::pack::{Cargo, PackExec};
use super::route::RouteExec;
use super::sets::SaturationSetsExec;
use crate::analysis::{Route, Routing};
use crate::exec::{ExchangeExec, SaturationChaseExec};
use crate::shuffle::parcel;

pub fn distribute(plan: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
    plan.transform_down(|plan| match plan.downcast_ref::<SaturationChaseExec>() {
        Some(chase) if !mappings(chase.children()[0]).is_empty() => {
            shuffled(chase).map(Transformed::yes)
        }
        _ => Ok(Transformed::no(plan)),
    })
    .data()
}

/// The inputs of the exchange in `plan`. An optimiser may have put operators above that.
fn mappings(plan: &Arc<dyn ExecutionPlan>) -> Vec<&Arc<dyn ExecutionPlan>> {
    match plan.is::<ExchangeExec>() {
        true => plan.children(),
        false => plan.children().into_iter().flat_map(mappings).collect(),
    }
}

fn shuffled(chase: &SaturationChaseExec) -> Result<Arc<dyn ExecutionPlan>> {
    let (mut assignments, mut links, mut linked) = (Vec::new(), Vec::new(), Vec::new());
    for (input, layout) in mappings(chase.children()[0])
        .into_iter()
        .zip(&chase.analysis.layouts)
    {
        let pack = |cargo, routes| {
            Arc::new(PackExec::new(cargo, routes, vec![Arc::clone(input)]))
                as Arc<dyn ExecutionPlan>
        };
        assignments.push(pack(Cargo::Assignments, layout.routes.clone()));
        let by_set: Vec<Route> = layout
            .routes
            .iter()
            .filter(|route| route.routing == Routing::BySet)
            .cloned()
            .collect();
        if !by_set.is_empty() {
            linked.extend(by_set.iter().cloned());
            links.push(pack(Cargo::Links, by_set));
        }
    }
    let mut parcels = UnionExec::try_new(assignments)?;
    if !links.is_empty() {
        let gathered =
            |input| Arc::new(CoalescePartitionsExec::new(input)) as Arc<dyn ExecutionPlan>;
        let sets = Arc::new(SaturationSetsExec::new(vec![gathered(UnionExec::try_new(
            links,
        )?)]));
        parcels = Arc::new(RouteExec::new(linked, vec![gathered(sets), parcels]));
    }
    let by_bucket = Partitioning::Hash(vec![col("bucket", &parcel::SCHEMA)?], chase.partitions());
    let input = Arc::new(RepartitionExec::try_new(parcels, by_bucket)?);
    let (analysis, envelope) = (Arc::clone(&chase.analysis), Arc::clone(&chase.envelope));
    Ok(Arc::new(SaturationChaseExec::of_parcels(
        analysis,
        envelope,
        vec![input],
    )))
}
