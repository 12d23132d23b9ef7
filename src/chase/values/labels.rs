//! The labels of a class's unknowns.

use std::ops::Range;

use super::{Segment, Values};
use crate::chase::ids::Node;
use crate::index::{Idx, each};
use crate::label::{self, Handle};

pub enum Labels {
    /// Its unknowns need none.
    None,
    /// Those of the nodes from `first` on. A root has the smallest of its group.
    PerNode {
        first: Node,
        labels: Vec<u128>,
    },
    /// Nothing reads them during the chase, so they wait until they take one place per group.
    Later,
    PerGroup(Groups),
}

/// What is known of each group, by its number in the forest.
#[derive(Default)]
pub struct Groups {
    /// The assignments that its nodes stand for.
    pub sizes: Vec<u32>,
    /// Empty if no node had a label.
    pub labels: Vec<u128>,
    /// One of its nodes' handles, or [`Handle::NONE`]. Empty if no node had one.
    pub handles: Vec<Handle>,
}

impl Labels {
    /// Gives `winner` the smaller label of the two.
    #[inline(always)]
    pub(super) fn merge(&mut self, winner: Node, loser: Node) {
        if let Self::PerNode { first, labels } = self
            && winner.min(loser) >= *first
        {
            let (winner, loser) = (
                winner.index() - first.index(),
                loser.index() - first.index(),
            );
            labels[winner] = labels[winner].min(labels[loser]);
        }
    }

    /// Whether a union has labels to merge.
    pub(super) fn are_per_node(&self) -> bool {
        matches!(self, Self::PerNode { labels, .. } if !labels.is_empty())
    }

    pub(super) fn memory(&self) -> usize {
        match self {
            Self::None | Self::Later => 0,
            Self::PerNode { labels, .. } => labels.capacity() * 16,
            Self::PerGroup(groups) => groups.labels.len() * 16 + groups.sizes.len() * 8,
        }
    }
}

impl Values {
    #[inline]
    pub fn label(&self, root: Node) -> Option<u128> {
        match &self.labels {
            Labels::None | Labels::Later => None,
            Labels::PerNode { first, labels } => labels
                .get(root.index().checked_sub(first.index())?)
                .copied(),
            Labels::PerGroup(groups) => groups.labels.get(self.forest.mark(root) as usize).copied(),
        }
    }

    /// The handle of a group that other units have a part of, or [`Handle::NONE`].
    #[inline]
    pub fn handle(&self, root: Node) -> Handle {
        let Labels::PerGroup(groups) = &self.labels else {
            return Handle::NONE;
        };
        let handle = groups.handles.get(self.forest.mark(root) as usize);
        handle.copied().unwrap_or(Handle::NONE)
    }

    pub fn is_plain_null(&self, root: Node) -> bool {
        !self.constants.is_constant(root) && self.label(root).is_none_or(label::is_plain)
    }

    /// The labels of `roots` as they are stored, and zero where there is none.
    pub(in crate::chase) fn label_bytes(&self, roots: &[Node]) -> Vec<[u8; 16]> {
        let Labels::PerGroup(groups) = &self.labels else {
            return (roots
                .iter()
                .map(|&root| self.label(root).unwrap_or(0).to_be_bytes()))
            .collect();
        };
        // Two short loops keep more cache misses in flight than one long one.
        let numbers: Vec<u32> = roots.iter().map(|&root| self.forest.mark(root)).collect();
        (numbers
            .iter()
            .map(|&it| groups.labels[it as usize].to_be_bytes()))
        .collect()
    }

    pub(in crate::chase) fn is_labelled_later(&self) -> bool {
        matches!(self.labels, Labels::Later)
    }

    /// Ends the unions and returns the size of each group. [`Self::set_groups`] must follow.
    pub(in crate::chase) fn number_groups(&mut self) -> Vec<u32> {
        self.forest.number_groups()
    }

    /// Visits runs of a segment's rows, with the number of each row's group.
    pub(in crate::chase) fn for_each_group(
        &self,
        segment: &Segment,
        mut visit: impl FnMut(Range<usize>, &[u32]),
    ) {
        let (mut roots, mut numbers) = (Vec::new(), Vec::new());
        let node = |row: usize| Node::new(segment.start.index() + row);
        for start in (0..segment.rows).step_by(512) {
            let rows = start..segment.rows.min(start + 512);
            roots.clear();
            roots.extend(each(node(rows.start)..node(rows.end)));
            self.forest.find_all(&mut roots);
            numbers.clear();
            numbers.extend(roots.iter().map(|&root| self.forest.mark(root)));
            visit(rows, &numbers);
        }
    }

    pub(in crate::chase) fn set_groups(&mut self, groups: Groups) {
        self.labels = Labels::PerGroup(groups);
    }
}
