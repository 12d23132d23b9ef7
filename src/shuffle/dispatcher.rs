//! Sends each block of a mapping's assignments on its way. An unknown that several blocks share
//! gets a handle first, and its class is offered its label.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use arrow::array::{Array, ArrayRef, AsArray, UInt32Array};

use super::namer::Namer;
use super::packer::{Packed, Packer};
use super::shared::Offers;
use crate::analysis::{Layout, RouteId, SharedExistential, SharedId};
use crate::error::{Error, Result};
use crate::index::{Idx, IndexVec};
use crate::label::Handle;
use crate::rows::Chunk;

/// Counts out the handles of each shared class.
#[derive(Default)]
pub struct Handles(IndexVec<SharedId, AtomicUsize>);

impl Handles {
    pub fn new(classes: usize) -> Self {
        Self((0..classes).map(|_| AtomicUsize::new(0)).collect())
    }

    /// How many each class has.
    pub fn counts(&self) -> IndexVec<SharedId, usize> {
        self.0.map(|count| count.load(Relaxed))
    }

    pub(super) fn take(
        &self,
        class: SharedId,
        count: usize,
    ) -> Result<impl Iterator<Item = Handle> + Clone + use<>> {
        let first = self.0[class].fetch_add(count, Relaxed);
        if first + count >= Handle::NONE.index() {
            return Err(
                Error::new("one task can invent at most 4 billion values for a column")
                    .of_too_many_ids()
                    .hint("raise datafusion.execution.target_partitions"),
            );
        }
        Ok((first..first + count).map(Handle::new))
    }
}

pub enum Dispatched {
    Block(RouteId, Packed),
    Offers(SharedId, Chunk),
}

pub struct Dispatcher {
    handles: Arc<Handles>,
    /// The shared existentials that no block names.
    unnamed: Vec<SharedExistential>,
    namers: Vec<Namer>,
    packers: Vec<Packer>,
}

impl Dispatcher {
    /// It holds about `budget` bytes for its chunks, and as much again to name existentials.
    pub fn new(layout: &Layout, handles: Arc<Handles>, budget: usize) -> Self {
        let namings = || {
            layout
                .routes
                .iter()
                .filter_map(|route| Some((route, route.naming.as_ref()?)))
        };
        let is_named =
            |place: usize| namings().any(|it| it.1.existentials.iter().any(|it| it.0 == place));
        let unnamed = (0..layout.shared.len()).filter(|&place| !is_named(place));
        let packer = |route| Packer::new(route, budget / layout.routes.len());
        let namer =
            |(route, naming)| Namer::new(packer(route), naming, layout, budget / namings().count());
        let others = layout.routes.iter().filter(|route| route.naming.is_none());
        Self {
            handles,
            unnamed: unnamed.map(|place| layout.shared[place].clone()).collect(),
            namers: namings().map(namer).collect(),
            packers: others.map(packer).collect(),
        }
    }

    pub fn memory(&self) -> usize {
        let namers = self.namers.iter().map(Namer::memory);
        namers.chain(self.packers.iter().map(Packer::memory)).sum()
    }

    /// Takes the columns of a batch of assignments, and returns what that completes.
    pub fn push(&mut self, columns: &[ArrayRef]) -> Result<Vec<Dispatched>> {
        let (mut columns, mut out) = (columns.to_vec(), Vec::new());
        for existential in &self.unnamed {
            give_new_handles(existential, &self.handles, &mut columns, &mut out)?;
        }
        for namer in &mut self.namers {
            namer.push(&self.handles, &mut columns, &mut out)?;
        }
        for packer in &mut self.packers {
            out.extend(of_block(packer.route().id, packer.push(&columns)?));
        }
        Ok(out)
    }

    /// Returns what is left, a block at a time.
    pub fn finish(self) -> impl Iterator<Item = Dispatched> {
        let packers = (self.packers.into_iter())
            .flat_map(|packer| of_block(packer.route().id, packer.finish()));
        self.namers
            .into_iter()
            .flat_map(Namer::finish)
            .chain(packers)
    }
}

pub(super) fn of_block(id: RouteId, packed: Vec<Packed>) -> impl Iterator<Item = Dispatched> {
    packed.into_iter().map(move |it| Dispatched::Block(id, it))
}

/// Gives an existential a handle of its own in each assignment.
pub(super) fn give_new_handles(
    existential: &SharedExistential,
    handles: &Handles,
    columns: &mut [ArrayRef],
    out: &mut Vec<Dispatched>,
) -> Result<()> {
    let labels = first_labels(existential, columns);
    let handles = handles.take(existential.class, labels.len())?;
    columns[existential.handle_column] = handle_array(handles.clone());
    out.push(Dispatched::Offers(
        existential.class,
        Offers::of_single_firings(handles, labels.into_iter()),
    ));
    Ok(())
}

pub(super) fn handle_array(handles: impl Iterator<Item = Handle>) -> ArrayRef {
    Arc::new(UInt32Array::from(Vec::from_iter(
        handles.map(|handle| handle.0),
    )))
}

/// The label that each assignment gives an existential.
pub(super) fn first_labels(existential: &SharedExistential, columns: &[ArrayRef]) -> Vec<u128> {
    let hashes = |column: usize| {
        let hashes = columns[column]
            .as_fixed_size_binary()
            .value_data()
            .as_chunks()
            .0;
        hashes[..columns[column].len()]
            .iter()
            .map(|&hash| u128::from_be_bytes(hash))
    };
    let own = hashes(existential.firing_column).map(|firing| existential.salt.label(firing));
    let Some(terms) = existential.skolem_column else {
        return own.collect();
    };
    let mut labels: Vec<u128> = hashes(terms).collect();
    if columns[terms].null_count() > 0 {
        let rows = labels.iter_mut().zip(own).enumerate();
        (rows.filter(|&(row, _)| columns[terms].is_null(row)))
            .for_each(|(_, (label, own))| *label = own);
    }
    labels
}
