//! The end of a unit: its groups get their labels, and what it has learnt about shared unknowns is
//! written down for the other stages.

use super::assignments::Assignments;
use super::fds::Keys;
use super::instance::Instance;
use super::values::{Groups, Values};
use crate::analysis::{BlockId, SharedId, Source, Stage};
use crate::error::Result;
use crate::index::{Idx, IndexVec};
use crate::label::Handle;
use crate::rows::prefetch;
use crate::threads;

/// What one unit has found out about a shared class.
#[derive(Debug, Default)]
pub struct Findings {
    pub class: SharedId,
    /// Handles that stand for one unknown.
    pub equalities: Vec<[Handle; 2]>,
    /// Unknowns of the unit's own that were merged with a shared one: its handle, their smallest
    /// label and their number.
    pub labels: Vec<(Handle, u128, u32)>,
}

impl Instance<'_> {
    pub(super) fn finish(&mut self) -> Result<Vec<Findings>> {
        self.keys = Keys::default();
        let (stage, blocks) = (self.stage, &self.blocks);
        let waiting = (self.classes.indexed_mut()).filter(|(_, values)| values.is_labelled_later());
        let found = threads::map(
            self.supervisor.threads(),
            waiting.collect(),
            |(id, values)| {
                let class = &stage.classes[id];
                let findings = label_groups(stage, blocks, values, class.equated);
                Ok((class.shared.filter(|_| class.equated))
                    .map(|class| Findings { class, ..findings }))
            },
        )?;
        Ok(found.into_iter().flatten().collect())
    }
}

/// Gives each group the smallest label of its nodes and, if `with_handles`, one of their handles.
fn label_groups(
    stage: &Stage,
    blocks: &IndexVec<BlockId, Assignments>,
    values: &mut Values,
    with_handles: bool,
) -> Findings {
    let mut groups = Groups {
        sizes: values.number_groups(),
        ..Groups::default()
    };
    let (count, mut findings) = (groups.sizes.len(), Findings::default());
    // For each group, the nodes that have no handle.
    let mut own = Vec::new();
    let segments = values.origins().segments();
    let source = |block: BlockId, slot| stage.blocks[block].slots[slot].source;
    let is_shared = |source| matches!(source, Source::Shared { .. });
    if with_handles
        && segments
            .iter()
            .any(|it| is_shared(source(it.block, it.slot)))
    {
        groups.handles = vec![Handle::NONE; count];
        if !segments
            .iter()
            .all(|it| is_shared(source(it.block, it.slot)))
        {
            own.clone_from(&groups.sizes);
        }
    }
    for segment in segments {
        let (block, slot) = (
            &blocks[segment.block],
            &stage.blocks[segment.block].slots[segment.slot],
        );
        let labels = block.labels(slot);
        if labels.is_some() {
            groups.labels.resize(count, u128::MAX);
        }
        values.for_each_group(segment, |rows, numbers| {
            if let Some(label) = &labels {
                (numbers.iter()).for_each(|&group| prefetch(&groups.labels, group as usize));
                for (row, &group) in rows.clone().zip(numbers) {
                    let least = &mut groups.labels[group as usize];
                    *least = label(row).min(*least);
                }
            }
            let (Source::Shared { handle, .. }, true) = (slot.source, with_handles) else {
                return;
            };
            for (handle, &group) in block.column(handle).numbers(rows.clone()).zip(numbers) {
                let first = &mut groups.handles[group as usize];
                if *first == Handle::NONE {
                    *first = handle;
                } else if *first != handle {
                    findings.equalities.push([*first, handle]);
                }
            }
            if !own.is_empty() {
                numbers.iter().for_each(|&group| own[group as usize] -= 1);
            }
            if block.is_weighted() {
                for (row, &group) in rows.zip(numbers) {
                    let size = &mut groups.sizes[group as usize];
                    *size = size.saturating_add(block.weight(row) - 1);
                }
            }
        });
    }
    let mixed = (0..own.len()).filter(|&it| own[it] > 0 && groups.handles[it] != Handle::NONE);
    findings.labels = mixed
        .map(|it| (groups.handles[it], groups.labels[it], own[it]))
        .collect();
    values.set_groups(groups);
    findings
}
