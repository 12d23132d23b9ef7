//! Passes the finished rows of a foreign key's child on to its parent's stage.

use arrow::array::{ArrayRef, new_null_array};
use arrow::compute::cast;
use parking_lot::Mutex;

use super::execution::Execution;
use crate::analysis::{Analysis, AssignmentColumn};
use crate::error::Result;
use crate::model::LABEL_TYPE;
use crate::shuffle::{Dispatched, Packer};

/// For each feed, the packers that no worker is using.
pub struct Feeds(Vec<Mutex<Vec<Packer>>>);

impl Feeds {
    pub fn new(analysis: &Analysis) -> Self {
        Self(
            analysis
                .foreign_keys
                .feeds
                .iter()
                .map(|_| Mutex::default())
                .collect(),
        )
    }

    /// `columns` are some finished rows of `table`.
    pub fn push(&self, execution: &Execution, table: usize, columns: &[ArrayRef]) -> Result<()> {
        let feeds = execution.analysis.foreign_keys.feeds.iter().zip(&self.0);
        for (feed, idle) in feeds.filter(|(feed, _)| feed.table == table) {
            let layout = &execution.analysis.layouts[feed.mapping];
            let assignments = layout.columns.iter().map(|column| match column {
                AssignmentColumn::Value { value, storage, .. } => {
                    cast(&columns[feed.columns[*value]], storage)
                }
                // The parent's key collapses repeats, and nothing has a label, so no firing is needed.
                _ => Ok(new_null_array(&LABEL_TYPE, columns[feed.columns[0]].len())),
            });
            let (route, budget) = (&layout.routes[0], execution.worker_budget() / self.0.len());
            let mut packer = idle
                .lock()
                .pop()
                .unwrap_or_else(|| Packer::new(route, budget));
            for packed in packer.push(&assignments.collect::<Result<Vec<_>, _>>()?)? {
                execution.keep(Dispatched::Block(route.id, packed))?;
            }
            idle.lock().push(packer);
        }
        Ok(())
    }

    /// Sends what the packers still hold. No push may be under way.
    pub fn finish(&self, execution: &Execution) -> Result<()> {
        for packer in self
            .0
            .iter()
            .flat_map(|idle| std::mem::take(&mut *idle.lock()))
        {
            let id = packer.route().id;
            (packer.finish().into_iter())
                .try_for_each(|it| execution.keep(Dispatched::Block(id, it)))?;
        }
        Ok(())
    }
}
