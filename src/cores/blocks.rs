//! Removes redundant blocks: rows that shared unknowns connect. The rows go to buckets by their
//! [`Parts`], and [`super::fold`] searches one bucket at a time on each thread.

use std::collections::{BTreeMap, BTreeSet};
use std::hint::select_unpredictable;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::buffer::BooleanBuffer;
use futures::{StreamExt, TryStreamExt};

use super::bits::Bits;
use super::facts::{self, Rows, Value};
use super::fold;
use super::layout::Layout;
use super::members::{BLANK, Cell, Members, is_movable};
use super::parts::Parts;
use super::retain;
use super::workspace::{Sorter, Workspace};
use crate::error::Result;
use crate::exec::{Caller, blocking};
use crate::output::{Draft, streams};
use crate::report::Report;
use crate::rows::{Chunk, Column, Dictionary, LargeColumn};
use crate::shuffle::{Lane, Piece, mix};
use crate::threads;

/// The columns of a row in a bucket: its number, its part and its rank. Its cells follow.
const NUMBER: usize = 0;
const PART: usize = 1;
const RANK: usize = 2;
const FIRST_CELL: usize = 3;

/// Stands for the fixed cells of a table that has none.
const NOTHING_FIXED: Cell = 2;

/// What a bucket takes while it is searched, for each byte of its rows.
const WORKING_BYTES: usize = 7;

/// What the searches of one thread have found, by places among all [`Members`].
#[derive(Default)]
struct Found {
    changed: BTreeSet<usize>,
    unfinished: BTreeSet<usize>,
}

/// Returns the tables in which a search was cut short.
pub async fn remove(
    draft: &mut Draft,
    layouts: &[Arc<Layout>],
    report: &mut Report,
    is_last: bool,
) -> Result<BTreeSet<usize>> {
    let all = Members::of_all(draft, layouts).await?;
    let Some(count) = all.last().map(|it| it.numbers.end as usize) else {
        return Ok(BTreeSet::new());
    };
    let space = Workspace::new(draft);
    let parts = Arc::new(Parts::find(&space, &all).await?);
    for (place, members) in all.iter().enumerate() {
        let (parts, own) = (Arc::clone(&parts), Arc::clone(members));
        let sort = move |first, batch: &RecordBatch, [sorter]: &mut [Sorter; 1]| {
            sort(&parts, &own, first, batch, sorter)
        };
        space.scan(members, [Lane::OfPass(place)], sort).await?;
    }
    drop(parts);
    let (removed, own) = (Arc::new(Bits::new(count)), all.clone());
    let marks = Arc::clone(&removed);
    let found = blocking(move |caller| search_all(&space, &own, &marks, &caller)).await?;
    let mut unfinished = BTreeSet::new();
    for (place, members) in all.into_iter().enumerate() {
        if found.iter().any(|it| it.unfinished.contains(&place)) {
            unfinished.insert(members.layout.table);
        }
        if found.iter().any(|it| it.changed.contains(&place)) {
            let mark = |batches: streams::Numbered| {
                let (removed, start) = (Arc::clone(&removed), members.numbers.start);
                let marked = batches.map_ok(move |(first, batch)| {
                    let is_kept = |row| !removed.contains(start + (first + row) as u32);
                    let kept = BooleanBuffer::collect_bool(batch.num_rows(), is_kept);
                    (batch, kept)
                });
                marked.boxed()
            };
            let batches = streams::read_numbered(draft.state(), &*members.provider).await?;
            let marked = Vec::from_iter(batches.into_iter().map(mark));
            retain(draft, &members.layout, report, marked, is_last).await?;
        }
    }
    Ok(unfinished)
}

/// Sends the rows of a batch that are worth a search to the buckets of their parts.
fn sort(
    parts: &Parts,
    members: &Members,
    first: u32,
    batch: &RecordBatch,
    sorter: &mut Sorter,
) -> Result<()> {
    let (rows, parts) = parts.of(first..first + batch.num_rows() as u32);
    if rows.is_empty() {
        return Ok(());
    }
    let (cells, ranks) = (members.cells(batch)?, members.ranks(batch, &rows));
    let mut columns = vec![
        Column::from_numbers(rows.iter().map(|row| first + row)),
        Column::from_numbers(parts.iter().copied()),
        Column::from_values(ranks.into_iter().map(u64::to_le_bytes).collect()),
    ];
    let take = |cells: &Vec<Cell>| {
        let taken = rows.iter().map(|&it| cells[it as usize].to_le_bytes());
        Column::from_values(taken.collect())
    };
    let absent = || Column::nulls(size_of::<Cell>(), rows.len());
    columns.push(cells.fixed.as_ref().map_or_else(absent, take));
    columns.extend(cells.optional.iter().chain(&cells.ties).map(take));
    sorter.push(&Chunk { columns }, parts.iter().map(|&it| mix(it.into())));
    Ok(())
}

fn search_all(
    space: &Workspace,
    all: &[Arc<Members>],
    removed: &Bits,
    caller: &Caller,
) -> Result<Vec<Found>> {
    let mut buckets = BTreeMap::<u32, Vec<Vec<Piece>>>::new();
    for place in 0..all.len() {
        for piece in space.store.take(Lane::OfPass(place)) {
            let lists = || all.iter().map(|_| Vec::new()).collect();
            buckets.entry(piece.bucket).or_insert_with(lists)[place].push(piece);
        }
    }
    let tables = all.iter().filter(|it| it.pinning.is_none());
    let budget = fold::budget(tables.map(|it| it.numbers.len()).sum());
    let search = |found: &mut Found, pieces: Vec<Vec<Piece>>| {
        let bytes: usize = pieces.iter().flatten().map(Piece::bytes).sum();
        let _memory = space.reserve(bytes * WORKING_BYTES)?;
        let (tables, is_free) = load(all, pieces)?;
        let folded = fold::fold(tables, &is_free, budget, &|| caller.check())?;
        for (place, folded) in folded.into_iter().enumerate() {
            (found.unfinished).extend(folded.is_unfinished.then_some(place));
            (found.changed).extend((!folded.removed.is_empty()).then_some(place));
            (folded.removed.into_iter()).for_each(|number| removed.insert(number));
        }
        Ok(())
    };
    threads::fold(space.threads, buckets.into_values().collect(), search)
}

/// The tables of a bucket, and for each value whether it is an unknown that may move.
fn load(all: &[Arc<Members>], pieces: Vec<Vec<Piece>>) -> Result<(Vec<Rows>, Vec<bool>)> {
    let count = pieces.iter().flatten().map(Piece::bytes).sum::<usize>() / size_of::<Cell>();
    let mut values = Dictionary::new(LargeColumn::new(size_of::<Cell>()), count);
    // This makes zero the number of a blank.
    let blank = <Column>::from_values(vec![BLANK.to_le_bytes()]);
    values.intern(&blank, 0..1, &mut Vec::new());
    let (mut tables, mut pinned) = (Vec::new(), Vec::new());
    for (members, pieces) in all.iter().zip(pieces) {
        let mut rows = Rows::default();
        for (chunk, range) in Piece::read(&pieces, &mut Vec::new())? {
            append(&mut rows, &mut values, chunk, range);
        }
        match members.pinning {
            Some(_) => pinned.extend(rows.cells),
            None => tables.push(rows),
        }
    }
    let cells = values.values.values().iter();
    let mut is_free = Vec::from_iter(cells.map(|&it| is_movable(Cell::from_le_bytes(it))));
    let pinned = pinned.into_iter().filter(|&it| it != facts::BLANK);
    pinned.for_each(|value| is_free[value as usize] = false);
    // A shared unknown can become the NULL of a SURROGATE OPTIONAL column, which so needs a number.
    for (rows, members) in tables.iter_mut().zip(all) {
        let (width, ties) = (rows.width.max(1), members.ties());
        let cells = rows
            .cells
            .chunks_mut(width)
            .flat_map(|row| &mut row[width - ties..]);
        for cell in cells.filter(|it| **it == facts::BLANK) {
            *cell = is_free.len() as Value;
            is_free.push(true);
        }
    }
    Ok((tables, is_free))
}

fn append(rows: &mut Rows, values: &mut Dictionary, chunk: &Chunk, range: Range<usize>) {
    let (columns, first) = (&chunk.columns, rows.numbers.len());
    rows.width = columns.len() - FIRST_CELL;
    (rows.numbers).extend(columns[NUMBER].numbers::<u32>(range.clone()));
    let ranks = columns[RANK].values()[range.clone()].iter();
    (rows.ranks).extend(ranks.map(|&it| [u64::from_le_bytes(it), 0]));
    rows.cells.resize(rows.numbers.len() * rows.width, 0);
    // Each part has values of its own, so that no search depends on what else is in its bucket.
    let parts = columns[PART].numbers::<u32>(range.clone());
    let salts = Vec::from_iter(parts.map(|part| Cell::from(mix(part.into())) << 32));
    let mut numbers = Vec::new();
    for (at, column) in columns[FIRST_CELL..].iter().enumerate() {
        let cells = range.clone().zip(&salts).zip(&mut rows.ranks[first..]);
        let salted = cells.map(|((row, salt), rank)| {
            let cell =
                (column.values().get(row)).map_or(NOTHING_FIXED, |&it| Cell::from_le_bytes(it));
            rank[1] = mix(rank[1] ^ (cell >> 32) as u64);
            select_unpredictable(cell == BLANK, BLANK, cell ^ salt).to_le_bytes()
        });
        let salted = <Column>::from_values(salted.collect());
        values.intern(&salted, 0..range.len(), &mut numbers);
        let slots = rows.cells[first * rows.width..].chunks_exact_mut(rows.width);
        for (row, number) in slots.zip(numbers.drain(..)) {
            row[at] = select_unpredictable(number == 0, facts::BLANK, number);
        }
    }
}
