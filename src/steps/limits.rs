//! How much one task is given.

use std::any::Any;

use datafusion::common::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};
use datafusion::common::config_err;
use datafusion::error::Result;

use super::grid::{Grid, MOST_SHARD_BITS};
use crate::analysis::Analysis;
use crate::rows::BUCKETS;

/// What a home takes for each id: at most, and if it is the only one and a third of them are left.
const ID_BYTES: usize = 33;
const HOPEFUL_ID_BYTES: usize = 12;
/// A guess at what a source row takes as assignments.
const ROW_BYTES: usize = 100;
/// Less input is not worth a task.
const LEAST_BYTES: usize = 64 << 10;
const IDS_PER_TASK: &str = "chase.ids_per_task";

/// What `SET chase.…` changes.
#[derive(Debug, Clone, Default)]
pub struct Settings {
    ids_per_task: usize,
}

impl Settings {
    /// If it is set, a chase runs in steps on one machine too.
    pub fn ids_per_task(options: &ConfigOptions) -> Option<usize> {
        let settings = options.extensions.get::<Self>()?;
        Some(settings.ids_per_task).filter(|&ids| ids > 0)
    }
}

impl ConfigExtension for Settings {
    const PREFIX: &'static str = "chase";
}

impl ExtensionOptions for Settings {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(self.clone())
    }

    fn set(&mut self, key: &str, value: &str) -> Result<()> {
        match (key.trim_start_matches("chase."), value.parse()) {
            ("ids_per_task", Ok(ids)) => self.ids_per_task = ids,
            ("ids_per_task", Err(_)) => {
                return config_err!("{IDS_PER_TASK} is a whole number, or 0 for as many as fit");
            }
            (key, _) => return config_err!("there is no chase.{key}, only {IDS_PER_TASK}"),
        }
        Ok(())
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        vec![ConfigEntry {
            key: IDS_PER_TASK.to_owned(),
            value: Some(self.ids_per_task.to_string()),
            description: "The most ids that one task of a chase connects, or 0 for as many as fit",
        }]
    }
}

pub struct Limits {
    /// Of the task that has least.
    pub memory: usize,
    ids_per_task: usize,
    /// How many tasks can be kept busy.
    partitions: usize,
}

impl Limits {
    pub fn new(options: &ConfigOptions) -> Self {
        Self {
            memory: usize::MAX / 1024,
            // A home numbers its places in 32 bits.
            ids_per_task: Settings::ids_per_task(options).map_or(1 << 31, |it| it.min(1 << 31)),
            partitions: options.execution.target_partitions.max(1),
        }
    }

    fn ids_of(&self, bytes: usize) -> usize {
        (self.memory / 5 * 3 / bytes).clamp(1, self.ids_per_task)
    }

    /// The ids that are sure to fit in a home.
    pub fn ids(&self) -> usize {
        self.ids_of(ID_BYTES)
    }

    /// The ids for which one home is tried first, since it saves all further rounds.
    pub fn hopeful_ids(&self) -> usize {
        self.ids_of(HOPEFUL_ID_BYTES)
    }

    /// The assignments that a task chases without spilling.
    fn unspilled_bytes(&self) -> usize {
        (self.memory / 10 * 3).max(1)
    }

    /// How much of `total` one task should read, if it holds `held` bytes for each.
    pub fn bytes_per_task(&self, total: usize, held: usize) -> usize {
        let least = LEAST_BYTES.min(self.ids_per_task.saturating_mul(16));
        ((total / self.partitions).max(least)).min(self.unspilled_bytes() / held)
    }

    /// Whether a wave of `bytes` needs smaller buckets than its senders made.
    pub fn splits(&self, grid: Grid, bytes: usize) -> bool {
        grid.shards() as usize > BUCKETS / 4 || bytes / BUCKETS > (self.memory / 64).min(2 << 20)
    }

    /// The shards to try for about this many source rows, of which a filter may leave few.
    pub fn shards_for_rows(&self, rows: usize) -> usize {
        let unspilled = rows
            .saturating_mul(ROW_BYTES)
            .div_ceil(self.unspilled_bytes());
        (unspilled.max(self.shards_for_cells(rows.saturating_mul(2)))).min(BUCKETS)
    }

    /// With fewer shards, one would have more ids than a task can hold.
    pub fn shards_for_cells(&self, cells: usize) -> usize {
        cells.div_ceil(self.ids()).min(1 << MOST_SHARD_BITS)
    }

    pub fn grid(&self, analysis: &Analysis, shards: usize, senders: usize, rows: usize) -> Grid {
        let bits = |count: usize| count.next_power_of_two().ilog2();
        let shard_bits = bits(shards.max(self.partitions)).clamp(1, MOST_SHARD_BITS);
        // Long pages keep neighbours in one home, but each sender leaves a row of them part empty.
        let page = ((rows >> shard_bits).min(self.ids()) / senders.max(1) / 16).max(1);
        Grid {
            shard_bits,
            page_bits: page.ilog2().min(8),
            sender_bits: bits(senders).max(shard_bits),
            waves: analysis.stages.last().map_or(0, |stage| stage.wave + 1),
            classes: analysis.shared_classes,
        }
    }
}
