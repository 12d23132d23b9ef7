//! Groups facts by a key that cannot change afterwards. That needs no lasting index, and a key whose
//! ids fit one number needs no comparison.

use std::hint::select_unpredictable;

use super::facts::EMPTY;
use super::instance::Instance;
use crate::rows::{AHEAD, IdTable, NONE, extend_where, prefetch};

const BATCH: usize = 512;

impl Instance<'_> {
    /// Pairs each fact with the first that has its key, or returns false if the key is too wide.
    pub fn group_once(
        &mut self,
        index: usize,
        waiting: &mut Vec<u32>,
        pairs: &mut Vec<(u32, u32)>,
    ) -> bool {
        let component = self.component;
        let determinant = &component.determinants[index];
        let class_of = |column| component.class_at(determinant.relation, column);
        let mut counts =
            (determinant.lhs.iter()).map(|&column| self.classes[class_of(column)].id_count());
        let Some(possible) = counts.try_fold(1, u32::checked_mul) else {
            return false;
        };
        let facts = &mut self.relations[determinant.relation];
        self.backlogs[index].drain(facts, waiting);
        let mut leaders = Leaders::new(possible as usize, waiting.len());
        let (mut keys, mut nodes, mut keyed) = (Vec::new(), Vec::new(), Vec::new());
        pairs.reserve(waiting.len());
        for batch in waiting.chunks(BATCH) {
            keys.clear();
            keys.resize(batch.len(), 0_u32);
            for &column in &determinant.lhs {
                let (cells, values) = (&facts.cells[column], &mut self.classes[class_of(column)]);
                nodes.clear();
                nodes.extend(batch.iter().map(|&fact| cells[fact as usize]));
                values.find_ids(&mut nodes);
                let count = values.id_count();
                for (key, &id) in keys.iter_mut().zip(&nodes) {
                    let longer = key.wrapping_mul(count).wrapping_add(id);
                    *key = select_unpredictable((*key == EMPTY) | (id == EMPTY), EMPTY, longer);
                }
            }
            let mut batch = batch;
            if keys.contains(&EMPTY) {
                keyed.clear();
                extend_where(
                    &mut keyed,
                    batch
                        .iter()
                        .zip(&keys)
                        .map(|(&fact, &key)| (fact, key != EMPTY)),
                );
                keys.retain(|&key| key != EMPTY);
                batch = &keyed;
            }
            leaders.look_up(&mut keys, batch);
            let found = keys.iter().copied().zip(batch.iter().copied());
            if determinant.is_key {
                found
                    .clone()
                    .for_each(|(leader, fact)| facts.merge(fact, leader));
            }
            extend_where(
                pairs,
                found.map(|(leader, fact)| ((leader, fact), leader != fact)),
            );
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
    fn look_up(&mut self, keys: &mut [u32], batch: &[u32]) {
        match self {
            Self::Dense(leaders) => {
                for (at, &fact) in batch.iter().enumerate() {
                    if let Some(&later) = keys.get(at + AHEAD) {
                        prefetch(leaders, later as usize);
                    }
                    let leader = &mut leaders[keys[at] as usize];
                    *leader = fact.min(*leader);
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
                facts.extend(new.iter().map(|&at| batch[at as usize]));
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
