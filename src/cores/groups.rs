//! Brings together, in buckets, the rows that have one value. [`super::parts`] joins them.

use datafusion::execution::memory_pool::MemoryReservation;

use super::members::{BLANK, Cell, Cells, is_movable};
use super::workspace::{Sorter, Workspace};
use crate::error::Result;
use crate::rows::{Chunk, Column, IdTable, extend_where};
use crate::shuffle::{Lane, Piece, link_chunk, mix, read_links};

pub const TIES: Lane = Lane::OfPass(0);
pub const GROUPS: Lane = Lane::OfPass(1);
/// The constants in columns whose unknowns tie rows.
pub const CONSTANTS: Lane = Lane::OfPass(2);

/// What a group takes while its bucket is worked on.
const GROUP_BYTES: usize = 48;
/// A bucket with more links is read anew each time, since one constant may be in every row.
const MOST_HELD: usize = 1 << 18;

/// `first` is the number of the first row, and `table` that of their table.
pub fn sort(cells: &Cells, first: u32, table: u64, [ties, groups, constants]: &mut [Sorter; 3]) {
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
pub struct Groups<'a> {
    /// The links, as batches of their groups and their rows, or else as they were sent.
    held: Vec<(Vec<u32>, Vec<u32>)>,
    unheld: &'a [Piece],
    table: IdTable,
    /// For each group, its size to 8 binary digits, and then some of its hash.
    pub keys: Vec<u32>,
    _memory: MemoryReservation,
}

impl<'a> Groups<'a> {
    pub fn read(space: &Workspace, links: &'a [Piece]) -> Result<Self> {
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
        Ok(Self {
            _memory: space.reserve(keys.len() * GROUP_BYTES + count * usize::from(is_held) * 8)?,
            held,
            unheld: if is_held { &[] } else { links },
            table,
            keys,
        })
    }

    /// Visits the keys with batches of links, as their groups and their rows.
    pub fn for_each_batch(&mut self, mut visit: impl FnMut(&[u32], &[u32], &[u32])) -> Result<()> {
        (self.held.iter()).for_each(|(groups, members)| visit(&self.keys, groups, members));
        let (mut groups, mut new) = (Vec::new(), Vec::new());
        read_links(self.unheld, |hashes, members| {
            self.table.number(hashes, &mut groups, &mut new);
            visit(&self.keys, &groups, &members);
        })
    }
}
