//! Warnings on their way from the code that raises them to the session's user.

use std::collections::HashSet;

use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder};
use datafusion::prelude::SessionConfig;
use parking_lot::Mutex;

/// A session's warnings. They are an extension of its configuration, which DataFusion hands to
/// table factories, providers and operators.
#[derive(Debug, Default)]
pub struct Warnings(Mutex<Raised>);

#[derive(Debug, Default)]
struct Raised {
    unread: Vec<String>,
    /// A statement may plan one scan many times, and should not repeat itself.
    by_this_statement: HashSet<String>,
}

/// Raises a warning in the session that `config` belongs to, once per statement.
///
/// An executor of a cluster has no such session, so an operator uses [`to_metrics`] there.
pub fn warn(config: &SessionConfig, text: String) {
    if let Some(warnings) = config.get_extension::<Warnings>() {
        let mut raised = warnings.0.lock();
        if raised.by_this_statement.insert(text.clone()) {
            raised.unread.push(text);
        }
    }
}

/// Metrics are all that Ballista brings back from a task beside its rows, so a warning travels as
/// the name of a counter that starts with this.
pub const METRIC_PREFIX: &str = "warning: ";

/// Leaves a warning among an operator's metrics, for the client of a cluster to raise.
pub fn to_metrics(metrics: &ExecutionPlanMetricsSet, text: &str) {
    let name = format!("{METRIC_PREFIX}{text}");
    MetricBuilder::new(metrics).counter(name, 0).add(1);
}

impl Warnings {
    pub fn start_statement(&self) {
        self.0.lock().by_this_statement.clear();
    }

    pub fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.0.lock().unread)
    }
}
