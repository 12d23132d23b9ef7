//! Numbers the values of a stage that is chased as one unit, while its assignments arrive.
//!
//! The threads that read the sources then share that work, and each value is held only once.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use super::ids::ValueId;
use crate::analysis::{Block, ClassId, Stage};
use crate::index::{Idx, IndexVec};
use crate::rows::{Chunk, Column, Dictionary, LargeColumn, NONE, Offset, width_of};
use crate::threads;

type Shards = Vec<Mutex<Dictionary>>;

const SHARDS: usize = 16;

/// A value's *code* is its number in its shard, times [`SHARDS`], plus the shard.
pub struct Interner {
    /// The width of each class's values, and its dictionaries once it has any.
    classes: IndexVec<ClassId, (usize, OnceLock<Shards>)>,
    memory: AtomicUsize,
}

impl Interner {
    pub fn new(stage: &Stage) -> Self {
        Self {
            classes: value_widths(stage).map(|&width| (width, OnceLock::new())),
            memory: AtomicUsize::new(0),
        }
    }

    pub fn memory(&self) -> usize {
        self.memory.load(Relaxed)
    }

    /// Replaces the values in the block's interned columns with their codes.
    pub fn intern(&self, block: &Block, chunk: &mut Chunk) {
        for &(column, class) in &block.interned {
            let codes = self.codes(class, &chunk.columns[column]);
            chunk.columns[column] = Column::from_numbers(codes.into_iter());
        }
    }

    /// The code of each row, and [`NONE`] for a NULL.
    pub(super) fn codes<O: Offset>(&self, class: ClassId, column: &Column<O>) -> Vec<u32> {
        let (width, shards) = &self.classes[class];
        let empty = || Mutex::new(Dictionary::new(LargeColumn::new(*width), 0));
        let shards = shards.get_or_init(|| std::iter::repeat_with(empty).take(SHARDS).collect());
        let (hashes, mut codes) = (Dictionary::hashes(column), vec![NONE; column.len()]);
        let places = (0..)
            .zip(&hashes)
            .filter(|&(row, _)| column.is_valid(row as usize));
        let places = places.map(|(row, hash)| (row, (hash >> 32) as usize % SHARDS));
        threads::visit_shards(shards, places, |shard, dictionary, rows| {
            let before = dictionary.memory();
            dictionary.intern_hashed(column, rows, &hashes, |row, number| {
                codes[row as usize] = number * SHARDS as u32 + shard as u32;
            });
            (self.memory).fetch_add(dictionary.memory().saturating_sub(before), Relaxed);
        });
        codes
    }

    /// Whether every value has a code.
    pub fn has_room(&self) -> bool {
        let mut shards = self.classes.iter().filter_map(|it| it.1.get()).flatten();
        // No dictionary can be full before this, so most calls take no lock.
        self.memory() < 1 << 30 || shards.all(|shard| shard.lock().values.len() < 1 << 27)
    }

    /// Takes out a class's distinct values, and returns them with the row there of each code.
    pub(super) fn take(&self, class: ClassId) -> (LargeColumn, impl Fn(u32) -> ValueId + use<>) {
        let (width, shards) = &self.classes[class];
        let take = |shard: &Mutex<Dictionary>| {
            let empty = Dictionary::new(LargeColumn::new(*width), 0);
            std::mem::replace(&mut *shard.lock(), empty).values
        };
        let parts: Vec<LargeColumn> = shards.get().into_iter().flatten().map(take).collect();
        let (mut pool, mut starts) = (LargeColumn::new(*width), [0; SHARDS]);
        let bytes = parts.iter().map(|part| part.data().len()).sum();
        pool.reserve(parts.iter().map(LargeColumn::len).sum(), bytes);
        for (start, part) in starts.iter_mut().zip(parts) {
            *start = pool.len() as u32;
            pool.extend(&part, 0..part.len());
        }
        (pool, move |code| match code {
            NONE => ValueId::NONE,
            _ => ValueId(starts[code as usize % SHARDS] + code / SHARDS as u32),
        })
    }
}

/// The bytes of each class's values, or zero if they vary. An existential can be in columns of
/// different types, whose constants then share a pool.
pub(super) fn value_widths(stage: &Stage) -> IndexVec<ClassId, usize> {
    let mut widths = stage.classes.map(|_| None);
    let columns = stage
        .relations
        .iter()
        .flat_map(|relation| &relation.columns);
    for column in columns.filter(|column| !column.surrogate && !column.storage.is_null()) {
        let (own, shared) = (width_of(&column.storage), &mut widths[column.class]);
        *shared = Some(if shared.is_none_or(|width| width == own) {
            own
        } else {
            0
        });
    }
    widths.map(|width| width.unwrap_or(0))
}
