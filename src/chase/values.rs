//! The values of one class, and which of them dependencies have equated.
//!
//! Invariants:
//! - The first nodes are the cells that were given a constant or a NULL. Existentials follow.
//! - A group's root is its winning constant if it has one, and holds the group's smallest label.
//! - In a keyed class, two roots have the same id exactly if they are the same value, and a
//!   constant's id is its row in `pool`. In other classes that row is the node itself.

use std::cmp::Ordering;

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use hashbrown::HashMap;

use super::constants::Constants;
use crate::analysis::Class;
use crate::error::Result;
use crate::label;
use crate::rows::{LargeColumn, NONE, equal, warm};

const KNOWN: u8 = 1;
/// The highest-ranked constants of the group differ, so that it counts as an unknown.
const TIED: u8 = 2;
const CONFLICTED: u8 = 4;

const ROOT: u32 = 1 << 31;

/// Where a run of nodes comes from.
#[derive(Debug, Clone, Copy)]
pub struct Segment {
    pub start: u32,
    pub block: usize,
    pub slot: usize,
}

/// A fact that an index wants to see again when a value changes.
#[derive(Debug, Clone, Copy)]
pub struct Watcher {
    pub index: u32,
    pub fact: u32,
}

#[derive(Default)]
pub struct Values {
    pool: LargeColumn,
    /// The nodes that were given a constant or a NULL, and whether any was given a NULL.
    pub given: u32,
    pub has_nulls: bool,
    /// The first nodes are the constants of target rules, which outrank all others.
    pub rule_constants: u32,
    pub segments: Vec<Segment>,
    state: Vec<u8>,
    /// Each node's parent, or [`ROOT`] and the size of its group. Empty in a class that nothing equates.
    parent: Vec<u32>,
    ids: Vec<u32>,
    id_count: u32,
    /// The ids that nodes had before they tied.
    tied_rows: HashMap<u32, u32>,
    /// The labels of the nodes from `first_labelled` on.
    labels: Vec<u128>,
    first_labelled: u32,
    /// For each root, the start of its list in `watchers`.
    first_watcher: Vec<u32>,
    watchers: Vec<(Watcher, u32)>,
    /// Watchers whose value has changed. They must watch again if they still care.
    pub woken: Vec<Watcher>,
    class: Class,
}

impl Values {
    /// The nodes of `constants` come first. `labels` belong to the last of `count` nodes.
    pub fn new(class: &Class, constants: Constants, count: u32, labels: Vec<u128>) -> Self {
        let Constants {
            pool,
            known: mut state,
            rows: mut ids,
            ..
        } = constants;
        let (given, has_nulls) = (state.len() as u32, state.contains(&0));
        state.resize(count as usize, 0);
        let mut id_count = pool.len() as u32;
        if class.keyed {
            ids.resize(count as usize, NONE);
            for id in ids[if has_nulls { 0 } else { given as usize }..]
                .iter_mut()
                .filter(|id| **id == NONE)
            {
                (*id, id_count) = (id_count, id_count + 1);
            }
        }
        Self {
            pool,
            given,
            has_nulls,
            state,
            ids,
            id_count,
            parent: vec![ROOT | 1; if class.equated { count as usize } else { 0 }],
            first_labelled: count - labels.len() as u32,
            labels,
            class: class.clone(),
            ..Self::default()
        }
    }

    /// Where the pool has the constant that `node` was given as.
    #[inline]
    fn pool_row(&self, node: u32) -> u32 {
        match self.ids.get(node as usize) {
            Some(_) if self.state[node as usize] & TIED != 0 => self.tied_rows[&node],
            Some(&id) => id,
            None => node,
        }
    }

    /// The constant that `node` was given as.
    pub fn bytes(&self, node: u32) -> &[u8] {
        self.pool.value(self.pool_row(node) as usize)
    }

    /// The constant that `node` was given as, in an array of its own.
    pub fn array(&self, node: u32, data_type: &DataType) -> Result<ArrayRef> {
        self.pool.gather(&[self.pool_row(node)], data_type)
    }

    /// The constant of each root, and NULL for unknowns and empty cells.
    pub fn gather(&self, roots: &[u32], data_type: &DataType) -> Result<ArrayRef> {
        let row = |&root: &u32| {
            let constant = self.constant(root);
            self.ids.get(constant as usize).copied().unwrap_or(constant)
        };
        self.pool
            .gather(&roots.iter().map(row).collect::<Vec<_>>(), data_type)
    }

    pub fn len(&self) -> u32 {
        self.state.len() as u32
    }

    pub fn id_count(&self) -> u32 {
        self.id_count
    }

    pub fn add_unknown(&mut self, label: u128) {
        self.state.push(0);
        if self.class.equated {
            self.parent.push(ROOT | 1);
        }
        if self.class.keyed {
            self.ids.push(self.id_count);
            self.id_count += 1;
        }
        if self.class.labelled {
            self.labels.push(label);
        }
    }

    #[inline]
    fn parent(&self, node: u32) -> Option<u32> {
        self.parent
            .get(node as usize)
            .copied()
            .filter(|&parent| parent < ROOT)
    }

    /// The root of a node. [`NONE`] is its own.
    #[inline]
    pub fn find(&mut self, mut node: u32) -> u32 {
        while let Some(parent) = self.parent(node) {
            let Some(grandparent) = self.parent(parent) else {
                return parent;
            };
            self.parent[node as usize] = grandparent;
            node = grandparent;
        }
        node
    }

    /// [`Self::find`] for readers, which cannot shorten the way.
    pub fn peek_root(&self, mut node: u32) -> u32 {
        while let Some(parent) = self.parent(node) {
            node = parent;
        }
        node
    }

    /// Whether the class is too large for the cache, so that [`Self::warm`] pays.
    pub fn is_large(&self) -> bool {
        self.parent.len() > 1 << 17
    }

    /// Brings the likely roots of `nodes` into the cache, and leaves those in `nodes`.
    pub fn warm(&self, nodes: &mut [u32]) {
        let last = self.parent.len() - 1;
        for _ in 0..3 {
            for node in &mut *nodes {
                let parent = self.parent[last.min(*node as usize)];
                *node = std::hint::select_unpredictable(parent < ROOT, parent, *node);
            }
        }
        warm(nodes.iter().map(|&node| {
            u32::from(self.state[last.min(node as usize)]) ^ self.label(node).unwrap_or(0) as u32
        }));
    }

    /// The roots of `nodes`, in place.
    pub fn find_all(&mut self, nodes: &mut [u32]) {
        let Some(last) = self.parent.len().checked_sub(1) else {
            return;
        };
        for nodes in nodes.chunks_mut(512) {
            // Whether a cell is empty, or a root already, is too random to branch on.
            let mut moved = true;
            for _ in 0..3 {
                if !std::mem::take(&mut moved) {
                    break;
                }
                for node in &mut *nodes {
                    let parent = self.parent[last.min(*node as usize)];
                    let moves = (parent < ROOT) & (*node != NONE);
                    *node = std::hint::select_unpredictable(moves, parent, *node);
                    moved |= moves;
                }
            }
            nodes
                .iter_mut()
                .filter(|_| moved)
                .for_each(|node| *node = self.find(*node));
        }
    }

    /// `root` if it is a constant, and otherwise [`NONE`].
    #[inline]
    pub fn constant(&self, root: u32) -> u32 {
        let state = self
            .state
            .get((root as usize).min(self.state.len().wrapping_sub(1)));
        std::hint::select_unpredictable(
            state.is_some_and(|state| state & (KNOWN | TIED) == KNOWN),
            root,
            NONE,
        )
    }

    #[inline]
    pub fn id(&self, root: u32) -> u32 {
        self.ids[root as usize]
    }

    #[inline]
    pub fn is_constant(&self, root: u32) -> bool {
        self.state[root as usize] & (KNOWN | TIED) == KNOWN
    }

    /// Whether the node itself was given as a constant, whatever became of its group.
    #[inline]
    pub fn was_constant(&self, node: u32) -> bool {
        self.state[node as usize] & KNOWN != 0
    }

    pub fn is_conflicted(&self, root: u32) -> bool {
        self.state[root as usize] & CONFLICTED != 0
    }

    pub fn is_plain_null(&self, root: u32) -> bool {
        !self.is_constant(root) && self.label(root).is_none_or(label::is_plain)
    }

    #[inline]
    pub fn label(&self, root: u32) -> Option<u128> {
        self.labels
            .get(root.checked_sub(self.first_labelled)? as usize)
            .copied()
    }

    /// Each unknown that was never a constant, with the number of nodes that were merged into it.
    pub fn unknowns(&self) -> impl Iterator<Item = (u32, u32)> {
        let nodes = self.parent.iter().zip(&self.state).zip(0..);
        let roots = nodes.filter(|&((&parent, &state), _)| (parent >= ROOT) & (state == 0));
        roots.map(|((&parent, _), node)| (node, parent - ROOT))
    }

    /// The run of nodes that an assignment's `node` is in, and its row there.
    #[inline]
    pub fn origin(&self, node: u32) -> Option<(Segment, usize)> {
        let before = self
            .segments
            .partition_point(|segment| segment.start <= node);
        let segment = *self.segments[..before].last()?;
        Some((segment, (node - segment.start) as usize))
    }

    pub fn watch(&mut self, root: u32, watcher: Watcher) {
        if self.class.equated {
            if self.first_watcher.len() <= root as usize {
                self.first_watcher.resize(self.state.len(), NONE);
            }
            let next = std::mem::replace(
                &mut self.first_watcher[root as usize],
                self.watchers.len() as u32,
            );
            self.watchers.push((watcher, next));
        }
    }

    #[inline]
    fn wake(&mut self, root: u32) {
        let first = self.first_watcher.get_mut(root as usize);
        let mut next = first.map_or(NONE, |first| std::mem::replace(first, NONE));
        while let Some(&(watcher, after)) = self.watchers.get(next as usize) {
            self.woken.push(watcher);
            next = after;
        }
    }

    /// Equates two nodes, and returns whether that brought different constants together.
    /// `priority` gives the rank of a block's row.
    #[inline(always)]
    pub fn union<'a>(
        &mut self,
        a: u32,
        b: u32,
        priority: Option<&impl Fn(usize, usize) -> &'a [u8]>,
    ) -> bool {
        let (a, b) = (self.find(a), self.find(b));
        if a == b {
            return false;
        }
        let (known_a, known_b) = (self.was_constant(a), self.was_constant(b));
        let rank = match (known_a, known_b) {
            (true, true) => self.compare_ranks(a, b, priority),
            // Foreign keys must look again at the cells that stop being plain NULLs.
            (false, false) if self.class.in_rules => {
                self.is_plain_null(b).cmp(&self.is_plain_null(a))
            }
            _ => known_a.cmp(&known_b),
        };
        let larger = || self.parent[a as usize].cmp(&self.parent[b as usize]);
        let (winner, loser) = if rank.then_with(larger).is_ge() {
            (a, b)
        } else {
            (b, a)
        };
        let clash = known_a && known_b && !self.are_equal_constants(a, b);
        self.parent[winner as usize] +=
            std::mem::replace(&mut self.parent[loser as usize], winner) - ROOT;
        self.state[winner as usize] |= self.state[loser as usize] & CONFLICTED;
        if let (Some(kept), Some(other)) = (self.label(winner), self.label(loser)) {
            self.labels[(winner - self.first_labelled) as usize] = kept.min(other);
        }
        self.wake(loser);
        if clash {
            self.state[winner as usize] |= CONFLICTED;
            if rank.is_eq() {
                self.tie(winner);
            }
        }
        clash
    }

    #[inline(always)]
    fn are_equal_constants(&self, a: u32, b: u32) -> bool {
        self.is_constant(a)
            && self.is_constant(b)
            && match self.class.keyed {
                true => self.id(a) == self.id(b),
                false => equal(self.pool.value(a as usize), self.pool.value(b as usize)),
            }
    }

    #[inline]
    fn compare_ranks<'a>(
        &self,
        a: u32,
        b: u32,
        priority: Option<&impl Fn(usize, usize) -> &'a [u8]>,
    ) -> Ordering {
        let Some(priority) = priority else {
            return Ordering::Equal;
        };
        let rank = |node| {
            self.origin(node)
                .map(|(segment, row)| priority(segment.block, row))
        };
        match (rank(a), rank(b)) {
            (Some(a), Some(b)) => a.cmp(b),
            (a, b) => a.is_none().cmp(&b.is_none()),
        }
    }

    #[cold]
    fn tie(&mut self, root: u32) {
        if self.is_constant(root) {
            self.state[root as usize] |= TIED;
            if self.class.keyed {
                self.tied_rows.insert(
                    root,
                    std::mem::replace(&mut self.ids[root as usize], self.id_count),
                );
                self.id_count += 1;
            }
            self.wake(root);
        }
    }

    /// Frees all that reading the values of roots does not need.
    pub fn finish(&mut self) {
        (self.parent, self.first_watcher, self.watchers) = Default::default();
    }

    pub fn memory(&self) -> usize {
        let words = [&self.parent, &self.ids, &self.first_watcher];
        self.pool.memory()
            + self.state.capacity()
            + words
                .iter()
                .map(|words| words.capacity() * 4)
                .sum::<usize>()
            + self.labels.capacity() * 16
            + self.watchers.capacity() * 12
    }
}
