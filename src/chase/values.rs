//! The values of one class, and which of them dependencies have equated.
//!
//! Invariants:
//! - The first nodes are the rows of `pool`, where a NULL is an unknown. Existentials follow.
//! - A group's root is its winning constant if it has one, and holds the group's smallest label.
//! - In a keyed class, two roots have the same id exactly if they are the same value.

use std::cmp::Ordering;
use std::hash::BuildHasher;

use foldhash::fast::FixedState;
use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

use crate::analysis::Class;
use crate::label;
use crate::rows::{Column, NONE};

const KNOWN: u8 = 1;
/// The highest-ranked constants of the group differ, so that it counts as an unknown.
const TIED: u8 = 2;
const CONFLICTED: u8 = 4;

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
    pub pool: Column,
    /// The pool starts with the constants of target rules, which outrank all others.
    pub rule_constants: u32,
    pub segments: Vec<Segment>,
    state: Vec<u8>,
    /// Empty, like `size`, in a class that nothing equates.
    parent: Vec<u32>,
    size: Vec<u32>,
    ids: Vec<u32>,
    id_count: u32,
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
    /// `pool` holds the constants; `labels` belong to the last of `count` nodes.
    pub fn new(class: &Class, pool: Column, count: u32, labels: Vec<u128>) -> Self {
        let mut state = Vec::with_capacity(count as usize);
        match pool.has_nulls() {
            true => state.extend((0..pool.len()).map(|row| u8::from(pool.is_valid(row)) * KNOWN)),
            false => state.resize(pool.len(), KNOWN),
        }
        state.resize(count as usize, 0);
        let merged = if class.equated { count } else { 0 };
        let mut values = Self {
            pool,
            state,
            parent: (0..merged).collect(),
            size: vec![1; merged as usize],
            first_labelled: count - labels.len() as u32,
            labels,
            class: class.clone(),
            ..Self::default()
        };
        if class.keyed {
            values.intern();
        }
        values
    }

    fn intern(&mut self) {
        let (pool, hasher) = (&self.pool, FixedState::default());
        let hash = |&(row, _): &(u32, u32)| hasher.hash_one(pool.value(row as usize));
        let mut seen = HashTable::with_capacity(pool.len().min(1 << 16));
        let mut next = 0;
        let id = |(row, &state): (usize, &u8)| {
            if state == KNOWN {
                let entry = (row as u32, next);
                match seen.entry(
                    hash(&entry),
                    |&(other, _)| pool.same(row, pool, other as usize),
                    hash,
                ) {
                    Entry::Occupied(found) => return found.get().1,
                    Entry::Vacant(vacant) => _ = vacant.insert(entry),
                }
            }
            next += 1;
            next - 1
        };
        self.ids = self.state.iter().enumerate().map(id).collect();
        self.id_count = next;
    }

    pub fn len(&self) -> u32 {
        self.state.len() as u32
    }

    pub fn id_count(&self) -> u32 {
        self.id_count
    }

    pub fn add_unknown(&mut self, label: u128) {
        let node = self.len();
        self.state.push(0);
        if self.class.equated {
            self.parent.push(node);
            self.size.push(1);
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
    pub fn find(&mut self, mut node: u32) -> u32 {
        while let Some(&parent) = self
            .parent
            .get(node as usize)
            .filter(|&&parent| parent != node)
        {
            let grandparent = self.parent[parent as usize];
            self.parent[node as usize] = grandparent;
            node = grandparent;
        }
        node
    }

    /// [`Self::find`] for readers, which cannot shorten the way.
    pub fn peek_root(&self, mut node: u32) -> u32 {
        while let Some(&parent) = self
            .parent
            .get(node as usize)
            .filter(|&&parent| parent != node)
        {
            node = parent;
        }
        node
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
        let nodes = self.parent.iter().zip(&self.state).zip(&self.size).zip(0..);
        nodes.filter_map(|(((&parent, &state), &size), node)| {
            (parent == node && state == 0).then_some((node, size))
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
    #[inline]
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
        let larger = || self.size[a as usize].cmp(&self.size[b as usize]);
        let (winner, loser) = if rank.then_with(larger).is_ge() {
            (a, b)
        } else {
            (b, a)
        };
        let clash = known_a && known_b && !self.are_equal_constants(a, b);
        self.parent[loser as usize] = winner;
        self.size[winner as usize] += self.size[loser as usize];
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

    #[inline]
    fn are_equal_constants(&self, a: u32, b: u32) -> bool {
        self.is_constant(a)
            && self.is_constant(b)
            && match self.class.keyed {
                true => self.id(a) == self.id(b),
                false => self.pool.same(a as usize, &self.pool, b as usize),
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

    fn tie(&mut self, root: u32) {
        if self.is_constant(root) {
            self.state[root as usize] |= TIED;
            if self.class.keyed {
                self.ids[root as usize] = self.id_count;
                self.id_count += 1;
            }
            self.wake(root);
        }
    }

    /// Frees all that reading the values of roots does not need.
    pub fn finish(&mut self) {
        (
            self.parent,
            self.size,
            self.ids,
            self.first_watcher,
            self.watchers,
        ) = Default::default();
    }

    pub fn memory(&self) -> usize {
        let words = [&self.parent, &self.size, &self.ids, &self.first_watcher];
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
