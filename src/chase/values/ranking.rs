//! Ranks the constants of a group by the criteria of its `KEEP` policy.
//!
//! Most criteria compare two nodes, so each union can keep the better root. `MOST FREQUENT` needs
//! the whole group, and is decided by an *election* once no dependency has work left.

use std::cmp::Ordering;

use arrow::datatypes::{DataType, IntervalUnit};

use super::Values;
use super::union::Blocks;
use crate::chase::ids::Node;
use crate::index::{Idx, each};
use crate::model::Criterion;

/// One of the different constants of a group.
#[derive(Debug, Clone, Copy)]
pub struct Candidate {
    /// Of the nodes that were given this constant, one with the highest priority.
    pub node: Node,
    pub firings: usize,
}

/// How the bytes of a class's constants are ordered.
#[derive(Debug, Clone, Copy)]
pub enum Order {
    Bytes,
    Signed,
    Unsigned,
    Float,
    /// Months, then days, then nanoseconds.
    Interval,
}

impl Order {
    pub fn of(data_type: &DataType) -> Self {
        match data_type {
            DataType::Interval(IntervalUnit::MonthDayNano) => Self::Interval,
            _ if data_type.is_floating() => Self::Float,
            _ if data_type.is_unsigned_integer() => Self::Unsigned,
            _ if data_type.is_primitive() => Self::Signed,
            _ => Self::Bytes,
        }
    }

    fn compare(self, a: &[u8], b: &[u8]) -> Ordering {
        let is_negative = |bytes: &[u8]| digits(bytes).next().is_some_and(|top| top >= 0x80);
        let unsigned = || digits(a).cmp(digits(b));
        match self {
            Self::Bytes => a.cmp(b),
            Self::Unsigned => unsigned(),
            // A float is a sign and a magnitude. The one NaN comes after infinity.
            Self::Float if is_negative(a) && is_negative(b) => unsigned().reverse(),
            Self::Signed | Self::Float => is_negative(b).cmp(&is_negative(a)).then_with(unsigned),
            Self::Interval => [0..4, 4..8, 8..16]
                .into_iter()
                .map(|part| Self::Signed.compare(&a[part.clone()], &b[part]))
                .fold(Ordering::Equal, Ordering::then),
        }
    }
}

/// The bytes of a number, from the most significant.
fn digits(bytes: &[u8]) -> impl Iterator<Item = u8> {
    (0..bytes.len()).map(move |at| match cfg!(target_endian = "little") {
        true => bytes[bytes.len() - 1 - at],
        false => bytes[at],
    })
}

fn characters(text: &[u8]) -> usize {
    text.iter().filter(|&&byte| byte & 0xc0 != 0x80).count()
}

impl Values {
    /// The rank of two constants while their groups may still grow.
    #[inline]
    pub(super) fn rank_roots(&self, a: Node, b: Node, blocks: &Blocks) -> Ordering {
        if self.is_of_rule(a) || self.is_of_rule(b) || self.merging.elects {
            return self.is_of_rule(a).cmp(&self.is_of_rule(b));
        }
        let pair = [a, b].map(|node| Candidate { node, firings: 0 });
        self.decide(pair, blocks).map_or(Ordering::Equal, |it| it.1)
    }

    /// The constant of a target rule outranks all others.
    #[inline]
    pub fn is_of_rule(&self, node: Node) -> bool {
        node.index() < self.origins.rule_constants()
    }

    /// The first criterion that tells two candidates apart, and how it ranks them.
    #[inline]
    pub(in crate::chase) fn decide(
        &self,
        [a, b]: [Candidate; 2],
        blocks: &Blocks,
    ) -> Option<(Criterion, Ordering)> {
        let value = |it: Candidate| self.constants.bytes(it.node);
        let by = |criterion| match criterion {
            Criterion::Priority => self
                .priority(a.node, blocks)
                .cmp(self.priority(b.node, blocks)),
            Criterion::Min => self.merging.order.compare(value(b), value(a)),
            Criterion::Max => self.merging.order.compare(value(a), value(b)),
            Criterion::Longest => characters(value(a)).cmp(&characters(value(b))),
            Criterion::MostFrequent => a.firings.cmp(&b.firings),
        };
        let criteria = self.merging.policy.criteria().iter();
        criteria.map(|&it| (it, by(it))).find(|it| it.1.is_ne())
    }

    #[inline]
    fn priority<'b>(&self, node: Node, blocks: &'b Blocks) -> &'b [u8] {
        let origin = self.origins.of(node);
        origin.map_or(&[], |(segment, row)| blocks[segment.block].priority(row))
    }

    /// Each constant that was given to a group in which different ones met, after that group's root.
    pub fn disputed(&self) -> Vec<(Node, Node)> {
        let mut roots = Vec::from_iter(each(Node(0)..Node::new(self.constants.given())));
        self.find_all(&mut roots);
        let members = roots.into_iter().zip((0..).map(Node));
        let mut members = Vec::from_iter(members.filter(|&(root, node)| {
            self.constants.is_conflicted(root) && self.constants.was_constant(node)
        }));
        members.sort_unstable();
        members
    }

    /// The different constants among the `members` of one group, the best first.
    pub(in crate::chase) fn candidates(
        &self,
        members: impl Iterator<Item = Node>,
        blocks: &Blocks,
    ) -> Vec<Candidate> {
        let vote = |node| {
            let (segment, row) = self.origins.of(node)?;
            let firing = blocks[segment.block].firings().get_u128(row);
            Some((self.constants.bytes(node), firing, node))
        };
        let mut votes = Vec::from_iter(members.filter_map(vote));
        votes.sort_unstable();
        // A firing has one vote for a value, however often its row or that value is repeated.
        votes.dedup_by_key(|&mut (value, firing, _)| (value, firing));
        let candidates = votes.chunk_by(|a, b| a.0 == b.0).filter_map(|votes| {
            let nodes = votes.iter().map(|vote| vote.2);
            Some(Candidate {
                node: nodes.max_by_key(|&node| self.priority(node, blocks))?,
                firings: votes.len(),
            })
        });
        let mut candidates = Vec::from_iter(candidates);
        candidates.sort_by(|&a, &b| {
            self.decide([b, a], blocks)
                .map_or(Ordering::Equal, |it| it.1)
        });
        candidates
    }

    /// Makes the winner the root of each group that has waited for its votes.
    pub(in crate::chase) fn elect(&mut self, blocks: &Blocks) {
        if !(self.merging.elects && self.merging.has_clashed) {
            return;
        }
        for members in self.disputed().chunk_by(|a, b| a.0 == b.0) {
            let root = members[0].0;
            if self.is_of_rule(root) {
                continue;
            }
            let candidates = self.candidates(members.iter().map(|it| it.1), blocks);
            let winner = candidates[0].node;
            if winner != root {
                self.forest.reroot(root, winner);
                self.constants.merge(winner, root, true);
                self.labels.merge(winner, root);
            }
            if (candidates.first_chunk()).is_some_and(|&best| self.decide(best, blocks).is_none()) {
                self.constants.tie(winner);
            }
        }
    }
}
