//! Where each node of a class comes from.

use crate::analysis::{BlockId, SlotId};
use crate::chase::ids::Node;
use crate::index::Idx;

/// The nodes of one slot, a row at a time.
#[derive(Debug, Clone, Copy)]
pub struct Segment {
    pub start: Node,
    pub rows: usize,
    pub block: BlockId,
    pub slot: SlotId,
}

/// The constants of target rules are the first nodes. The segments follow, and then what tgds invent.
pub struct Origins {
    rule_constants: usize,
    segments: Vec<Segment>,
}

impl Origins {
    pub fn new(rule_constants: usize) -> Self {
        Self {
            rule_constants,
            segments: Vec::new(),
        }
    }

    pub fn push(&mut self, block: BlockId, slot: SlotId, rows: usize) {
        self.segments.push(Segment {
            start: self.end(),
            rows,
            block,
            slot,
        });
    }

    /// The node after the last segment.
    pub fn end(&self) -> Node {
        let last = self.segments.last();
        Node::new(last.map_or(self.rule_constants, |last| last.start.index() + last.rows))
    }

    pub fn rule_constants(&self) -> usize {
        self.rule_constants
    }

    pub fn segments(&self) -> &[Segment] {
        &self.segments
    }

    /// The segment and the row of a node that an assignment gave.
    #[inline]
    pub fn of(&self, node: Node) -> Option<(Segment, usize)> {
        let before = self.segments.partition_point(|it| it.start <= node);
        let segment = *self.segments[..before].last()?;
        Some((segment, node.index() - segment.start.index())).filter(|it| it.1 < segment.rows)
    }
}
