//! Applies FDs to termination.
//!
//! One step takes the first determinant that has a backlog. It groups those facts by their keys as
//! they are before the step, and only then equates what the groups determine. So the result does not
//! depend on the order of facts, even where resolving a conflict changes a key.

use super::facts::EMPTY;
use super::instance::Instance;
use super::merge::Merges;
use super::tuple_map::TupleMap;
use super::values::{Values, Watcher};
use crate::analysis::Component;
use crate::error::Result;
use crate::rows::NONE;

/// Keys are built for this many facts at a time, a column at a time.
const BATCH: usize = 512;

pub struct FdIndexes {
    /// For each determinant, a fact for every key it has seen.
    pub leaders: Vec<TupleMap>,
    /// How many clashes there had been at each determinant's last step.
    clashes_seen: Vec<usize>,
    scratch: Scratch,
}

#[derive(Default)]
struct Scratch {
    facts: Vec<u32>,
    keys: Vec<u32>,
    /// A leader and a fact with the same key.
    pairs: Vec<(u32, u32)>,
    merges: Merges,
}

impl FdIndexes {
    pub fn new(component: &Component) -> Self {
        let leaders = component.determinants.iter().map(|_| TupleMap::default());
        Self {
            leaders: leaders.collect(),
            clashes_seen: vec![0; component.determinants.len()],
            scratch: Scratch::default(),
        }
    }

    pub fn memory(&self) -> usize {
        let scratch = self.scratch.facts.capacity() * 4 + self.scratch.pairs.capacity() * 8;
        self.leaders.iter().map(TupleMap::memory).sum::<usize>() + scratch
    }
}

impl Instance<'_> {
    pub fn apply_fds(&mut self) -> Result<()> {
        let component = self.component;
        let mut scratch = std::mem::take(&mut self.fds.scratch);
        while let Some(&index) = self
            .dirty
            .first()
            .filter(|&&index| index < component.determinants.len())
        {
            self.supervisor.check(0)?;
            self.dirty.remove(&index);
            let determinant = &component.determinants[index];
            let Scratch { facts, pairs, .. } = &mut scratch;
            pairs.clear();
            if determinant.revisited || !self.group_once(index, facts, pairs) {
                self.find_pairs(index, &mut scratch);
            }
            if !scratch.pairs.is_empty() {
                self.statistics.merges += scratch.pairs.len();
                self.merge_pairs(determinant, &scratch.pairs, &mut scratch.merges)?;
            }
        }
        // A large buffer is seldom needed again.
        if scratch.facts.capacity() < 1 << 17 {
            self.fds.scratch = scratch;
        }
        Ok(())
    }

    fn find_pairs(&mut self, index: usize, scratch: &mut Scratch) {
        let component = self.component;
        let determinant = &component.determinants[index];
        let class_of = |column| component.class_at(determinant.relation, column);
        let (facts, leaders) = (
            &mut self.relations[determinant.relation],
            &mut self.fds.leaders[index],
        );
        let Scratch {
            facts: waiting,
            keys,
            pairs,
            ..
        } = scratch;
        // A resolved conflict takes keys away from facts, and what the index remembers of those
        // depends on their order. So it starts afresh.
        let clashed = std::mem::replace(&mut self.fds.clashes_seen[index], self.clashes.len())
            < self.clashes.len();
        if clashed && self.analysis.resolves() && self.backlogs[index].has_changes() {
            *leaders = TupleMap::default();
            self.backlogs[index].seen = facts.flushed;
        }
        self.backlogs[index].drain(facts, waiting);
        let width = determinant.lhs.len();
        let id_count = (width == 1).then(|| self.classes[class_of(determinant.lhs[0])].id_count());
        leaders.expect(waiting.len(), id_count);
        // Only a conflict can take a key away from the fact that the index has for it.
        let may_be_stale = determinant.is_key && !self.clashes.is_empty();
        for batch in waiting.chunks(BATCH) {
            keys.resize(batch.len() * width, 0);
            for (place, &column) in determinant.lhs.iter().enumerate() {
                let (cells, values) = (&facts.cells[column], &mut self.classes[class_of(column)]);
                for (key, &fact) in keys.chunks_exact_mut(width).zip(batch) {
                    let watcher = determinant.revisited.then_some(Watcher {
                        index: index as u32,
                        fact,
                    });
                    key[place] = value_id(values, cells[fact as usize], watcher);
                }
            }
            leaders.warm(keys, width);
            for (at, &fact) in batch.iter().enumerate() {
                let key = &keys[at * width..][..width];
                if key.iter().fold(false, |empty, &id| empty | (id == EMPTY)) {
                    continue;
                }
                let slot = leaders.slot(key);
                let leader = if *slot == NONE || *slot < facts.flushed {
                    fact
                } else {
                    facts.survivor(*slot)
                };
                let has_key = |(&column, &id): (&usize, &u32)| {
                    value_id(
                        &mut self.classes[class_of(column)],
                        facts.cells[column][leader as usize],
                        None,
                    ) == id
                };
                if leader == fact || (may_be_stale && !determinant.lhs.iter().zip(key).all(has_key))
                {
                    *slot = fact;
                    continue;
                }
                pairs.push((leader, fact));
                if determinant.is_key {
                    facts.merge(fact, leader);
                }
            }
        }
    }
}

/// The id of a cell's value, or [`EMPTY`].
#[inline]
pub fn value_id(values: &mut Values, node: u32, watcher: Option<Watcher>) -> u32 {
    if node == EMPTY {
        return EMPTY;
    }
    let root = values.find(node);
    if let Some(watcher) = watcher {
        values.watch(root, watcher);
    }
    values.id(root)
}
