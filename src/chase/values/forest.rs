//! Union-find over the nodes of one class. It knows nothing of values: the caller picks each root.

use std::hint::select_unpredictable;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::chase::ids::Node;
use crate::index::Idx;
use crate::rows::climb;

const ROOT: u32 = 1 << 31;

/// A node beyond the end is a root for ever, so a class that nothing equates needs no entries.
#[derive(Default)]
pub struct Forest {
    /// Each node's parent, or [`ROOT`] and its *mark*: the size of its group, or after
    /// [`Self::number_groups`] the group's number. Readers on several threads shorten the ways, which
    /// is safe because all they write is an ancestor.
    parents: Vec<AtomicU32>,
    has_links: bool,
}

impl Forest {
    pub fn new(nodes: usize) -> Self {
        Self {
            parents: (0..nodes).map(|_| AtomicU32::new(ROOT | 1)).collect(),
            has_links: false,
        }
    }

    pub fn push(&mut self) {
        self.parents.push(AtomicU32::new(ROOT | 1));
    }

    /// Whether it is too large for the cache.
    pub fn is_large(&self) -> bool {
        self.parents.len() > 1 << 17
    }

    #[inline]
    fn parent(&self, node: Node) -> Option<Node> {
        let parent = self.parents.get(node.index())?.load(Relaxed);
        (parent < ROOT).then_some(Node(parent))
    }

    #[inline]
    pub fn find(&self, mut node: Node) -> Node {
        while let Some(parent) = self.parent(node) {
            let Some(grandparent) = self.parent(parent) else {
                return parent;
            };
            self.parents[node.index()].store(grandparent.0, Relaxed);
            node = grandparent;
        }
        node
    }

    /// Replaces `nodes` with their roots. Empty cells stay as they are.
    pub fn find_all(&self, nodes: &mut [Node]) {
        let Some(last) = self.parents.len().checked_sub(1).filter(|_| self.has_links) else {
            return;
        };
        let parents = &self.parents[..=last];
        let parent = |node: Node| {
            // Whether a cell is empty, or a root already, is too random to branch on.
            let parent = parents[last.min(node.index())].load(Relaxed);
            Node(select_unpredictable(
                (parent | node.0) < ROOT,
                parent,
                node.0,
            ))
        };
        for nodes in nodes.chunks_mut(512) {
            // Within the cache, one step for all costs less than finding those that need it.
            if !self.is_large() {
                nodes.iter_mut().for_each(|node| *node = parent(*node));
                if nodes
                    .iter()
                    .fold(0, |moved, &node| moved | (parent(node).0 ^ node.0))
                    == 0
                {
                    continue;
                }
            }
            climb(nodes, parent, |node, ancestor| {
                parents[node.index()].store(ancestor.0, Relaxed)
            });
        }
    }

    #[inline]
    pub fn mark(&self, root: Node) -> u32 {
        self.parents[root.index()].load(Relaxed) - ROOT
    }

    /// Puts one root under another.
    #[inline(always)]
    pub fn link(&mut self, winner: Node, loser: Node) {
        self.has_links = true;
        let size = std::mem::replace(self.parents[loser.index()].get_mut(), winner.0) - ROOT;
        *self.parents[winner.index()].get_mut() += size;
    }

    /// Makes another member the root of a group.
    pub fn reroot(&mut self, root: Node, member: Node) {
        let mark = std::mem::replace(self.parents[root.index()].get_mut(), member.0);
        *self.parents[member.index()].get_mut() = mark;
    }

    /// Two roots, the one with the larger group first.
    #[inline(always)]
    pub fn by_size(&self, a: Node, b: Node) -> (Node, Node) {
        select_unpredictable(self.mark(a) >= self.mark(b), (a, b), (b, a))
    }

    /// Each node, and whether it is a root.
    pub fn nodes(&self) -> impl ExactSizeIterator<Item = (Node, bool)> {
        let parents = self.parents.iter().enumerate();
        parents.map(|(node, parent)| (Node::new(node), parent.load(Relaxed) >= ROOT))
    }

    /// Marks each root with a number from zero on, and returns the sizes of the groups. No link may
    /// follow.
    pub fn number_groups(&mut self) -> Vec<u32> {
        let (mut sizes, mut count) = (vec![0; self.parents.len()], 0);
        for parent in self.parents.iter_mut().map(AtomicU32::get_mut) {
            let is_root = *parent >= ROOT;
            sizes[count] = *parent & !ROOT;
            *parent = select_unpredictable(is_root, ROOT | count as u32, *parent);
            count += usize::from(is_root);
        }
        sizes.truncate(count);
        sizes.shrink_to_fit();
        sizes
    }

    pub fn memory(&self) -> usize {
        self.parents.capacity() * 4
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chase::ids::EMPTY;

    #[test]
    fn linked_nodes_have_one_root_and_one_number() {
        let mut forest = Forest::new(5);
        forest.link(Node(1), Node(0));
        forest.link(Node(4), Node(1));
        let mut nodes = [Node(0), Node(2), EMPTY, Node(1)];
        forest.find_all(&mut nodes);
        assert_eq!(nodes, [Node(4), Node(2), EMPTY, Node(4)]);
        assert_eq!(forest.by_size(Node(2), Node(4)), (Node(4), Node(2)));
        assert_eq!(forest.number_groups(), [1, 1, 3]);
        assert_eq!(forest.mark(forest.find(Node(0))), 2);
    }
}
