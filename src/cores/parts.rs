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
//! If such a constant is common, it is better that each row of a block joins a group of its own:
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
use super::members::{BLANK, Cell, Cells, Members, is_movable};
use super::workspace::{Sorter, Workspace};
use crate::error::Result;
use crate::exec::{Caller, blocking};
use crate::rows::{
    AHEAD, Chunk, Column, Dictionary, IdTable, LargeColumn, NONE, extend_where, prefetch,
};
use crate::shuffle::{Lane, Piece, Sets, join_links, link_chunk, mix, read_links};
use crate::threads;

const TIES: Lane = Lane::OfPass(0);
const GROUPS: Lane = Lane::OfPass(1);
/// The constants in columns whose unknowns tie rows.
const CONSTANTS: Lane = Lane::OfPass(2);

const BATCH: usize = 1 << 13;
/// What a group takes while its bucket is worked on.
const GROUP_BYTES: usize = 48;
/// A bucket with more links is read anew each time, since one constant may be in every row.
const MOST_HELD: usize = 1 << 18;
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
                sort(&cells, first, table, sorters);
                Ok(())
            };
            space.scan(members, [TIES, GROUPS, CONSTANTS], sort).await?;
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
            joiner.join_groups(&all, &unmoving)?;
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

/// `first` is the number of the first row, and `table` that of their table.
fn sort(cells: &Cells, first: u32, table: u64, [ties, groups, constants]: &mut [Sorter; 3]) {
    for cells in &cells.ties {
        tie(cells, first, ties);
        link(cells, first, u64::MAX, constants);
    }
    let all = cells.fixed.iter().chain(&cells.optional).chain(&cells.ties);
    all.for_each(|cells| link(cells, first, table, groups));
}

/// The numbers of the rows whose cells are `wanted`, and those cells.
fn select(
    cells: &[Cell],
    first: u32,
    wanted: impl Fn(Cell) -> bool,
) -> (Vec<u32>, impl Iterator<Item = Cell> + Clone) {
    let mut rows = Vec::new();
    let all = cells.iter().enumerate();
    extend_where(&mut rows, all.map(|(row, &it)| (row as u32, wanted(it))));
    let members = rows.iter().map(|row| first + row).collect();
    (members, rows.into_iter().map(|row| cells[row as usize]))
}

/// Sends each unknown with the number of its row.
fn tie(cells: &[Cell], first: u32, sorter: &mut Sorter) {
    let (members, cells) = select(cells, first, is_movable);
    let columns = vec![
        Column::from_numbers(members.into_iter()),
        Column::from_values(cells.clone().map(Cell::to_le_bytes).collect()),
    ];
    sorter.push(&Chunk { columns }, cells.map(|it| mix((it >> 64) as u64)));
}

/// Sends a link for each constant. Only those with one `salt` can meet.
fn link(cells: &[Cell], first: u32, salt: u64, sorter: &mut Sorter) {
    let (members, cells) = select(cells, first, |it| it != BLANK && !is_movable(it));
    let hashes = Vec::from_iter(cells.map(|it| mix((it >> 32) as u64 ^ salt)));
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
    fn join_groups(&self, all: &[Arc<Members>], unmoving: &Bits) -> Result<()> {
        let [links, constants] = [GROUPS, CONSTANTS].map(|lane| self.space.store.take(lane));
        let _memory = self.space.reserve(self.sets.len() * 4)?;
        let choices = self.smallest_groups(&links, unmoving)?;
        let commonest = AtomicU32::new(0);
        self.for_each_bucket(&constants, |pieces| {
            let keys = self.groups(pieces)?.keys;
            commonest.fetch_max(keys.into_iter().max().unwrap_or(0), Relaxed);
            Ok(())
        })?;
        let tables = all.iter().filter(|it| it.pinning.is_none());
        let mut rows = tables.flat_map(|it| it.numbers.clone());
        let is_by_block = rows.any(|it| choices.get(it) > commonest.load(Relaxed));
        if is_by_block {
            self.choose_by_block(&choices)?;
            self.for_each_bucket(&constants, |pieces| join_links(&self.sets, pieces))?;
        }
        self.join_chosen(&links, &choices)?;
        // A block without constants may fold onto any rows of its tables.
        for members in all.iter().filter(|it| it.are_all_alike()) {
            let (rows, first) = (members.numbers.clone(), members.numbers.start);
            if (rows.clone()).any(|it| choices.get(it) == NO_GROUP) {
                self.for_each_run(rows, |run, _| {
                    (self.sets).union_all(&mut Vec::from_iter(run.map(|it| [first, it])));
                })?;
            }
        }
        Ok(())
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
            self.groups(pieces)?
                .for_each_batch(|keys, groups, members| {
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
    fn join_chosen(&self, links: &[Piece], choices: &Choices) -> Result<()> {
        self.for_each_bucket(links, |pieces| {
            let mut bucket = self.groups(pieces)?;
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
        })
    }

    fn crowded(&self, all: &[Arc<Members>]) -> Result<Bits> {
        let crowded = Bits::new(self.sets.len());
        let tables = all.iter().filter(|it| it.pinning.is_none()).collect();
        threads::for_each(self.space.threads, tables, |members| {
            let (rows, mut seen) = (&members.numbers, vec![0_u64; self.sets.len().div_ceil(64)]);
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
