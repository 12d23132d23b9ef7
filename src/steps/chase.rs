//! The step that chases some shards of a wave, with the kernel and the queue of a run in one memory.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, UInt32Array};
use arrow::datatypes::UInt32Type;
use futures::{StreamExt, stream};
use parking_lot::Mutex;

use super::dispatch::{Itinerary, loose};
use super::grid::{Ids, Reason, Topic};
use super::inbox::Parcels;
use super::messages::{self, ids_in};
use super::parcel::{self, push_note};
use super::release::{Note, deliver};
use super::task::{Receipt, Setup, Task};
use crate::analysis::{Block, RouteId, Routing, SharedId, Source};
use crate::chase::Findings;
use crate::error::{Error, Result};
use crate::exec::{Execution, Held, Metrics, Relay, Wave};
use crate::index::Idx;
use crate::label::Handle;
use crate::report::Report;
use crate::rows::{Chunk, Column};
use crate::shuffle::{Dispatched, Packed, Sorted, encode_arrays, mix, one_link};

pub async fn run(
    task: Arc<Task>,
    setup: Arc<Setup>,
    wave: usize,
    splits: bool,
    mut parcels: Parcels,
) -> Result<Receipt> {
    let sender = Arc::new(Sender {
        task: Arc::clone(&task),
        setup: Arc::clone(&setup),
        ids: OnceLock::new(),
    });
    let (analysis, context) = (Arc::clone(&setup.analysis), Arc::clone(&task.context));
    let metrics = Metrics::new(&task.metrics, 0, analysis.options().strategy);
    let mut execution = Execution::new(analysis, context, metrics, 1, task.memory);
    execution.relay = Some(Arc::clone(&sender) as Arc<dyn Relay>);
    let (reservation, mut arrivals) = (task.reservation("ids"), Arrivals::default());
    while let Some(parcel) = task.next_parcel(&mut parcels).await? {
        arrivals.push(&execution, &parcel, splits)?;
        let bytes = arrivals.ids.len() * 12;
        if arrivals.ids.len() >= Handle::NONE.index() || !execution.reserve(&reservation, bytes)? {
            return Err(task.too_large(bytes, "the ids of its rows"));
        }
    }
    arrivals.split(&execution)?;
    sender.ids.get_or_init(|| arrivals.ids);

    let wave = Wave::prepare(execution, wave).await?;
    let envelopes = stream::try_unfold(Some((wave, sender, Report::default())), next_envelope);
    deliver(&task, &setup, envelopes.boxed()).await?;
    Ok(Receipt::default())
}

type Chasing = Option<(Wave, Arc<Sender>, Report)>;

/// The last has the report.
async fn next_envelope(state: Chasing) -> Result<Option<(RecordBatch, Chasing)>> {
    let Some((wave, sender, mut report)) = state else {
        return Ok(None);
    };
    let tables = wave.next_tables(&mut report).await?;
    let envelope = Arc::clone(&sender.setup.envelope);
    sender.task.note_peak();
    Ok(Some(match tables {
        Some(tables) => (envelope.wrap(tables)?, Some((wave, sender, report))),
        None => (envelope.wrap_report(&sender.unless_held(report)?)?, None),
    }))
}

/// Puts assignments in the execution's buckets.
#[derive(Default)]
struct Arrivals {
    /// The id behind each handle. Every cell gets a handle of its own.
    ids: Vec<u64>,
    /// Assignments that are to get smaller buckets, once there are enough to be worth sorting.
    unsplit: BTreeMap<RouteId, Chunk>,
    unsplit_bytes: usize,
}

impl Arrivals {
    fn push(&mut self, execution: &Execution, parcel: &[u8], splits: bool) -> Result<()> {
        let mut chunk = Chunk::default();
        let (head, buckets) = parcel::decode(parcel, &mut chunk)?;
        let id = head.route;
        self.give_handles(execution.analysis.block(id), &mut chunk);
        execution.metrics.assignments.add(chunk.rows());
        if execution.analysis.stages[id.0].routing == Routing::Whole {
            return execution.keep_block(id, Packed::Routed(Sorted::whole(chunk, id.0.0)));
        }
        if !splits {
            return execution.keep_block(id, Packed::Routed(Sorted::plain(chunk, buckets)));
        }
        (self.unsplit.entry(id).or_default()).extend(&chunk, 0..chunk.rows());
        self.unsplit_bytes += parcel.len();
        if self.unsplit_bytes >= (execution.worker_budget() / 4).min(2 << 20) {
            self.split(execution)?;
        }
        Ok(())
    }

    fn give_handles(&mut self, block: &Block, chunk: &mut Chunk) {
        for slot in &block.slots {
            if let Source::Shared { handle, .. } = slot.source {
                let (column, first) = (&mut chunk.columns[handle], self.ids.len() as u32);
                self.ids.extend(ids_in(column));
                *column = match column.has_values() {
                    true => Column::from_numbers(first..self.ids.len() as u32),
                    false => Column::nulls(4, column.len()),
                };
            }
        }
    }

    fn split(&mut self, execution: &Execution) -> Result<()> {
        self.unsplit_bytes = 0;
        for (id, chunk) in std::mem::take(&mut self.unsplit) {
            let route = execution.analysis.route(id);
            if route.routing == Routing::BySet {
                // They are whole sets, which the wave finds again.
                execution.keep_block(id, Packed::Loose(chunk))?;
                continue;
            }
            let hashes = one_link(route, &chunk).into_iter().map(mix);
            for sorted in Sorted::by_hash(&chunk, hashes) {
                execution.keep_block(id, Packed::Routed(sorted))?;
            }
        }
        Ok(())
    }
}

/// Sends what the kernel has for later steps.
struct Sender {
    task: Arc<Task>,
    setup: Arc<Setup>,
    /// Set once all assignments have arrived.
    ids: OnceLock<Vec<u64>>,
}

impl Sender {
    fn ids(&self) -> &[u64] {
        self.ids.get().map_or(&[], Vec::as_slice)
    }

    /// A report that names handles waits for their labels, and an empty one is returned.
    fn unless_held(&self, mut report: Report) -> Result<Report> {
        let text = serde_json::to_string(&report)
            .map_err(|error| Error::new(format!("cannot encode a report: {error}")))?;
        let named = Mutex::new(Vec::<(SharedId, Handle)>::new());
        report.label_handles(|class, handle| {
            named.lock().push((class, handle));
            0
        });
        let (mut outbox, mut tickets) = (self.task.outbox.lock(), Vec::new());
        for (class, handle) in named.into_inner() {
            let id = std::iter::once(self.ids()[handle.index()]);
            let ticket = outbox.ask(Ids::Shared(class), Reason::Result, id)?[0];
            tickets.push((class, handle, ticket));
        }
        if tickets.is_empty() {
            return Ok(report);
        }
        let (book, shard) = outbox.park(1);
        let note = (book, Note::Report { text, tickets });
        outbox.send(Topic::Waiting, shard, |out| push_note(&note, out))?;
        Ok(Report::default())
    }
}

impl Relay for Sender {
    fn keep(&self, dispatched: Dispatched) -> Result<()> {
        match dispatched {
            Dispatched::Block(id, packed) => {
                Itinerary::new(&self.setup.analysis, id).send(&self.task, loose(packed)?)
            }
            Dispatched::Offers(..) => Err(Error::new("only a mapping can give out handles")),
        }
    }

    fn note(&self, findings: Findings) -> Result<()> {
        let (class, ids) = (Ids::Shared(findings.class), self.ids());
        let pairs = findings.equalities.iter();
        let offers = messages::offers(findings.labels.iter().copied(), |it| ids[it.index()]);
        self.task.note_peak();
        let mut outbox = self.task.outbox.lock();
        outbox.equate(class, pairs.map(|pair| pair.map(|it| ids[it.index()])))?;
        outbox.tell(Topic::Offers(class), &offers)
    }

    fn hold(&self, what: Held, mut arrays: Vec<ArrayRef>) -> Result<()> {
        let (mut outbox, ids) = (self.task.outbox.lock(), self.ids());
        if let Held::Rows(stage, relation) = what {
            let pending = || self.setup.analysis.stages[stage].pending(relation);
            let first = arrays.len() - pending().count();
            for ((_, class), array) in pending().zip(&mut arrays[first..]) {
                let handles = array.as_primitive::<UInt32Type>();
                let (class, id) = (Ids::Shared(class), |handle: u32| ids[handle as usize]);
                let tickets = if handles.null_count() == 0 {
                    let asked = handles.values().iter().copied().map(id);
                    UInt32Array::from(outbox.ask(class, Reason::Result, asked)?)
                } else {
                    let asked = handles.iter().flatten().map(id);
                    let mut tickets = outbox.ask(class, Reason::Result, asked)?.into_iter();
                    (handles.iter().map(|it| it.and_then(|_| tickets.next()))).collect()
                };
                *array = Arc::new(tickets);
            }
        }
        let types = arrays.iter().map(|it| it.data_type().clone()).collect();
        let (book, shard) = outbox.park(arrays[0].len());
        outbox.send(Topic::Waiting, shard, |out| {
            push_note(&(book, Note::Rows(what, types)), out)?;
            encode_arrays(&arrays, out)
        })
    }
}
