//! Equates nodes: picks the root of the joined group by the class's policy, and notes clashes.

use std::cmp::Ordering;

use super::{Order, Values};
use crate::analysis::{BlockId, Class};
use crate::chase::assignments::Assignments;
use crate::chase::ids::{Fact, Node};
use crate::index::IndexVec;
use crate::model::{Criterion, Policy};

/// Where the priorities and the firings are.
pub type Blocks<'a> = IndexVec<BlockId, Assignments<'a>>;

/// Two nodes that an FD equates, the first of which is in `fact`.
#[derive(Debug, Clone, Copy, Default)]
pub struct Meeting {
    pub fact: Fact,
    pub nodes: [Node; 2],
}

/// How the groups of a class are joined.
pub struct Merging {
    pub is_equated: bool,
    pub policy: Policy,
    pub order: Order,
    /// Which constant wins is left to an election.
    pub elects: bool,
    pub has_clashed: bool,
    /// Some constants outrank others.
    is_ranked: bool,
    /// Foreign keys must look again at the cells that stop being plain NULLs.
    plain_nulls_lose: bool,
    /// Pairs of equal constants, which need only be joined if a conflict comes to list them. Absent
    /// if something depends on which of two equal constants a cell holds.
    deferred: Option<Vec<[Node; 2]>>,
    scratch: Vec<Node>,
}

impl Merging {
    /// `is_ranked` tells that some constants outrank others.
    pub fn new(class: &Class, order: Order, is_ranked: bool, is_traced: bool) -> Self {
        Self {
            is_equated: class.equated,
            policy: class.policy.clone(),
            order,
            elects: class.ranks_by(Criterion::MostFrequent),
            has_clashed: false,
            is_ranked,
            plain_nulls_lose: class.in_rules && class.beside_tgds,
            deferred: (!class.keyed && !class.labelled && !is_traced).then(Vec::new),
            scratch: Vec::new(),
        }
    }

    pub fn clear(&mut self) {
        (self.deferred, self.scratch) = Default::default();
    }

    pub fn memory(&self) -> usize {
        self.deferred
            .as_ref()
            .map_or(0, |pairs| pairs.capacity() * 8)
    }
}

impl Values {
    /// [`Self::unite`] for each meeting. Those that clash are added to `clashes`.
    pub(in crate::chase) fn unite_all(
        &mut self,
        meetings: &[Meeting],
        blocks: &Blocks,
        clashes: &mut Vec<Meeting>,
    ) {
        let pairs = meetings.iter().map(|meeting| meeting.nodes);
        if let Some(deferred) = &mut self.merging.deferred
            && self.constants.are_all_equal(pairs.clone())
        {
            return deferred.extend(pairs);
        }
        for [a, b] in self.merging.deferred.take().unwrap_or_default() {
            self.unite(a, b, blocks);
        }
        let mut nodes = std::mem::take(&mut self.merging.scratch);
        nodes.clear();
        nodes.extend(pairs.flatten());
        self.find_all(&mut nodes);
        let only_sizes_count = !self.merging.plain_nulls_lose && !self.labels.are_per_node();
        if only_sizes_count && self.constants.given() == 0 {
            (nodes.as_chunks().0.iter()).for_each(|&[a, b]| self.unite_unknowns(a, b));
        } else {
            if self.forest.is_large() {
                self.constants.warm(&nodes);
            }
            let equals_are_alike = only_sizes_count && !self.merging.is_ranked;
            for (meeting, &[a, b]) in meetings.iter().zip(nodes.as_chunks().0) {
                let (a, b, constants) = (self.find(a), self.find(b), &self.constants);
                if equals_are_alike
                    && a != b
                    && constants.is_undisputed(a)
                    && constants.is_undisputed(b)
                    && constants.are_equal(a, b)
                {
                    self.link_by_size(a, b);
                } else if self.unite(a, b, blocks) {
                    clashes.push(*meeting);
                }
            }
        }
        self.merging.scratch = nodes;
    }

    /// [`Self::unite`] in a class that has no constants, and gets its labels later.
    #[inline(always)]
    pub(in crate::chase) fn unite_unknowns(&mut self, a: Node, b: Node) {
        let (a, b) = (self.find(a), self.find(b));
        if a != b {
            self.link_by_size(a, b);
        }
    }

    #[inline(always)]
    fn link_by_size(&mut self, a: Node, b: Node) {
        let (winner, loser) = self.forest.by_size(a, b);
        self.forest.link(winner, loser);
        self.watchers.wake(loser);
    }

    /// Equates two nodes, and returns whether they clash: their groups had different constants.
    #[inline(always)]
    pub(in crate::chase) fn unite(&mut self, a: Node, b: Node, blocks: &Blocks) -> bool {
        let (a, b) = (self.find(a), self.find(b));
        if a == b {
            return false;
        }
        let known = [a, b].map(|root| self.constants.was_constant(root));
        let rank = match known {
            [true, true] if self.merging.is_ranked => self.rank_roots(a, b, blocks),
            [false, false] if self.merging.plain_nulls_lose => {
                self.is_plain_null(b).cmp(&self.is_plain_null(a))
            }
            [a, b] => a.cmp(&b),
        };
        let (winner, loser) = match rank {
            Ordering::Greater => (a, b),
            Ordering::Less => (b, a),
            Ordering::Equal => self.forest.by_size(a, b),
        };
        let clash = known == [true, true] && !self.constants.are_equal(a, b);
        self.forest.link(winner, loser);
        self.watchers.wake(loser);
        self.constants.merge(winner, loser, clash);
        self.labels.merge(winner, loser);
        self.merging.has_clashed |= clash;
        if clash
            && rank.is_eq()
            && self.constants.is_constant(winner)
            && (!self.merging.elects || self.is_of_rule(winner))
        {
            self.constants.tie(winner);
            self.watchers.wake(winner);
        }
        // Before an election, which constant a disputed group shows is chance.
        clash
            || (self.merging.elects
                && known == [true, true]
                && self.constants.is_conflicted(winner))
    }
}
