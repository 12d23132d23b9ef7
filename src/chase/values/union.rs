//! Equates nodes: picks the root of the joined group, notes clashes, and wakes the indexes.

use std::cmp::Ordering;
use std::hint::select_unpredictable;

use super::{CONFLICTED, KNOWN, ROOT, TIED, Values, Watcher};
use crate::rows::{NONE, warm};

/// Two nodes that an FD equates, the first of which is in `fact`.
#[derive(Debug, Clone, Copy, Default)]
pub struct Meeting {
    pub fact: u32,
    pub nodes: [u32; 2],
}

impl Values {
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

    /// [`Self::union`] for each meeting. Those of different constants are added to `clashes`.
    pub fn union_all<'a>(
        &mut self,
        meetings: &[Meeting],
        priority: Option<&impl Fn(usize, usize) -> &'a [u8]>,
        clashes: &mut Vec<Meeting>,
    ) {
        if !self.has_unions && self.defer(meetings) {
            return;
        }
        for [a, b] in std::mem::take(&mut self.deferred) {
            self.union(a, b, priority);
        }
        let mut nodes = std::mem::take(&mut self.scratch);
        nodes.clear();
        nodes.extend(meetings.iter().flat_map(|meeting| meeting.nodes));
        self.find_all(&mut nodes);
        let only_sizes_count = !self.class.in_rules && self.labels.is_empty();
        if only_sizes_count && self.given == 0 {
            for &[a, b] in nodes.as_chunks().0 {
                let (a, b) = (self.find(a), self.find(b));
                if a != b {
                    self.link_by_size(a, b);
                }
            }
        } else {
            self.warm(&nodes);
            for (meeting, &[a, b]) in meetings.iter().zip(nodes.as_chunks().0) {
                let (a, b) = (self.find(a), self.find(b));
                let undisputed = |node: u32| self.state[node as usize] == KNOWN;
                if only_sizes_count
                    && priority.is_none()
                    && a != b
                    && undisputed(a)
                    && undisputed(b)
                    && self.are_equal_constants(a, b)
                {
                    self.link_by_size(a, b);
                } else if self.union(a, b, priority) {
                    clashes.push(*meeting);
                }
            }
        }
        self.scratch = nodes;
    }

    /// Puts off the meetings if all are of equal constants that nothing looks up.
    fn defer(&mut self, meetings: &[Meeting]) -> bool {
        let nodes = || meetings.iter().map(|meeting| meeting.nodes);
        let is_known = |node: u32| self.state[node as usize] == KNOWN;
        if !self.may_defer || !(self.all_constants() || nodes().flatten().all(is_known)) {
            return false;
        }
        const BATCH: usize = 128;
        for meetings in meetings.chunks(BATCH) {
            let (mut a, mut b, mut same) = ([0; BATCH], [0; BATCH], [true; BATCH]);
            for ((a, b), meeting) in a.iter_mut().zip(&mut b).zip(meetings) {
                [*a, *b] = meeting.nodes;
            }
            let count = meetings.len();
            self.pool
                .compare(&a[..count], &self.pool, &b[..count], &mut same[..count]);
            if same != [true; BATCH] {
                return false;
            }
        }
        self.deferred.extend(nodes());
        true
    }

    /// Brings what a union reads of these roots into the cache, if the class is too large for it.
    fn warm(&self, roots: &[u32]) {
        if self.is_large() {
            let label = |root| self.label(root).unwrap_or(0) as u32;
            warm(
                roots
                    .iter()
                    .map(|&root| u32::from(self.state[root as usize]) ^ label(root)),
            );
        }
    }

    #[inline(always)]
    fn link_by_size(&mut self, a: u32, b: u32) {
        let larger = self.parent[a as usize] >= self.parent[b as usize];
        self.link(
            select_unpredictable(larger, a, b),
            select_unpredictable(larger, b, a),
        );
    }

    #[inline(always)]
    fn link(&mut self, winner: u32, loser: u32) {
        self.has_unions = true;
        self.parent[winner as usize] +=
            std::mem::replace(&mut self.parent[loser as usize], winner) - ROOT;
        self.wake(loser);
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
        self.link(winner, loser);
        self.state[winner as usize] |= self.state[loser as usize] & CONFLICTED;
        if let (Some(kept), Some(other)) = (self.label(winner), self.label(loser)) {
            self.labels[(winner - self.first_labelled) as usize] = kept.min(other);
        }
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
                false => self.pool.equals(a as usize, &self.pool, b as usize),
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
            self.has_ties = true;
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
}
