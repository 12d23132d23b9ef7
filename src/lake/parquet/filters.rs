//! Keeps a scan from taking filters that would drop rows which the query needs.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNode;
use datafusion::config::ConfigOptions;
use datafusion::datasource::physical_plan::FileSource;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::DynamicFilterPhysicalExpr;
use datafusion::physical_plan::filter_pushdown::{FilterPushdownPropagation, PushedDown};

/// Offers `stock` all but the dynamic filters on floats. A join matches 0.0 with -0.0, and the
/// filter that it makes of its keys does not.
pub fn push_filters(
    stock: &dyn FileSource,
    filters: Vec<Arc<dyn PhysicalExpr>>,
    options: &ConfigOptions,
) -> Result<FilterPushdownPropagation<Arc<dyn FileSource>>> {
    let table = stock.table_schema().table_schema();
    let is_float =
        |key: &&Arc<dyn PhysicalExpr>| key.data_type(table).is_ok_and(|it| it.is_floating());
    let on_floats = |node: &Arc<dyn PhysicalExpr>| {
        Ok(node.is::<DynamicFilterPhysicalExpr>() && node.children().iter().any(is_float))
    };
    let mut answers = vec![PushedDown::No; filters.len()];
    let (mut places, mut offered) = (Vec::new(), Vec::new());
    for (place, filter) in filters.into_iter().enumerate() {
        if !filter.exists(on_floats)? {
            places.push(place);
            offered.push(filter);
        }
    }
    let mut pushed = stock.try_pushdown_filters(offered, options)?;
    for (place, answer) in places.into_iter().zip(pushed.filters) {
        answers[place] = answer;
    }
    pushed.filters = answers;
    Ok(pushed)
}
