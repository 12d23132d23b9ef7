//! Finds the fact that has a key, for a determinant that is applied more than once.

use super::{KeyReader, Pair};
use crate::analysis::{Determinant, Stage};
use crate::chase::ids::{Fact, ValueId};
use crate::chase::tuple_map::{TupleMap, hash_tuples};
use crate::error::Result;
use crate::index::Idx;
use crate::rows::{AHEAD, IdTable, extend_where, prefetch};
use crate::threads;

const BATCH: usize = 1024;
/// Fewer facts than this are not worth a thread.
const SHARED_FACTS: usize = 1 << 15;
/// The hash of a key with an empty cell, which matches no other.
const NO_KEY: u32 = 0;

/// The keys are not stored but read from the facts, which keeps the largest index small.
type FactTable = IdTable<6>;

/// A fact whose key changes is shown to the index again. Its old entry then does no harm, because no
/// fact can have that key again, unless constants are overruled.
pub enum KeyIndex {
    /// By the hash of the key, in one table for each thread.
    Hashed(Vec<FactTable>),
    /// By the id of a key of one column, once a good share of all ids occurs.
    Dense(Vec<Fact>),
    /// For keys that can be overruled: a stack of the facts that have had each key. All on one stack
    /// have been equated, so any that still has the key can lead.
    Stacks {
        tops: TupleMap,
        /// A fact, and the entry below it.
        entries: Vec<(Fact, u32)>,
    },
}

impl KeyIndex {
    pub fn new(stage: &Stage, determinant: &Determinant) -> Self {
        let class = |&column: &usize| &stage.classes[stage.class_at(determinant.relation, column)];
        match determinant.revisited && determinant.lhs.iter().any(|it| class(it).is_overruled()) {
            true => Self::Stacks {
                tops: TupleMap::default(),
                entries: Vec::new(),
            },
            false => Self::Hashed(vec![FactTable::default()]),
        }
    }

    /// Starts afresh as a dense index if that has come to pay, and returns whether it did.
    pub(super) fn make_dense(&mut self, keys: KeyReader) -> bool {
        let mut columns = keys.columns();
        let (Self::Hashed(_), Some((_, values)), None) = (&*self, columns.next(), columns.next())
        else {
            return false;
        };
        let ids = values.constants().id_count() as usize;
        let pays = keys.facts.end().index() * 4 >= ids;
        if pays {
            *self = Self::Dense(Vec::new());
        }
        pays
    }

    /// Appends a pair for each of `waiting` whose key another fact has, in their order.
    pub(super) fn pair(
        &mut self,
        keys: KeyReader,
        waiting: &[Fact],
        threads: usize,
        pairs: &mut Vec<Pair>,
    ) -> Result<()> {
        match self {
            Self::Hashed(tables) => return pair_hashed(tables, keys, waiting, threads, pairs),
            Self::Dense(leaders) => pair_dense(leaders, keys, waiting, pairs),
            Self::Stacks { tops, entries } => pair_stacked(tops, entries, keys, waiting, pairs),
        }
        Ok(())
    }

    /// Replaces `out` with the live fact that has each of `count` keys, or none. `wanted` has their
    /// ids by column. The determinant must be a key, and have seen all facts.
    pub fn look_up(
        &self,
        keys: KeyReader,
        wanted: &[&[ValueId]],
        count: usize,
        out: &mut Vec<Fact>,
    ) {
        let key_of = |row: usize| wanted.iter().map(move |ids| ids[row]);
        let survivor = |fact: Fact| {
            if fact == Fact::NONE {
                fact
            } else {
                keys.facts.survivor(fact)
            }
        };
        out.clear();
        match self {
            Self::Dense(leaders) => {
                out.extend(
                    wanted[0]
                        .iter()
                        .map(|id| leaders.get(id.index()).copied().unwrap_or(Fact::NONE)),
                );
                out.iter_mut().for_each(|fact| *fact = survivor(*fact));
            }
            Self::Stacks { tops, entries } => out.extend((0..count).map(|row| {
                let top = entries.get(tops.get(&Vec::from_iter(key_of(row))) as usize);
                let fact = top.map(|&(fact, _)| survivor(fact));
                fact.filter(|&fact| keys.key(fact).eq(key_of(row)))
                    .unwrap_or(Fact::NONE)
            })),
            Self::Hashed(tables) => {
                let mut hashes = vec![0; count];
                hash_keys(wanted, &mut hashes);
                let table = |hash: u32| &tables[shard(hash, tables.len())];
                // Equal hashes are taken for equal keys, and checked afterwards.
                out.extend(hashes.iter().enumerate().map(|(row, &hash)| {
                    (hashes.get(row + AHEAD).iter())
                        .for_each(|&&later| table(later).prefetch(later));
                    Fact(table(hash).find(hash, |_| true))
                }));
                let rows = Vec::from_iter((0..count).filter(|&row| out[row] != Fact::NONE));
                rows.iter().for_each(|&row| out[row] = survivor(out[row]));
                let (found, mut own) =
                    (Vec::from_iter(rows.iter().map(|&row| out[row])), Vec::new());
                keys.keys(&found, &mut own);
                for (at, &row) in rows.iter().enumerate() {
                    if !own.iter().map(|ids| ids[at]).eq(key_of(row)) {
                        let has_key = |fact| keys.key(survivor(Fact(fact))).eq(key_of(row));
                        out[row] = survivor(Fact(table(hashes[row]).find(hashes[row], has_key)));
                    }
                }
            }
        }
    }

    pub fn memory(&self) -> usize {
        match self {
            Self::Hashed(tables) => tables.iter().map(FactTable::memory).sum(),
            Self::Dense(leaders) => leaders.capacity() * 4,
            Self::Stacks { tops, entries } => tops.memory() + entries.capacity() * 8,
        }
    }
}

/// The table of a hash. Its low bits choose the place in that.
#[inline(always)]
fn shard(hash: u32, tables: usize) -> usize {
    ((u64::from(hash) * tables as u64) >> 32) as usize
}

fn hash_keys(keys: &[impl AsRef<[ValueId]>], hashes: &mut [u32]) {
    hash_tuples(keys, hashes);
    hashes
        .iter_mut()
        .for_each(|hash| *hash = (*hash).max(NO_KEY + 1));
    for ids in keys
        .iter()
        .map(AsRef::as_ref)
        .filter(|ids| ids.contains(&ValueId::NONE))
    {
        let keyless = hashes
            .iter_mut()
            .zip(ids)
            .filter(|(_, id)| **id == ValueId::NONE);
        keyless.for_each(|(hash, _)| *hash = NO_KEY);
    }
}

fn pair_hashed(
    tables: &mut Vec<FactTable>,
    keys: KeyReader,
    waiting: &[Fact],
    threads: usize,
    pairs: &mut Vec<Pair>,
) -> Result<()> {
    let threads = if waiting.len() < SHARED_FACTS {
        1
    } else {
        threads
    };
    if tables.len() < threads {
        let old = std::mem::replace(tables, (0..threads).map(|_| FactTable::default()).collect());
        for (hash, fact) in old.iter().flat_map(FactTable::entries) {
            let table = &mut tables[shard(hash, threads)];
            table.reserve(1);
            table.find_or_insert(hash, fact, |_| false);
        }
    }
    let mut hashes = vec![NO_KEY; waiting.len()];
    let batches = waiting.chunks(BATCH * 4).zip(hashes.chunks_mut(BATCH * 4));
    threads::fold(
        threads,
        batches.collect(),
        |ids: &mut Vec<_>, (facts, hashes)| {
            keys.keys(facts, ids);
            hash_keys(ids, hashes);
            Ok(())
        },
    )?;
    let (count, flushed) = (tables.len(), keys.facts.flushed());
    let found = threads::map(
        threads,
        tables.iter_mut().enumerate().collect(),
        |(own, table)| {
            let (mut pairs, mut batch) = (Vec::new(), Vec::new());
            // Keys repeat less where there are fewer facts to repeat.
            table.reserve(waiting.len() / count / if table.len() == 0 { 2 } else { 1 });
            for (facts, hashes) in waiting.chunks(BATCH).zip(hashes.chunks(BATCH)) {
                let entries = hashes.iter().copied().zip(facts.iter().copied());
                batch.clear();
                extend_where(
                    &mut batch,
                    entries.map(|it| (it, (it.0 != NO_KEY) & (shard(it.0, count) == own))),
                );
                table.reserve(batch.len());
                batch
                    .iter()
                    .take(AHEAD)
                    .for_each(|&(hash, _)| table.prefetch(hash));
                for (at, &(hash, fact)) in batch.iter().enumerate() {
                    (batch.get(at + AHEAD).iter()).for_each(|later| table.prefetch(later.0));
                    let has_key = |other| {
                        Fact(other) >= flushed
                            && keys
                                .key(keys.facts.survivor(Fact(other)))
                                .eq(keys.key(fact))
                    };
                    let first = Fact(table.find_or_insert(hash, fact.0, has_key));
                    if first != fact && keys.facts.survivor(first) != fact {
                        pairs.push((keys.facts.survivor(first), fact));
                    }
                }
            }
            Ok(pairs)
        },
    )?;
    pairs.extend(found.into_iter().flatten());
    if count > 1 {
        pairs.sort_by_key(|&(_, fact)| fact);
    }
    Ok(())
}

fn pair_dense(leaders: &mut Vec<Fact>, keys: KeyReader, waiting: &[Fact], pairs: &mut Vec<Pair>) {
    let count = keys
        .columns()
        .map(|(_, values)| values.constants().id_count());
    leaders.resize(count.max().unwrap_or(0) as usize, Fact::NONE);
    let mut ids = Vec::new();
    for facts in waiting.chunks(BATCH) {
        keys.keys(facts, &mut ids);
        for (at, (id, &fact)) in ids[0].iter().zip(facts).enumerate() {
            (ids[0].get(at + AHEAD).iter()).for_each(|later| prefetch(leaders, later.index()));
            match leaders.get_mut(id.index()) {
                None => {}
                Some(first) if *first == Fact::NONE || *first < keys.facts.flushed() => {
                    *first = fact
                }
                Some(first) => {
                    let leader = keys.facts.survivor(*first);
                    pairs.extend((leader != fact).then_some((leader, fact)));
                }
            }
        }
    }
}

fn pair_stacked(
    tops: &mut TupleMap,
    entries: &mut Vec<(Fact, u32)>,
    keys: KeyReader,
    waiting: &[Fact],
    pairs: &mut Vec<Pair>,
) {
    let (is_key, mut key) = (keys.stage.determinants[keys.determinant].is_key, Vec::new());
    for &fact in waiting {
        key.clear();
        key.extend(keys.key(fact));
        if key.contains(&ValueId::NONE) {
            continue;
        }
        let (top, mut leader) = (tops.slot(&key), None);
        while let Some(&(holder, below)) = entries.get(*top as usize).filter(|_| leader.is_none()) {
            let survivor = keys.facts.survivor(holder);
            match holder >= keys.facts.flushed() && keys.key(survivor).eq(key.iter().copied()) {
                true => leader = Some(survivor),
                false => *top = below,
            }
        }
        pairs.extend(
            leader
                .filter(|&leader| leader != fact)
                .map(|leader| (leader, fact)),
        );
        // Facts with one key become one fact, and so lose that key together.
        if leader.is_none_or(|leader| !is_key && leader != fact) {
            let below = std::mem::replace(top, entries.len() as u32);
            entries.push((fact, below));
        }
    }
}
