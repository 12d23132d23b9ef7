//! The steps that give parked assignments their buckets. They do across tasks what
//! `exec/routing.rs` does in one memory.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::dispatch::Itinerary;
use super::grid::{Ids, Reason, Topic};
use super::inbox::{Answers, Parcels};
use super::messages::{self, ids_in};
use super::parcel::{Head, damaged};
use super::task::{Receipt, Setup, Task};
use crate::analysis::{Analysis, ClassId, Evidence, RouteId, Routing, Source, StageId};
use crate::error::Result;
use crate::exec::{conclude, observe as observe_chunk};
use crate::rows::{Chunk, Column, IdTable};
use crate::shuffle::{RowCache, for_each_link, mix};

/// What some assignments show about a class.
pub type Sighting = (StageId, ClassId, Evidence);

/// Leaves one sighting for each class.
pub fn merge_sightings(sightings: &mut Vec<Sighting>) {
    sightings.sort_by_key(|it| (it.0, it.1));
    sightings.dedup_by(|next, kept| {
        let is_same = (next.0, next.1) == (kept.0, kept.1);
        if is_same {
            kept.2.include(next.2);
        }
        is_same
    });
}

/// Replaces a parked chunk's tickets with labels.
fn label(analysis: &Analysis, answers: &Answers, head: Head, chunk: &mut Chunk) -> Result<()> {
    for slot in &analysis.block(head.route).slots {
        if let Source::Shared {
            label: Some(column),
            ..
        } = slot.source
        {
            let tickets = chunk.columns[column].numbers(0..chunk.rows());
            let labels = answers.get(head.book, tickets)?;
            chunk.columns[column] = Column::from_values(labels);
        }
    }
    Ok(())
}

/// Looks at the values of late classes, where that can make the sets smaller.
pub async fn observe(task: Arc<Task>, setup: Arc<Setup>, inputs: [Parcels; 2]) -> Result<Receipt> {
    let [answers, mut parked] = inputs;
    let answers = Answers::read(&task, answers).await?;
    let (mut receipt, mut sampled) = (Receipt::default(), Vec::new());
    while let Some((head, mut chunk)) = task.next_chunk(&mut parked).await? {
        let (id, block) = head.route;
        label(&setup.analysis, &answers, head, &mut chunk)?;
        let is_first = !sampled.contains(&head.route);
        sampled.extend(is_first.then_some(head.route));
        let seen = observe_chunk(&setup.analysis.stages[id], block, &chunk, is_first);
        (receipt.sightings).extend(seen.into_iter().map(|(class, it)| (id, class, it)));
        merge_sightings(&mut receipt.sightings);
    }
    Ok(receipt)
}

/// Gives assignments their labels. Those with one link key then have a bucket, and the others ask
/// for their sets.
pub async fn forward(
    task: Arc<Task>,
    setup: Arc<Setup>,
    sender: u32,
    sightings: Vec<Sighting>,
    inputs: [Parcels; 2],
) -> Result<Receipt> {
    let ([answers, mut parked], analysis) = (inputs, &*setup.analysis);
    let answers = Answers::read(&task, answers).await?;
    let (mut itineraries, mut count) = (BTreeMap::new(), 0);
    let mut cached: Option<(RouteId, RowCache)> = None;
    while let Some((head, mut chunk)) = task.next_chunk(&mut parked).await? {
        label(analysis, &answers, head, &mut chunk)?;
        let itinerary = (itineraries.entry(head.route))
            .or_insert_with(|| itinerary(analysis, head.route, &sightings));
        // Assignments that differed in their ids may be equal now that they have labels.
        if itinerary.route.awaits_labels {
            cached.take_if(|it| it.0 != head.route);
            let new = || (head.route, RowCache::new(1 << 16, task.memory / 16));
            chunk = (cached.get_or_insert_with(new).1.collapse(&chunk)).unwrap_or(chunk);
        }
        match (chunk.rows(), itinerary.route.routing) {
            (0, _) => {}
            (rows, Routing::BySet) => {
                link(&task, itinerary, chunk, |row| {
                    task.grid.id(sender, count + row as u32)
                })?;
                count += rows as u32;
            }
            _ => itinerary.send_to_buckets(&task, &mut task.outbox.lock(), chunk)?,
        }
    }
    Ok(Receipt {
        ids: vec![(Ids::Sets, sender, count)],
        ..Receipt::default()
    })
}

fn itinerary(analysis: &Analysis, id: RouteId, sightings: &[Sighting]) -> Itinerary {
    let (mut itinerary, stage) = (Itinerary::new(analysis, id), &analysis.stages[id.0]);
    if stage.routing == Routing::BySet && stage.has_choice_of_links() {
        let own = sightings.iter().filter(|it| it.0 == id.0);
        let evidence = conclude(stage, own.map(|it| (it.1, it.2)));
        itinerary.route.link_keys = stage.link_keys(analysis.block(id), &evidence);
    }
    itinerary
}

/// Sends a chunk's links, and parks it with its tickets as a last column.
fn link(
    task: &Task,
    itinerary: &Itinerary,
    mut chunk: Chunk,
    id: impl Fn(usize) -> u64,
) -> Result<()> {
    let mut links = Vec::new();
    for_each_link(&itinerary.route, &chunk, |row, hash| {
        links.push([hash, id(row)]);
    });
    let mut outbox = task.outbox.lock();
    outbox.tell(Topic::Links, &messages::pairs(&links))?;
    let tickets = outbox.ask(Ids::Sets, Reason::Set, (0..chunk.rows()).map(id))?;
    (chunk.columns).push(Column::from_numbers(tickets.into_iter()));
    outbox.park_assignments(Topic::Linked, itinerary.route.id, &chunk)
}

/// Equates the assignments whose link keys have one hash.
pub async fn match_links(task: Arc<Task>, mut links: Parcels) -> Result<Receipt> {
    let (reservation, mut table) = (task.reservation("links"), <IdTable>::default());
    let (mut firsts, mut numbers, mut new) = (Vec::new(), Vec::new(), Vec::new());
    while let Some(links) = task.next_messages(&mut links).await? {
        // The bits that chose the shard are at the other end.
        let hashes = Vec::from_iter(ids_in(&links.columns[0]).map(|it| it as u32));
        let ids = Vec::from_iter(ids_in(&links.columns[1]));
        table.number(&hashes, &mut numbers, &mut new);
        firsts.extend(new.iter().map(|&at| ids[at as usize]));
        let pairs = (numbers.iter().zip(ids)).map(|(&number, id)| [firsts[number as usize], id]);
        task.outbox.lock().equate(Ids::Sets, pairs)?;
        task.reserve(&reservation, table.memory() + firsts.len() * 8, "link keys")?;
    }
    Ok(Receipt::default())
}

/// Gives assignments the buckets of their sets.
pub async fn route(task: Arc<Task>, wave: usize, inputs: [Parcels; 2]) -> Result<Receipt> {
    let [answers, mut linked] = inputs;
    let answers = Answers::read(&task, answers).await?;
    while let Some((head, mut chunk)) = task.next_chunk(&mut linked).await? {
        let tickets = chunk.columns.pop().ok_or_else(damaged)?;
        let sets = answers.get(head.book, tickets.numbers(0..tickets.len()))?;
        let hashes = Vec::from_iter(
            sets.into_iter()
                .map(|it| mix(u128::from_be_bytes(it) as u64)),
        );
        (task.outbox.lock()).route(wave, head.route, &chunk, &hashes)?;
    }
    Ok(Receipt::default())
}
