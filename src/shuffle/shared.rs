//! The unknowns of a class that several stages have. This is the one step that sees all of a class,
//! and it sees no rows: 4 bytes for each handle, and 20 for each unknown that is left.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};

use super::sets::Sets;
use super::store::Piece;
use crate::error::Result;
use crate::index::{Idx, each};
use crate::label::Handle;
use crate::rows::{AHEAD, Chunk, Column, Offset, prefetch, warm};
use crate::threads;

const SHARDS: usize = 16;
const BATCH: usize = 1 << 13;

/// An *offer* is a handle, a label for it, and the firings that this speaks for. An unknown gets the
/// smallest label that any of its handles was offered.
pub struct Offers;

impl Offers {
    pub fn chunk(offers: impl Iterator<Item = (Handle, u128, u32)> + Clone) -> Chunk {
        let mut chunk =
            Self::of_single_firings(offers.clone().map(|it| it.0), offers.clone().map(|it| it.1));
        chunk.columns[2] = Column::from_numbers(offers.map(|it| it.2));
        chunk
    }

    pub fn of_single_firings(
        handles: impl Iterator<Item = Handle>,
        labels: impl Iterator<Item = u128>,
    ) -> Chunk {
        let labels = Column::from_values(labels.map(u128::to_ne_bytes).collect());
        let firings = Column::nulls(4, labels.len());
        Chunk {
            columns: vec![Column::from_numbers(handles), labels, firings],
        }
    }
}

/// How many firings a row stands for. NULL is one.
#[inline]
pub fn weight_at<O: Offset>(weights: &Column<O>, row: usize) -> u32 {
    let bytes = weights.get(row).and_then(<[u8]>::first_chunk);
    bytes.map_or(1, |bytes| u32::from_ne_bytes(*bytes))
}

pub struct SharedClass {
    sets: Sets<Handle>,
    /// As they were when the class was last settled.
    unknowns: RwLock<Unknowns>,
    is_settled: AtomicBool,
}

/// One for each set of handles, in the order of the sets' roots.
#[derive(Default)]
struct Unknowns {
    /// For each 64 handles, a bit for each that is a root, and the number of roots before them.
    roots: Vec<(u64, u32)>,
    /// Each but the last has `1 << shift`.
    shards: Vec<Vec<Unknown>>,
    shift: u32,
}

#[derive(Clone, Copy)]
struct Unknown {
    label: [u8; 16],
    firings: u32,
}

impl Unknowns {
    fn len(&self) -> usize {
        self.shards.iter().map(Vec::len).sum()
    }

    /// The place of a root's unknown.
    #[inline]
    fn place(&self, root: Handle) -> (usize, usize) {
        let (bits, before) = self.roots[root.index() / 64];
        let rank = before + (bits & !(u64::MAX << (root.0 % 64))).count_ones();
        (
            (rank >> self.shift) as usize,
            (rank & !(u32::MAX << self.shift)) as usize,
        )
    }

    fn places(&self, roots: &[Handle]) -> Vec<(usize, usize)> {
        warm(roots.iter().map(|root| self.roots[root.index() / 64].1));
        roots.iter().map(|&root| self.place(root)).collect()
    }

    /// Each root with its unknown.
    fn all(&self) -> impl Iterator<Item = (Handle, Unknown)> + Clone {
        let handles = each(Handle(0)..Handle::new(self.roots.len() * 64));
        let roots = handles.filter(|it| self.roots[it.index() / 64].0 >> (it.0 % 64) & 1 == 1);
        roots.zip(self.shards.iter().flatten().copied())
    }
}

impl SharedClass {
    pub fn new(handles: usize) -> Self {
        Self {
            sets: Sets::new(handles),
            unknowns: RwLock::default(),
            is_settled: AtomicBool::new(false),
        }
    }

    pub fn equate(&self, pairs: &mut [[Handle; 2]]) {
        if !pairs.is_empty() {
            self.is_settled.store(false, Relaxed);
            self.sets.union_all(pairs);
        }
    }

    /// Brings the labels up to date with the equalities so far, and with these further offers.
    /// Nothing may be equated meanwhile. `reserve` is asked for the bytes that the class will take.
    pub fn settle(
        &self,
        offers: Vec<Piece>,
        threads: usize,
        reserve: impl Fn(usize) -> Result<()> + Sync,
    ) -> Result<()> {
        if self.is_settled.swap(true, Relaxed) && offers.is_empty() {
            return Ok(());
        }
        self.sets.flatten();
        let (mut new, mut count) = (Unknowns::default(), 0);
        for start in (0..self.sets.len()).step_by(64) {
            let handles = each(Handle::new(start)..Handle::new(self.sets.len().min(start + 64)));
            let bits = handles.fold(0, |bits, it| {
                bits | u64::from(self.sets.is_root(it)) << (it.0 % 64)
            });
            new.roots.push((bits, count));
            count += bits.count_ones();
        }
        let mut unknowns = self.unknowns.write();
        let held = count as usize + unknowns.len();
        let bytes = |unknowns: usize| self.sets.len() * 17 / 4 + unknowns * size_of::<Unknown>();
        reserve(bytes(held))?;
        new.shift = (count as usize)
            .div_ceil(SHARDS)
            .next_power_of_two()
            .ilog2();
        let starts = (0..count as usize).step_by(1 << new.shift).collect();
        let shards = threads::map(threads, starts, |start| {
            let unoffered = Unknown {
                label: u128::MAX.to_ne_bytes(),
                firings: 0,
            };
            Ok(Mutex::new(vec![
                unoffered;
                (count as usize - start).min(1 << new.shift)
            ]))
        })?;
        // What each unknown had is one more offer.
        let mut earlier = unknowns
            .all()
            .map(|(root, it)| (root, u128::from_ne_bytes(it.label), it.firings));
        loop {
            let batch = Vec::from_iter(earlier.by_ref().take(BATCH));
            if batch.is_empty() {
                break;
            }
            self.accept(
                &new,
                &shards,
                &Offers::chunk(batch.iter().copied()),
                0..batch.len(),
            );
        }
        drop(earlier);
        threads::for_each(threads, offers, |piece| {
            for (chunk, rows) in Piece::read(std::slice::from_ref(&piece), &mut Vec::new())? {
                for start in rows.clone().step_by(BATCH) {
                    self.accept(&new, &shards, chunk, start..rows.end.min(start + BATCH));
                }
            }
            reserve(bytes(held))
        })?;
        new.shards = shards.into_iter().map(Mutex::into_inner).collect();
        *unknowns = new;
        reserve(bytes(count as usize))
    }

    /// Takes further offers, in a class that is settled.
    pub fn offer(&mut self, offers: &Chunk) {
        let mut unknowns = std::mem::take(self.unknowns.get_mut());
        let shards = Vec::from_iter(unknowns.shards.drain(..).map(Mutex::new));
        self.accept(&unknowns, &shards, offers, 0..offers.rows());
        (unknowns.shards).extend(shards.into_iter().map(Mutex::into_inner));
        *self.unknowns.get_mut() = unknowns;
    }

    /// The roots among some handles that were offered a label, each with the sum of its offers.
    pub fn offered(&self, handles: Range<usize>) -> Vec<(Handle, u128, u32)> {
        let unknowns = self.unknowns.read();
        let roots = handles.map(Handle::new).filter(|&it| self.sets.is_root(it));
        let offer = |root: Handle| {
            let (shard, at) = unknowns.place(root);
            let Unknown { label, firings } = unknowns.shards[shard][at];
            (firings > 0).then_some((root, u128::from_ne_bytes(label), firings))
        };
        roots.filter_map(offer).collect()
    }

    pub fn roots(&self, handles: impl Iterator<Item = Handle>) -> Vec<Handle> {
        self.sets.roots(handles)
    }

    fn accept(
        &self,
        places: &Unknowns,
        shards: &[Mutex<Vec<Unknown>>],
        offers: &Chunk,
        rows: Range<usize>,
    ) {
        let [handles, labels, firings] = &offers.columns[..] else {
            return;
        };
        let roots = self.sets.roots(handles.numbers(rows.clone()));
        let places = places.places(&roots);
        let labels = &labels.values::<16>()[rows.clone()];
        let firings = |at: usize| weight_at(firings, rows.start + at);
        threads::visit_shards(
            shards,
            (0..).zip(places.iter().map(|it| it.0)),
            |_, unknowns, own| {
                for (index, &at) in own.iter().enumerate() {
                    (own.get(index + AHEAD).iter())
                        .for_each(|&&later| prefetch(unknowns, places[later as usize].1));
                    let unknown = &mut unknowns[places[at as usize].1];
                    let label = u128::from_ne_bytes(labels[at as usize])
                        .min(u128::from_ne_bytes(unknown.label));
                    unknown.label = label.to_ne_bytes();
                    unknown.firings = unknown.firings.saturating_add(firings(at as usize));
                }
            },
        );
    }

    /// The label of each handle as it is stored, in a class that is settled.
    pub fn labels(&self, handles: impl Iterator<Item = Handle>) -> Vec<[u8; 16]> {
        self.labels_of_roots(self.sets.roots(handles))
    }

    pub fn labels_of_roots(&self, roots: Vec<Handle>) -> Vec<[u8; 16]> {
        let unknowns = self.unknowns.read();
        let places = unknowns.places(&roots);
        let label = |(index, &(shard, at)): (usize, &(usize, usize))| {
            (places.get(index + AHEAD).iter())
                .for_each(|later| prefetch(&unknowns.shards[later.0], later.1));
            u128::from_ne_bytes(unknowns.shards[shard][at].label).to_be_bytes()
        };
        places.iter().enumerate().map(label).collect()
    }

    /// How many there were when the class was last settled.
    pub fn unknowns(&self) -> usize {
        self.unknowns.read().len()
    }

    /// Shows `visit` the label and the firings of each unknown, in a class that is settled.
    pub fn with_unknowns(&self, visit: impl FnOnce(&mut dyn Iterator<Item = (u128, u32)>)) {
        let unknowns = self.unknowns.read();
        visit(
            &mut unknowns
                .shards
                .iter()
                .flatten()
                .map(|it| (u128::from_ne_bytes(it.label), it.firings)),
        );
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use datafusion::execution::TaskContext;
    use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, SpillMetrics};

    use super::*;
    use crate::analysis::SharedId;
    use crate::shuffle::{Lane, Pages, Store};

    /// With no room in the store, the offers come back from disk.
    #[test]
    fn an_unknown_gets_the_smallest_label_of_its_handles_however_often_it_is_settled() {
        let (context, lane) = (TaskContext::default(), Lane::Offers(SharedId(0)));
        let metrics = SpillMetrics::new(&ExecutionPlanMetricsSet::new(), 0);
        let pages = Pages::new(Arc::clone(&context.runtime_env().disk_manager), metrics);
        let (store, class) = (
            Store::new(&context, 0, Arc::new(pages)),
            SharedClass::new(200),
        );
        let settle = |offers: Chunk| {
            store.push_loose(lane, offers).unwrap();
            class.settle(store.take(lane), 2, |_| Ok(())).unwrap();
            let labels = class.labels([0, 70, 199, 5].map(Handle).into_iter());
            Vec::from_iter(labels.into_iter().map(u128::from_be_bytes))
        };
        class.equate(&mut [[Handle(0), Handle(70)]]);
        let first =
            Offers::of_single_firings(each(Handle(0)..Handle(200)), (0..200).map(|n| 1000 - n));
        assert_eq!(settle(first), [930, 930, 801, 995]);
        class.equate(&mut [[Handle(199), Handle(70)]]);
        assert_eq!(
            settle(Offers::chunk([(Handle(5), 7, 10)].into_iter())),
            [801, 801, 801, 7]
        );
        class.with_unknowns(|all| {
            let merged = Vec::from_iter(all.filter(|&(_, firings)| firings > 1));
            assert_eq!(merged, [(801, 3), (7, 11)]);
        });
    }
}
