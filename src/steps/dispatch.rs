//! The first step: it reads a mapping's assignments, gives their shared unknowns ids, and sends each
//! block on its way.

use std::sync::Arc;

use datafusion::execution::SendableRecordBatchStream;
use futures::TryStreamExt;
use serde::{Deserialize, Serialize};

use super::combine::combine;
use super::grid::{Ids, Reason, Topic};
use super::merge;
use super::messages::{give_ids, ids_in};
use super::outbox::Outbox;
use super::parcel::Head;
use super::task::{Receipt, Task};
use crate::analysis::{Analysis, Layout, Route, RouteId, Routing, SharedId, Source};
use crate::error::{Error, Result};
use crate::label::Handle;
use crate::rows::{Chunk, Column};
use crate::shuffle::{Dispatched, Dispatcher, Handles, Packed, mix, one_link};

/// What a task needs to know of a block to send its assignments.
#[derive(Debug, Serialize, Deserialize)]
pub struct Itinerary {
    pub route: Route,
    wave: usize,
    pub shared: Vec<SharedSlot>,
}

/// A block's columns for a shared unknown. Between tasks, its handle is an id.
#[derive(Debug, Serialize, Deserialize)]
pub struct SharedSlot {
    pub class: SharedId,
    pub handle: usize,
    /// While the assignment is parked, this holds a ticket.
    pub label: Option<usize>,
    equated: bool,
}

impl Itinerary {
    pub fn new(analysis: &Analysis, id: RouteId) -> Self {
        let stage = &analysis.stages[id.0];
        let shared = analysis.block(id).slots.iter().filter_map(|slot| {
            let Source::Shared { handle, label } = slot.source else {
                return None;
            };
            let class = &stage.classes[slot.class];
            Some(SharedSlot {
                class: class.shared?,
                handle,
                label,
                equated: class.equated,
            })
        });
        Self {
            route: analysis.route(id).clone(),
            wave: stage.wave,
            shared: shared.collect(),
        }
    }

    pub fn send(&self, task: &Task, mut chunk: Chunk) -> Result<()> {
        if !self.route.awaits_labels && self.route.routing != Routing::BySet {
            return self.send_to_buckets(task, &mut task.outbox.lock(), chunk);
        }
        let Some(naming) = &self.route.naming else {
            return self.park(task, chunk);
        };
        let hashes = merge::hashes(naming, &mut chunk);
        (task.outbox.lock()).spread(Topic::Repeats, self.route.id, &chunk, &hashes)
    }

    /// For assignments whose bucket depends on labels or on their set.
    pub fn park(&self, task: &Task, mut chunk: Chunk) -> Result<()> {
        let mut outbox = task.outbox.lock();
        for slot in &self.shared {
            let Some(label) = slot.label else { continue };
            let (ids, reason) = (Ids::Shared(slot.class), Reason::Wave(self.wave));
            let tickets = outbox.ask(ids, reason, ids_in(&chunk.columns[slot.handle]))?;
            chunk.columns[label] = Column::from_numbers(tickets.into_iter());
            // Only a stage that equates a class has anything to say about its ids.
            if !slot.equated {
                chunk.columns[slot.handle] = Column::nulls(8, chunk.rows());
            }
        }
        outbox.park_assignments(Topic::Parked(self.wave), self.route.id, &chunk)
    }

    /// For assignments that have their labels, and at most one link key.
    pub fn send_to_buckets(
        &self,
        task: &Task,
        outbox: &mut Outbox,
        mut chunk: Chunk,
    ) -> Result<()> {
        let id = self.route.id;
        if self.route.routing == Routing::Whole {
            let shard = task.grid.shard_of_hash(mix(id.0.0.into()));
            return outbox.send_whole(Topic::Routed(self.wave), shard, Head::of(id), &chunk);
        }
        let mut hashes = one_link(&self.route, &chunk);
        if let Some(how) = &self.route.combining {
            combine(how, &self.shared, &mut chunk, &mut hashes, outbox)?;
        }
        outbox.route(self.wave, id, &chunk, &hashes)
    }
}

/// Assignments that are to leave their task are given no bucket as they are packed.
pub fn loose(packed: Packed) -> Result<Chunk> {
    match packed {
        Packed::Loose(chunk) => Ok(chunk),
        Packed::Routed(_) => Err(Error::new("this chase was not analysed for steps")),
    }
}

/// What the tasks of one mapping need to know. There may be thousands, so it is not all the analysis.
#[derive(Debug, Serialize, Deserialize)]
pub struct Dispatch {
    pub mapping: String,
    layout: Layout,
    itineraries: Vec<Itinerary>,
}

impl Dispatch {
    pub(super) fn new(analysis: &Analysis, mapping: usize) -> Self {
        let layout = analysis.layouts[mapping].clone();
        let routes = layout.routes.iter();
        Self {
            mapping: analysis.scenario.mappings[mapping].name.clone(),
            itineraries: routes.map(|it| Itinerary::new(analysis, it.id)).collect(),
            layout,
        }
    }

    pub(super) async fn run(
        &self,
        task: &Task,
        mut assignments: SendableRecordBatchStream,
    ) -> Result<Receipt> {
        let handles = Arc::new(Handles::new(task.grid.classes));
        let mut dispatcher = Dispatcher::new(&self.layout, Arc::clone(&handles), task.memory / 8);
        let (reservation, mut receipt) = (task.reservation("staging"), Receipt::default());
        while let Some(batch) = assignments.try_next().await? {
            if batch.num_rows() > 0 {
                receipt.cells += self.send(task, dispatcher.push(batch.columns())?)?;
                reservation.resize(dispatcher.memory());
            }
            task.pause().await;
        }
        receipt.cells += self.send(task, dispatcher.finish())?;
        for (class, &count) in handles.counts().indexed().filter(|it| *it.1 > 0) {
            (receipt.ids).push((Ids::Shared(class), task.number, count as u32));
        }
        Ok(receipt)
    }

    /// Returns the cells that were sent.
    fn send(&self, task: &Task, all: impl IntoIterator<Item = Dispatched>) -> Result<usize> {
        let id = |handle: Handle| task.grid.id(task.number, handle.0);
        let mut cells = 0;
        for dispatched in all {
            match dispatched {
                Dispatched::Offers(class, mut offers) => {
                    give_ids(&mut offers.columns[0], id);
                    (task.outbox.lock()).tell(Topic::Offers(Ids::Shared(class)), &offers)?;
                }
                Dispatched::Block(route, packed) => {
                    let place = self
                        .itineraries
                        .iter()
                        .take_while(|it| it.route.id != route);
                    let (itinerary, mut chunk) = (&self.itineraries[place.count()], loose(packed)?);
                    for slot in &itinerary.shared {
                        give_ids(&mut chunk.columns[slot.handle], id);
                    }
                    let links = itinerary.route.link_keys.len();
                    cells += chunk.rows() * itinerary.shared.len().max(links).max(1);
                    itinerary.send(task, chunk)?;
                }
            }
        }
        Ok(cells)
    }
}
