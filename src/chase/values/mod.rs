//! The values of one class, and which of them dependencies have equated.
//!
//! Equated nodes form a *group*. Invariants, which [`Values::check_invariants`] tests:
//! - A group's root is its winning constant, if it has any constant and awaits no election.
//! - Where labels are kept per node, the root has the smallest of its group.
//! - In a keyed class, two roots have the same id exactly if they are the same constant.

mod constants;
mod forest;
mod labels;
mod origins;
mod ranking;
mod union;
mod watchers;

use hashbrown::HashMap;

pub use constants::{Constants, ConstantsBuilder};
pub use forest::Forest;
pub use labels::{Groups, Labels};
pub use origins::{Origins, Segment};
pub use ranking::{Candidate, Order};
pub use union::{Meeting, Merging};

use super::ids::{EMPTY, Fact, Node, Reader, ValueId};
use crate::analysis::Class;
use crate::index::{Idx, each};
use crate::rows::extend_where;
use watchers::Watchers;

pub struct Values {
    origins: Origins,
    constants: Constants,
    forest: Forest,
    labels: Labels,
    watchers: Watchers,
    merging: Merging,
}

impl Values {
    pub(super) fn new(
        class: &Class,
        origins: Origins,
        constants: Constants,
        labels: Labels,
        merging: Merging,
    ) -> Self {
        let has_groups = class.equated || class.shared.is_some();
        Self {
            forest: Forest::new(if has_groups { constants.len() } else { 0 }),
            origins,
            constants,
            labels,
            watchers: Watchers::default(),
            merging,
        }
    }

    pub fn len(&self) -> usize {
        self.constants.len()
    }

    pub fn origins(&self) -> &Origins {
        &self.origins
    }

    pub fn constants(&self) -> &Constants {
        &self.constants
    }

    /// Adds a value that a tgd invents.
    pub(super) fn add_unknown(&mut self, label: u128) {
        self.constants.push_unknown();
        if self.merging.is_equated {
            self.forest.push();
        }
        if let Labels::PerNode { labels, .. } = &mut self.labels {
            labels.push(label);
        }
    }

    /// The root of a node. An empty cell is its own.
    #[inline]
    pub fn find(&self, node: Node) -> Node {
        self.forest.find(node)
    }

    pub fn find_all(&self, nodes: &mut [Node]) {
        self.forest.find_all(nodes);
    }

    /// The id of a node's value, or none for an empty cell.
    #[inline]
    pub(super) fn id_of(&self, node: Node) -> ValueId {
        self.constants.id(self.find(node))
    }

    /// Replaces `out` with [`Self::id_of`] each of `nodes`.
    pub(super) fn ids_of(&self, mut nodes: impl Iterator<Item = Node>, out: &mut Vec<ValueId>) {
        out.clear();
        let mut batch = [EMPTY; 256];
        loop {
            let mut count = 0;
            for (slot, node) in batch.iter_mut().zip(&mut nodes) {
                (*slot, count) = (node, count + 1);
            }
            self.find_all(&mut batch[..count]);
            self.constants.extend_ids(&batch[..count], out);
            if count < batch.len() {
                return;
            }
        }
    }

    /// Whether the value of any cell can change.
    pub(super) fn may_change(&self) -> bool {
        let is_fixed = !self.merging.policy.keeps() && self.constants.are_all();
        // A tgd may yet invent an unknown, but the cells so far keep their constants.
        self.merging.is_equated && !is_fixed
    }

    /// Whether different constants have met that no policy can choose between.
    pub(super) fn has_failed(&self) -> bool {
        // A rule's constant outranks every source, so only another rule's can tie with it.
        let mut of_rules = each(Node(0)..Node::new(self.origins.rule_constants()));
        self.merging.has_clashed
            && (!self.merging.policy.keeps()
                || of_rules.any(|node| !self.constants.is_constant(self.find(node))))
    }

    /// Has `reader` shown `fact` again if the value of `node` changes.
    #[inline]
    pub(super) fn watch(&mut self, node: Node, reader: Reader, fact: Fact) {
        let root = self.find(node);
        if root != EMPTY && (self.merging.policy.keeps() || !self.constants.is_constant(root)) {
            self.watchers
                .add(root, self.constants.len(), (reader, fact));
        }
    }

    pub(super) fn take_woken(&mut self) -> impl Iterator<Item = (Reader, Fact)> {
        self.watchers.take_woken()
    }

    /// Each unknown that was never a constant, with the number of nodes that were merged into it.
    pub fn unknowns(&self) -> impl Iterator<Item = (Node, u32)> {
        let mut roots = Vec::new();
        extend_where(&mut roots, self.forest.nodes());
        let unknowns = roots
            .into_iter()
            .filter(|&root| !self.constants.was_constant(root));
        unknowns.map(|root| match &self.labels {
            Labels::PerGroup(groups) => (root, groups.sizes[self.forest.mark(root) as usize]),
            _ => (root, self.forest.mark(root)),
        })
    }

    /// Frees all that reading the values of roots does not need.
    pub(super) fn keep_only_roots(&mut self) {
        self.watchers = Watchers::default();
        self.merging.clear();
        if !matches!(self.labels, Labels::PerGroup(_)) {
            self.forest = Forest::default();
        }
    }

    pub(super) fn memory(&self) -> usize {
        self.constants.memory()
            + self.forest.memory()
            + self.labels.memory()
            + self.watchers.memory()
            + self.merging.memory()
    }

    pub(super) fn check_invariants(&self) {
        let (constants, mut by_id) = (&self.constants, HashMap::new());
        for node in each(Node(0)..Node::new(self.len())) {
            let root = self.find(node);
            assert!(constants.was_constant(root) || !constants.was_constant(node));
            if let (Some(least), Some(own)) = (self.label(root), self.label(node)) {
                assert!(least <= own, "a root's label is not its group's smallest");
            }
            if constants.id(root) != ValueId::NONE {
                let first = *by_id.entry(constants.id(root)).or_insert(root);
                assert!(first == root || constants.bytes(first) == constants.bytes(root));
            }
        }
    }
}
