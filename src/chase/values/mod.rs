//! The values of one class, and which of them dependencies have equated.
//!
//! Invariants:
//! - The first nodes are the cells that were given a constant or a NULL. Existentials follow.
//! - A group's root is its winning constant if it has one, and holds the group's smallest label.
//!   Where nothing reads labels during the chase, they are only computed after it.
//! - In a keyed class, two roots have the same id exactly if they are the same value, and a
//!   constant's id is its row in `pool`. In other classes that row is the node itself.

mod labels;
mod union;

use std::cell::Cell;
use std::hint::select_unpredictable;

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use hashbrown::HashMap;

use super::constants::Constants;
use crate::analysis::Class;
use crate::error::Result;
use crate::rows::{LargeColumn, NONE, climb, extend_where};

pub use union::Meeting;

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
    has_ties: bool,
    has_unions: bool,
    /// Nothing depends on which of two equal constants a cell holds.
    pub may_defer: bool,
    /// Pairs of equal constants, which need only be joined if a conflict comes to list them.
    deferred: Vec<[u32; 2]>,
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
    /// After [`Self::label_groups`], a root has the place of its label where its size was.
    grouped: bool,
    /// For each root, the start of its list in `watchers`.
    first_watcher: Vec<u32>,
    watchers: Vec<(Watcher, u32)>,
    /// Watchers whose value has changed. They must watch again if they still care.
    pub woken: Vec<Watcher>,
    class: Class,
    scratch: Vec<u32>,
}

impl Values {
    /// The nodes of `constants` come first. `labels` belong to the last of `count` nodes.
    pub fn new(class: &Class, constants: Constants, count: u32, labels: Vec<u128>) -> Self {
        let (pool, mut state, mut ids) = constants.finish();
        let (given, has_nulls) = (state.len() as u32, state.contains(&0));
        state.resize(count as usize, 0);
        let mut id_count = pool.len() as u32;
        if class.keyed {
            for id in ids.iter_mut().take_while(|_| has_nulls) {
                let is_null = *id == NONE;
                *id = select_unpredictable(is_null, id_count, *id);
                id_count += u32::from(is_null);
            }
            ids.extend(id_count..id_count + (count - given));
            id_count += count - given;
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
        let all_constants = self.all_constants();
        if all_constants && !self.class.keyed {
            return self.pool.gather(roots, data_type);
        }
        let row = |&root: &u32| {
            let constant = if all_constants {
                root
            } else {
                self.constant(root)
            };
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

    fn is_large(&self) -> bool {
        self.parent.len() > 1 << 17
    }

    /// The roots of `nodes`, in place.
    pub fn find_all(&mut self, nodes: &mut [u32]) {
        let Some(last) = self.parent.len().checked_sub(1).filter(|_| self.has_unions) else {
            return;
        };
        let is_large = self.is_large();
        let parents = Cell::from_mut(&mut self.parent[..=last]).as_slice_of_cells();
        let parent = |node: u32| {
            // Whether a cell is empty, or a root already, is too random to branch on.
            let parent = parents[last.min(node as usize)].get();
            select_unpredictable((parent | node) < ROOT, parent, node)
        };
        for nodes in nodes.chunks_mut(512) {
            // Within the cache, one step for all costs less than finding those that need it.
            if !is_large {
                nodes.iter_mut().for_each(|node| *node = parent(*node));
                if nodes
                    .iter()
                    .fold(0, |moved, &node| moved | (parent(node) ^ node))
                    == 0
                {
                    continue;
                }
            }
            climb(nodes, parent, |node, ancestor| {
                parents[node as usize].set(ancestor)
            });
        }
    }

    /// Replaces `nodes` with the ids of their values. Empty cells stay as they are.
    pub fn find_ids(&mut self, nodes: &mut [u32]) {
        self.find_all(nodes);
        let Some(last) = self.ids.len().checked_sub(1) else {
            return;
        };
        for node in nodes {
            *node = select_unpredictable(*node == NONE, NONE, self.ids[last.min(*node as usize)]);
        }
    }

    /// `root` if it is a constant, and otherwise [`NONE`].
    #[inline]
    pub fn constant(&self, root: u32) -> u32 {
        let state = self
            .state
            .get((root as usize).min(self.state.len().wrapping_sub(1)));
        select_unpredictable(
            state.is_some_and(|state| state & (KNOWN | TIED) == KNOWN),
            root,
            NONE,
        )
    }

    pub fn count_unknowns(&self, roots: &[u32]) -> usize {
        match (self.given, self.all_constants()) {
            (0, _) => roots.len(),
            (_, true) => roots.iter().filter(|&&root| root == NONE).count(),
            _ => roots
                .iter()
                .filter(|&&root| self.constant(root) == NONE)
                .count(),
        }
    }

    /// Whether every root is a constant, so that its state need not be read.
    fn all_constants(&self) -> bool {
        self.given == self.len() && !self.has_nulls && !self.has_ties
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

    /// Each unknown that was never a constant, with the number of nodes that were merged into it.
    pub fn unknowns(&self) -> impl Iterator<Item = (u32, u32)> {
        let batches = self.parent.chunks(1024).zip(self.state.chunks(1024));
        batches
            .zip((0..).step_by(1024))
            .flat_map(|((parents, states), first)| {
                let nodes = (first..first + 1024_u32).zip(parents).zip(states);
                let mut roots = Vec::new();
                extend_where(
                    &mut roots,
                    nodes.map(|((node, &parent), &state)| {
                        ((node, parent & !ROOT), (parent >= ROOT) & (state == 0))
                    }),
                );
                roots
            })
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

    /// Frees all that reading the values of roots does not need.
    pub fn finish(&mut self) {
        (self.first_watcher, self.watchers, self.deferred) = Default::default();
        if !self.grouped {
            self.parent = Vec::new();
        }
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
            + self.deferred.capacity() * 8
    }
}
