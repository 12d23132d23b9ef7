//! What `EXPLAIN ANALYZE` shows of the steps.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use super::runner::Done;
use crate::progress::Step;

/// The metrics of a chase in one memory that mean the same for tasks.
const SUMMED: [&str; 8] = [
    "output_rows",
    "assignments",
    "merges",
    "work_units",
    "sets",
    "target_tgd_firings",
    "spill_count",
    "spilled_bytes",
];

#[derive(Debug, Default)]
pub struct Log {
    lines: Vec<String>,
    pub(super) shards: u32,
    rounds: usize,
    shuffled_bytes: usize,
    /// The most that one task was seen to hold.
    largest_task_bytes: usize,
    metrics: BTreeMap<&'static str, usize>,
}

impl Log {
    pub(super) fn add<P>(&mut self, step: Step, done: &Done<P>, elapsed: Duration) {
        let bytes: usize = done.sent.iter().map(|it| it.bytes).sum();
        let largest = done.receipts.iter().map(|it| it.peak).max().unwrap_or(0);
        self.lines.push(format!(
            "{step}: tasks={}, shuffled_bytes={bytes}, largest_task_bytes={largest}, elapsed={elapsed:.2?}",
            done.receipts.len()
        ));
        self.rounds += usize::from(step.round.is_some());
        self.shuffled_bytes += bytes;
        self.largest_task_bytes = self.largest_task_bytes.max(largest);
        for (receipt, name) in (done.receipts.iter()).flat_map(|it| SUMMED.map(|name| (it, name))) {
            if let Some(value) = receipt.metrics.get(name) {
                *self.metrics.entry(name).or_default() += value;
            }
        }
    }

    /// Each figure for the whole run, with its name.
    pub(super) fn totals(&self) -> Vec<(&'static str, usize)> {
        let mut totals = vec![
            ("steps", self.lines.len()),
            ("rounds", self.rounds),
            ("shards", self.shards as usize),
            ("shuffled_bytes", self.shuffled_bytes),
            ("largest_task_bytes", self.largest_task_bytes),
        ];
        totals.extend(self.metrics.iter().map(|(&name, &value)| (name, value)));
        totals
    }
}

impl fmt::Display for Log {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let totals = self.totals().into_iter();
        let totals = Vec::from_iter(totals.map(|(name, value)| format!("{name}={value}")));
        writeln!(f, "StepsExec: {}", totals.join(", "))?;
        (self.lines.iter()).try_for_each(|line| writeln!(f, "  {line}"))
    }
}
