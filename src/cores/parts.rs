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
//! Groups are told apart by short hashes, since a collision merely makes a part larger. Blocks are
//! exact: if two were taken for one, only one of them would get its group.

use std::hint::select_unpredictable;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use datafusion::execution::memory_pool::MemoryReservation;

use super::bits::Bits;
use super::members::{BLANK, Cell, Cells, Members};
use super::workspace::{Sorter, Workspace};
use crate::error::Result;
use crate::exec::{Caller, blocking};
use crate::rows::{
    AHEAD, Chunk, Column, Dictionary, IdTable, LargeColumn, NONE, extend_where, prefetch,
};
use crate::shuffle::{Lane, Piece, Sets, link_chunk, mix, read_links};
use crate::threads;

const TIES: Lane = Lane::OfPass(0);
const GROUPS: Lane = Lane::OfPass(1);

const BATCH: usize = 1 << 13;
/// What a group takes while its bucket is worked on.
const GROUP_BYTES: usize = 48;
/// A bucket with more links is read anew each time, since one constant may be in every row.
const MOST_HELD: usize = 1 << 18;
/// The choice of a block that has no constant.
const NO_GROUP: u32 = u32::MAX;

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
        for members in all {
            let table = members.layout.table as u64;
            let sort = move |first, cells: Cells, [ties, groups]: &mut [Sorter; 2]| {
                (cells.ties.into_iter()).for_each(|cells| tie(cells, first, ties));
                let constants = cells.fixed.into_iter().chain(cells.optional);
                constants.for_each(|cells| link(cells, first, table, groups));
            };
            space.scan(members, [TIES, GROUPS], sort).await?;
        }
        let (space, all) = (Arc::clone(space), all.to_vec());
        blocking(move |caller| {
            let joiner = Joiner {
                space: &space,
                caller: &caller,
                sets: Sets::new(count),
            };
            let ties = space.store.take(TIES);
            joiner.for_each_bucket(&ties, |pieces| joiner.join_ties(pieces))?;
            drop(ties);
            joiner.sets.flatten();
            joiner.join_groups(&all)?;
            joiner.sets.flatten();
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

/// The cells that are not blank, and the numbers of their rows.
fn present(mut cells: Vec<Cell>, first: u32) -> (Vec<Cell>, Vec<u32>) {
    let mut members = Vec::from_iter(first..first + cells.len() as u32);
    if cells.contains(&BLANK) {
        members.retain(|it| cells[(it - first) as usize] != BLANK);
        cells.retain(|&it| it != BLANK);
    }
    (cells, members)
}

/// Sends each cell with the number of its row.
fn tie(cells: Vec<Cell>, first: u32, sorter: &mut Sorter) {
    let (cells, members) = present(cells, first);
    let columns = vec![
        Column::from_numbers(members.into_iter()),
        Column::from_values(cells.iter().map(|it| it.to_le_bytes()).collect()),
    ];
    let hashes = cells.iter().map(|it| mix((it >> 64) as u64));
    sorter.push(&Chunk { columns }, hashes);
}

/// Sends a link for each cell. Only those of one `table` can meet.
fn link(cells: Vec<Cell>, first: u32, table: u64, sorter: &mut Sorter) {
    let (cells, members) = present(cells, first);
    let hashes = Vec::from_iter(cells.iter().map(|it| mix((it >> 32) as u64 ^ table)));
    sorter.push(&link_chunk(&hashes, members), hashes.iter().copied());
}

/// The groups of one bucket.
struct Groups<'a> {
    /// The links, as batches of their groups and their rows, or else as they were sent.
    held: Vec<(Vec<u32>, Vec<u32>)>,
    unheld: &'a [Piece],
    table: IdTable,
    /// For each group, its size to 8 binary digits, and then some of its hash.
    keys: Vec<u32>,
    _memory: MemoryReservation,
}

impl Groups<'_> {
    /// Visits the keys with batches of links, as their groups and their rows.
    fn for_each_batch(&mut self, mut visit: impl FnMut(&[u32], &[u32], &[u32])) -> Result<()> {
        (self.held.iter()).for_each(|(groups, members)| visit(&self.keys, groups, members));
        let (mut groups, mut new) = (Vec::new(), Vec::new());
        read_links(self.unheld, |hashes, members| {
            self.table.number(hashes, &mut groups, &mut new);
            visit(&self.keys, &groups, &members);
        })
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

    fn groups<'a>(&self, links: &'a [Piece]) -> Result<Groups<'a>> {
        let count = links.iter().map(Piece::rows).sum::<usize>();
        let mut table: IdTable = IdTable::with_capacity(count.min(1 << 16));
        let (mut keys, mut sizes, mut held) = (Vec::new(), Vec::new(), Vec::new());
        let (is_held, mut new) = (count <= MOST_HELD, Vec::new());
        read_links(links, |hashes, members| {
            let mut groups = Vec::new();
            table.number(hashes, &mut groups, &mut new);
            keys.extend(new.iter().map(|&at| hashes[at as usize] >> 16));
            sizes.resize(keys.len(), 0_u32);
            groups.iter().for_each(|&it| sizes[it as usize] += 1);
            held.extend(is_held.then_some((groups, members)));
        })?;
        for (key, size) in keys.iter_mut().zip(sizes) {
            *key |= (size as f32).to_bits() >> 16 << 16;
        }
        Ok(Groups {
            _memory: self
                .space
                .reserve(keys.len() * GROUP_BYTES + count.min(MOST_HELD) * 8)?,
            held,
            unheld: if is_held { &[] } else { links },
            table,
            keys,
        })
    }

    /// The sets are blocks before this, and parts after it.
    fn join_groups(&self, all: &[Arc<Members>]) -> Result<()> {
        let (count, links) = (self.sets.len(), self.space.store.take(GROUPS));
        let _memory = self.space.reserve(count * 4)?;
        // For each row, the key of its block's smallest group.
        let choices = Vec::from_iter((0..count).map(|_| AtomicU32::new(NO_GROUP)));
        let choice = |members: &[u32], at: usize| {
            (members.get(at + AHEAD).iter()).for_each(|&&later| prefetch(&choices, later as usize));
            &choices[members[at] as usize]
        };
        self.for_each_bucket(&links, |pieces| {
            self.groups(pieces)?
                .for_each_batch(|keys, groups, members| {
                    let blocks = self.sets.roots(members.iter().copied());
                    for (at, &group) in groups.iter().enumerate() {
                        choice(&blocks, at).fetch_min(keys[group as usize], Relaxed);
                    }
                })
        })?;
        self.for_each_run(0..count as u32, |run, blocks| {
            for (at, member) in run.enumerate() {
                choices[member as usize].store(choice(&blocks, at).load(Relaxed), Relaxed);
            }
        })?;
        self.for_each_bucket(&links, |pieces| {
            let mut bucket = self.groups(pieces)?;
            let mut choosers = vec![NONE; bucket.keys.len()];
            bucket.for_each_batch(|keys, groups, members| {
                for (at, &group) in groups.iter().enumerate() {
                    let is_chosen = choice(members, at).load(Relaxed) == keys[group as usize];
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
        // A block without constants may fold onto any rows of its tables.
        for members in all.iter().filter(|it| it.are_all_alike()) {
            let (rows, first) = (members.numbers.clone(), members.numbers.start);
            if (rows.clone()).any(|it| choices[it as usize].load(Relaxed) == NO_GROUP) {
                self.for_each_run(rows, |run, _| {
                    (self.sets).union_all(&mut Vec::from_iter(run.map(|it| [first, it])));
                })?;
            }
        }
        Ok(())
    }

    fn crowded(&self, all: &[Arc<Members>]) -> Result<Bits> {
        let crowded = Bits::new(self.sets.len());
        for members in all.iter().filter(|it| it.pinning.is_none()) {
            let seen = Bits::new(self.sets.len());
            self.for_each_run(members.numbers.clone(), |_, parts| {
                let again = parts.into_iter().filter(|&part| seen.insert(part));
                again.for_each(|part| _ = crowded.insert(part));
            })?;
        }
        Ok(crowded)
    }
}
