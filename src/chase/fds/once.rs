//! Pairs facts by a key that cannot change afterwards. That needs no lasting index, and a key whose
//! ids fit one number needs no comparison.

use std::hint::select_unpredictable;

use super::{KeyReader, Scratch};
use crate::analysis::DeterminantId;
use crate::chase::agenda::Agenda;
use crate::chase::ids::{Fact, ValueId};
use crate::chase::instance::Instance;
use crate::index::Idx;
use crate::rows::{AHEAD, IdTable, NONE, extend_where, prefetch};

const BATCH: usize = 512;

impl Instance<'_> {
    /// Pairs each fact with the first that has its key, or returns false if the key is too wide.
    pub(super) fn pair_once(&mut self, id: DeterminantId, scratch: &mut Scratch) -> bool {
        let (stage, Scratch { waiting, pairs, .. }) = (self.stage, scratch);
        let determinant = &stage.determinants[id];
        let facts = &mut self.relations[determinant.relation];
        let columns = KeyReader::new(stage, id, facts, &self.classes).columns();
        let counts: Vec<u32> = columns.map(|it| it.1.constants().id_count()).collect();
        let Some(possible) = counts.iter().copied().try_fold(1, u32::checked_mul) else {
            return false;
        };
        self.agenda
            .take_all(Agenda::of_determinant(id), facts, waiting);
        let mut leaders = Leaders::new(possible as usize, waiting.len());
        let (mut keys, mut ids, mut keyed) = (Vec::new(), Vec::new(), Vec::new());
        pairs.reserve(waiting.len());
        for mut batch in waiting.chunks(BATCH) {
            KeyReader::new(stage, id, facts, &self.classes).keys(batch, &mut ids);
            keys.clear();
            keys.resize(batch.len(), 0_u32);
            for (ids, &count) in ids.iter().zip(&counts) {
                for (key, &id) in keys.iter_mut().zip(ids) {
                    let longer = key.wrapping_mul(count).wrapping_add(id.0);
                    *key =
                        select_unpredictable((*key == NONE) | (id == ValueId::NONE), NONE, longer);
                }
            }
            if keys.contains(&NONE) {
                keyed.clear();
                let marked = batch
                    .iter()
                    .zip(&keys)
                    .map(|(&fact, &key)| (fact, key != NONE));
                extend_where(&mut keyed, marked);
                keys.retain(|&key| key != NONE);
                batch = &keyed;
            }
            leaders.look_up(&mut keys, batch);
            let found = keys
                .iter()
                .map(|&leader| Fact(leader))
                .zip(batch.iter().copied());
            if determinant.is_key {
                found
                    .clone()
                    .for_each(|(leader, fact)| facts.merge(fact, leader));
            }
            extend_where(pairs, found.map(|pair| (pair, pair.0 != pair.1)));
        }
        true
    }
}

/// The first fact of each key.
enum Leaders {
    /// By the key, if a good share of the possible keys may occur.
    Dense(Vec<u32>),
    /// By the key's number in `table`.
    Hashed {
        table: IdTable,
        facts: Vec<u32>,
        numbers: Vec<u32>,
        new: Vec<u32>,
    },
}

impl Leaders {
    fn new(possible: usize, facts: usize) -> Self {
        if possible <= facts * 4 {
            return Self::Dense(vec![NONE; possible]);
        }
        Self::Hashed {
            table: IdTable::with_capacity(facts.min(1 << 16)),
            facts: Vec::new(),
            numbers: Vec::new(),
            new: Vec::new(),
        }
    }

    /// Replaces the key of each of `batch` with its leader. Facts come in ascending order.
    fn look_up(&mut self, keys: &mut [u32], batch: &[Fact]) {
        match self {
            Self::Dense(leaders) => {
                for (at, &fact) in batch.iter().enumerate() {
                    if let Some(&later) = keys.get(at + AHEAD) {
                        prefetch(leaders, later as usize);
                    }
                    let leader = &mut leaders[keys[at] as usize];
                    *leader = fact.0.min(*leader);
                    keys[at] = *leader;
                }
            }
            Self::Hashed {
                table,
                facts,
                numbers,
                new,
            } => {
                keys.iter_mut().for_each(|key| *key = scramble(*key));
                table.number(keys, numbers, new);
                facts.extend(new.iter().map(|&at| batch[at as usize].0));
                for (key, &number) in keys.iter_mut().zip(&*numbers) {
                    *key = facts[number as usize];
                }
            }
        }
    }
}

/// A hash without collisions: each step can be undone.
#[inline]
fn scramble(key: u32) -> u32 {
    let step = |key: u32| (key ^ key >> 16).wrapping_mul(0x9e37_79b1);
    let key = step(step(key));
    key ^ key >> 16
}
