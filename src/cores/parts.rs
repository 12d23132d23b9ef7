//! Cuts the rows into *parts*, such that a block can only fold onto rows of its own part.
//!
//! The rows of a table that have one constant in a column form a *group*, and a row's image is in
//! each of its groups. The image of a block is connected, as the block is. So it is enough to join
//! each block with the rows of one of its groups, and with their blocks. It takes its smallest:
//!
//! ```text
//! lives(Ada, #1), home(#1, Oslo)      joins all that live as Ada, but not all homes in Oslo
//! ```
//!
//! Where an unknown can become a constant, that connects the image, and so has to join its rows too.
//! If that makes a large part, it may be better that each row of a block joins a group of its own:
//!
//! ```text
//! lives(Ada, #1), votes(Ada, #1)      may become lives(Ada, Oslo), votes(Ada, Oslo)
//! ```
//!
//! Groups are told apart by short hashes, since a collision merely makes a part larger. Blocks are
//! exact: if two were taken for one, only one of them would get its group.

use std::hint::select_unpredictable;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use arrow::array::RecordBatch;
use datafusion::execution::memory_pool::MemoryReservation;

use super::bits::Bits;
use super::groups::{self, CONSTANTS, GROUPS, Groups, TIES};
use super::members::{Cell, Members, is_movable};
use super::workspace::{Sorter, Workspace};
use crate::error::Result;
use crate::exec::{Caller, blocking};
use crate::rows::{AHEAD, Dictionary, LargeColumn, NONE, extend_where, prefetch};
use crate::shuffle::{Piece, Sets, join_links};
use crate::threads;

const BATCH: usize = 1 << 13;
/// A part with up to this many rows is not worth an attempt to make it smaller.
const SMALL: u32 = 1 << 12;
/// The choice of a block that has no constant.
const NO_GROUP: u32 = u32::MAX;
/// That of a row which cannot move. No group has this key.
const NO_NEED: u32 = 0;

pub struct Parts {
    sets: Sets<u32>,
    /// The parts that have two rows of one table. In any other, a row can only become itself.
    crowded: Bits,
    _memory: MemoryReservation,
}

impl Parts {
    pub async fn find(space: &Arc<Workspace>, all: &[Arc<Members>]) -> Result<Self> {
        let count = all.last().map_or(0, |it| it.numbers.end as usize);
        let memory = space.reserve(count * 4 + count / 2)?;
        let unmoving = Arc::new(Bits::new(count));
        for members in all {
            let (own, unmoving) = (Arc::clone(members), Arc::clone(&unmoving));
            let sort = move |first, batch: &RecordBatch, sorters: &mut [Sorter; 3]| {
                let (cells, table) = (own.cells(batch)?, own.layout.table as u64);
                let moves = |row: usize| cells.ties.iter().any(|it| is_movable(it[row]));
                let rows = (0..batch.num_rows()).filter(|&row| !moves(row));
                rows.for_each(|row| unmoving.insert(first + row as u32));
                groups::sort(&cells, first, table, sorters);
                Ok(())
            };
            space.scan(members, [TIES, GROUPS, CONSTANTS], sort).await?;
        }
        let (space, all) = (Arc::clone(space), all.to_vec());
        blocking(move |caller| {
            let mut joiner = Joiner {
                space: &space,
                caller: &caller,
                sets: Sets::new(count),
            };
            let ties = space.store.take(TIES);
            joiner.for_each_bucket(&ties, |pieces| joiner.join_ties(pieces))?;
            drop(ties);
            joiner.sets.flatten();
            joiner.join_groups(&all, &unmoving)?;
            Ok(Self {
                crowded: joiner.crowded(&all)?,
                sets: joiner.sets,
                _memory: memory,
            })
        })
        .await
    }

    /// The places among `members` of those that are worth a search, and the part of each.
    pub fn of(&self, members: Range<u32>) -> (Vec<u32>, Vec<u32>) {
        let parts = (0..).zip(self.sets.roots(members));
        parts.filter(|it| self.crowded.contains(it.1)).unzip()
    }
}

/// For each row, the key of the group that it is to join.
struct Choices(Vec<AtomicU32>);

impl Choices {
    fn get(&self, row: u32) -> u32 {
        self.0[row as usize].load(Relaxed)
    }

    /// That of one of `rows`, in a loop over all.
    #[inline]
    fn of(&self, rows: &[u32], at: usize) -> &AtomicU32 {
        (rows.get(at + AHEAD).iter()).for_each(|&&later| prefetch(&self.0, later as usize));
        &self.0[rows[at] as usize]
    }

    #[inline]
    fn lower(&self, rows: &[u32], at: usize, key: u32) {
        let choice = self.of(rows, at);
        if key < choice.load(Relaxed) {
            choice.fetch_min(key, Relaxed);
        }
    }
}

struct Joiner<'a> {
    space: &'a Workspace,
    caller: &'a Caller,
    sets: Sets<u32>,
}

impl Joiner<'_> {
    fn for_each_bucket(
        &self,
        links: &[Piece],
        work: impl Fn(&[Piece]) -> Result<()> + Sync,
    ) -> Result<()> {
        let buckets = links.chunk_by(|a, b| a.bucket == b.bucket).collect();
        threads::for_each(self.space.threads, buckets, |pieces| {
            self.caller.check()?;
            work(pieces)
        })
    }

    /// Visits runs of these rows, with their roots.
    fn for_each_run(
        &self,
        members: Range<u32>,
        visit: impl Fn(Range<u32>, Vec<u32>) + Sync,
    ) -> Result<()> {
        let starts = members.clone().step_by(BATCH).collect();
        threads::for_each(self.space.threads, starts, |start: u32| {
            let run = start..members.end.min(start.saturating_add(BATCH as u32));
            visit(run.clone(), self.sets.roots(run));
            self.caller.check()
        })
    }

    fn join_ties(&self, ties: &[Piece]) -> Result<()> {
        let count = ties.iter().map(Piece::rows).sum::<usize>().min(1 << 16);
        let mut values = Dictionary::new(LargeColumn::new(size_of::<Cell>()), count);
        let (mut latest, mut numbers, mut pairs) = (Vec::new(), Vec::new(), Vec::new());
        for pieces in ties.chunks(256) {
            for (chunk, rows) in Piece::read(pieces, &mut Vec::new())? {
                values.intern(&chunk.columns[1], rows.clone(), &mut numbers);
                latest.resize(values.values.len(), NONE);
                let met = numbers.drain(..).zip(chunk.columns[0].numbers(rows));
                let met = met.map(|(number, member)| {
                    let earlier = std::mem::replace(&mut latest[number as usize], member);
                    ([earlier, member], earlier != NONE)
                });
                extend_where(&mut pairs, met);
                self.sets.union_all(&mut pairs);
                pairs.clear();
            }
        }
        Ok(())
    }

    /// The sets are blocks before this, and parts after it.
    fn join_groups(&mut self, all: &[Arc<Members>], unmoving: &Bits) -> Result<()> {
        let [links, constants] = [GROUPS, CONSTANTS].map(|lane| self.space.store.take(lane));
        let copies = 1 + usize::from(!constants.is_empty());
        let _memory = self.space.reserve(self.sets.len() * 4 * copies)?;
        let by_row = (!constants.is_empty()).then(|| Self {
            sets: self.sets.clone(),
            ..*self
        });
        let choices = self.smallest_groups(&links, unmoving)?;
        self.choose_by_block(&choices)?;
        self.for_each_bucket(&constants, |pieces| join_links(&self.sets, pieces))?;
        self.join_chosen(all, &links, choices)?;
        if let Some(by_row) = by_row
            && let largest @ SMALL.. = self.largest()
        {
            by_row.join_chosen(all, &links, self.smallest_groups(&links, unmoving)?)?;
            if by_row.largest() < largest {
                *self = by_row;
            }
        }
        Ok(())
    }

    /// The rows of the largest set.
    fn largest(&self) -> u32 {
        let (mut sizes, count) = (vec![0; self.sets.len()], self.sets.len() as u32);
        for start in (0..count).step_by(BATCH) {
            let roots = self.sets.roots((start..count).take(BATCH));
            roots.into_iter().for_each(|it| sizes[it as usize] += 1);
        }
        sizes.into_iter().max().unwrap_or(0)
    }

    fn smallest_groups(&self, links: &[Piece], unmoving: &Bits) -> Result<Choices> {
        let first = |row| {
            if unmoving.contains(row) {
                NO_NEED
            } else {
                NO_GROUP
            }
        };
        let choices = Choices(
            (0..self.sets.len() as u32)
                .map(first)
                .map(AtomicU32::new)
                .collect(),
        );
        self.for_each_bucket(links, |pieces| {
            Groups::read(self.space, pieces)?.for_each_batch(|keys, groups, members| {
                for (at, &group) in groups.iter().enumerate() {
                    choices.lower(members, at, keys[group as usize]);
                }
            })
        })?;
        Ok(choices)
    }

    /// Gives each row the least choice of its block.
    fn choose_by_block(&self, choices: &Choices) -> Result<()> {
        let all = 0..self.sets.len() as u32;
        self.for_each_run(all.clone(), |run, blocks| {
            (run.enumerate()).for_each(|(at, row)| choices.lower(&blocks, at, choices.get(row)));
        })?;
        self.for_each_run(all, |run, blocks| {
            for (at, row) in run.enumerate() {
                choices.0[row as usize].store(choices.of(&blocks, at).load(Relaxed), Relaxed);
            }
        })
    }

    /// Joins the rows of each group that some row has chosen.
    fn join_chosen(&self, all: &[Arc<Members>], links: &[Piece], choices: Choices) -> Result<()> {
        self.for_each_bucket(links, |pieces| {
            let mut bucket = Groups::read(self.space, pieces)?;
            let mut choosers = vec![NONE; bucket.keys.len()];
            bucket.for_each_batch(|keys, groups, members| {
                for (at, &group) in groups.iter().enumerate() {
                    let is_chosen = choices.of(members, at).load(Relaxed) == keys[group as usize];
                    let chooser = &mut choosers[group as usize];
                    *chooser = select_unpredictable(is_chosen, members[at], *chooser);
                }
            })?;
            bucket.for_each_batch(|_, groups, members| {
                let links = groups.iter().zip(members);
                let links = links.map(|(&group, &member)| [choosers[group as usize], member]);
                let mut pairs = Vec::new();
                extend_where(
                    &mut pairs,
                    links.map(|it| (it, it[0] != NONE && it[0] != it[1])),
                );
                self.sets.union_all(&mut pairs);
            })
        })?;
        // Without a constant, a row may become any other of its table.
        for members in all.iter().filter(|it| it.are_all_alike()) {
            let (rows, first) = (members.numbers.clone(), members.numbers.start);
            if (rows.clone()).any(|it| choices.get(it) == NO_GROUP) {
                self.for_each_run(rows, |run, _| {
                    (self.sets).union_all(&mut Vec::from_iter(run.map(|it| [first, it])));
                })?;
            }
        }
        self.sets.flatten();
        Ok(())
    }

    fn crowded(&self, all: &[Arc<Members>]) -> Result<Bits> {
        let crowded = Bits::new(self.sets.len());
        let tables = all.iter().filter(|it| it.pinning.is_none()).collect();
        threads::for_each(self.space.threads, tables, |members| {
            let (rows, mut seen) = (&members.numbers, vec![0_u64; self.sets.len().div_ceil(64)]);
            // One thread has each table, which spares each row an atomic write.
            let mut again = Vec::new();
            rows.clone().step_by(BATCH).try_for_each(|start| {
                let parts = self.sets.roots((start..rows.end).take(BATCH)).into_iter();
                let parts = parts.map(|part| {
                    let (word, bit) = (&mut seen[part as usize / 64], 1 << (part % 64));
                    (part, std::mem::replace(word, *word | bit) & bit != 0)
                });
                extend_where(&mut again, parts);
                again.drain(..).for_each(|part| crowded.insert(part));
                self.caller.check()
            })
        })?;
        Ok(crowded)
    }
}
