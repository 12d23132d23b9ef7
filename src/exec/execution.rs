//! What one execution of `SaturationChaseExec` holds, and how it shares out its memory.

use std::sync::{Arc, OnceLock, Weak};

use arrow::array::ArrayRef;
use datafusion::common::runtime::SpawnedTask;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation, human_readable_size};
use serde::{Deserialize, Serialize};

use super::metrics::Metrics;
use super::tallies::Tally;
use crate::analysis::{Analysis, RelationId, RouteId, Routing, SharedId, StageId};
use crate::chase::{Findings, Interner};
use crate::error::{Error, ErrorKind, Result};
use crate::index::IndexVec;
use crate::label::Handle;
use crate::progress::Progress;
use crate::shuffle::{
    Dispatched, Handles, Lane, Offers, Packed, Pages, SharedClass, Store, Waiting,
};

pub struct Execution {
    pub analysis: Arc<Analysis>,
    pub context: Arc<TaskContext>,
    pub progress: Arc<Progress>,
    pub metrics: Metrics,
    /// The partitions that work on it, and the bytes they may use together.
    pub workers: usize,
    pub memory: usize,
    pub store: Store,
    pub waiting: Waiting<Held>,
    pub handles: Arc<Handles>,
    /// For each stage that is chased as one unit.
    interners: IndexVec<StageId, Option<(Interner, MemoryReservation)>>,
    /// Set once all handles are given out.
    shared: OnceLock<IndexVec<SharedId, (SharedClass, MemoryReservation)>>,
    tallies: OnceLock<Vec<Tally>>,
    /// Set if this is one task of a chase in steps. It then has no shared classes.
    pub relay: Option<Arc<dyn Relay>>,
}

/// Takes from a task what a chase in one memory keeps for its later waves.
pub trait Relay: Send + Sync {
    fn keep(&self, dispatched: Dispatched) -> Result<()>;

    fn note(&self, findings: Findings) -> Result<()>;

    fn hold(&self, what: Held, arrays: Vec<ArrayRef>) -> Result<()>;
}

/// What a batch that waits for the last wave is.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Held {
    /// Rows that lack their final labels.
    Rows(StageId, RelationId),
    /// Rows of the side table that the chase fills: `_conflicts`, or `_rejected` in a screening.
    Conflicts,
}

impl Execution {
    pub fn new(
        analysis: Arc<Analysis>,
        context: Arc<TaskContext>,
        metrics: Metrics,
        workers: usize,
        memory: usize,
    ) -> Self {
        let disk = Arc::clone(&context.runtime_env().disk_manager);
        let pages = Arc::new(Pages::new(disk, metrics.spill.clone()));
        Self {
            store: Store::new(&context, rows_budget(memory), Arc::clone(&pages)),
            waiting: Waiting::new(&context, pages),
            handles: Arc::new(Handles::new(analysis.shared_classes)),
            interners: analysis.stages.map(|stage| {
                let interns = stage.blocks.iter().any(|block| !block.interned.is_empty());
                interns.then(|| (Interner::new(stage), reservation(&context, "values")))
            }),
            shared: OnceLock::new(),
            relay: None,
            tallies: OnceLock::new(),
            progress: context.session_config().get_extension().unwrap_or_default(),
            analysis,
            context,
            metrics,
            workers,
            memory,
        }
    }

    pub fn reservation(&self, purpose: &str) -> MemoryReservation {
        reservation(&self.context, purpose)
    }

    /// What a worker may hold of rows that it has not sent yet, or of one ordinary unit.
    pub fn worker_budget(&self) -> usize {
        self.memory / 8 / self.workers
    }

    /// Resizes a reservation for what cannot spill, if need be by spilling all that can.
    pub fn reserve(&self, reservation: &MemoryReservation, bytes: usize) -> Result<bool> {
        if reservation.try_resize(bytes).is_err() {
            self.spill_all()?;
        }
        Ok(reservation.try_resize(bytes).is_ok())
    }

    pub fn spill_all(&self) -> Result<()> {
        self.store.spill_all()?;
        self.waiting.spill_all()
    }

    /// What is held besides the units under way.
    pub fn held_bytes(&self) -> usize {
        let interners = self.interners.iter().flatten().map(|it| it.1.size());
        let shared = self
            .shared
            .get()
            .into_iter()
            .flatten()
            .map(|it| it.1.size());
        self.store.resident_bytes()
            + self.waiting.resident_bytes()
            + interners.chain(shared).sum::<usize>()
    }

    pub fn keep(&self, dispatched: Dispatched) -> Result<()> {
        if let Some(relay) = &self.relay {
            return relay.keep(dispatched);
        }
        match dispatched {
            Dispatched::Block(id, packed) => self.keep_block(id, packed),
            Dispatched::Offers(class, offers) => self.store.push_loose(Lane::Offers(class), offers),
        }
    }

    pub fn keep_block(&self, id: RouteId, mut packed: Packed) -> Result<()> {
        if let Some((interner, reservation)) = &self.interners[id.0] {
            packed = packed.map_whole(|chunk| interner.intern(self.analysis.block(id), chunk));
            if !(interner.has_room() && self.reserve(reservation, interner.memory())?) {
                return Err(self.too_large(id.0, None, interner.memory()));
            }
        }
        match packed {
            Packed::Routed(sorted) => self.store.push(Lane::Routed(id), sorted),
            Packed::Loose(chunk) => self.store.push_loose(Lane::Loose(id), chunk),
        }
    }

    /// A stage's interner, whose memory the caller accounts for from now on.
    pub fn take_interner(&self, stage: StageId) -> Option<&Interner> {
        let (interner, reservation) = self.interners[stage].as_ref()?;
        reservation.free();
        Some(interner)
    }

    pub fn hold(&self, what: Held, arrays: Vec<ArrayRef>) -> Result<()> {
        if let Some(relay) = &self.relay {
            return relay.hold(what, arrays);
        }
        let budget = rows_budget(self.memory).saturating_sub(self.store.resident_bytes());
        self.waiting.push(what, arrays, budget)
    }

    /// Makes room for the equalities between all the handles that were given out.
    pub fn open_shared_classes(&self) -> Result<()> {
        let open = |&handles: &usize| {
            let reservation = self.reservation("ids");
            self.reserve_ids(&reservation, handles, handles * 4)?;
            self.metrics.handles.add(handles);
            Ok((SharedClass::new(handles), reservation))
        };
        let classes = self
            .handles
            .counts()
            .iter()
            .map(open)
            .collect::<Result<_>>()?;
        self.shared.get_or_init(|| classes);
        let tallies = Tally::all(self)?;
        self.tallies.get_or_init(|| tallies);
        Ok(())
    }

    /// Counts rows of shared ids for a limit.
    pub fn tally(&self, limit: usize, handles: &[Handle]) -> Result<()> {
        let mut tallies = self.tallies.get().into_iter().flatten();
        let tally = tallies.find(|tally| tally.limit == limit);
        tally.ok_or_else(Error::unproven)?.add(handles);
        Ok(())
    }

    /// Fails if an id has more rows than a limit allows, by all that is known so far.
    pub fn check_tallies(&self) -> Result<()> {
        (self.tallies.get().into_iter().flatten()).try_for_each(|tally| tally.check(self))
    }

    fn reserve_ids(
        &self,
        reservation: &MemoryReservation,
        handles: usize,
        bytes: usize,
    ) -> Result<()> {
        if self.reserve(reservation, bytes)? {
            return Ok(());
        }
        let size = human_readable_size(bytes);
        Err(Error::new(format!("connecting {handles} invented values takes {size}, which the memory limit does not leave"))
            .of_too_many_ids()
            .hint("raise --memory-limit"))
    }

    fn shared_entry(&self, class: SharedId) -> &(SharedClass, MemoryReservation) {
        &self.shared.wait()[class]
    }

    /// [`Self::open_shared_classes`] comes first.
    pub fn shared(&self, class: SharedId) -> &SharedClass {
        &self.shared_entry(class).0
    }

    pub fn note(&self, mut findings: Findings) -> Result<()> {
        if let Some(relay) = &self.relay {
            return relay.note(findings);
        }
        self.shared(findings.class).equate(&mut findings.equalities);
        let offers = Offers::chunk(findings.labels.iter().copied());
        self.store.push_loose(Lane::Offers(findings.class), offers)
    }

    /// Gives the unknowns of a class their labels, by all that is known so far.
    pub fn settle(&self, id: SharedId, caller: &Caller) -> Result<()> {
        let ((class, reservation), handles) = (self.shared_entry(id), self.handles.counts()[id]);
        // The offers cannot be spilled once they are taken.
        if self.held_bytes() + handles * 20 > self.memory / 4 * 3 {
            self.spill_all()?;
        }
        class.settle(self.store.take(Lane::Offers(id)), self.workers, |bytes| {
            caller.check()?;
            self.reserve_ids(reservation, handles, bytes)
        })
    }

    /// The error for a unit that needs `bytes`, and has `rows` assignments if those are known.
    pub fn too_large(&self, stage: StageId, rows: Option<usize>, bytes: usize) -> Error {
        let (stage, tables) = (
            &self.analysis.stages[stage],
            &self.analysis.description.scenario.tables,
        );
        let own = stage.relations.iter().filter_map(|it| tables.get(it.table));
        let mut names: Vec<&str> = own.map(|table| table.name.as_str()).collect();
        if names.len() > 5 {
            names.truncate(4);
            names.push("...");
        }
        let (names, size) = (names.join(", "), human_readable_size(bytes));
        let rows = rows.map_or_else(String::new, |rows| {
            format!("has up to {rows} assignments and ")
        });
        let error = Error::new(format!(
            "a Saturation Set of {names} does not fit in memory: it {rows}needs {size} or more"
        ));
        error.with_kind(ErrorKind::OutOfMemory).hint(match stage.routing {
            Routing::Whole => "raise --memory-limit; tables that target rules connect are chased as one set",
            _ => "raise --memory-limit, or look for a placeholder key that links unrelated rows and leave it out with WHERE",
        })
    }
}

fn reservation(context: &TaskContext, purpose: &str) -> MemoryReservation {
    MemoryConsumer::new(format!("SaturationChaseExec[{purpose}]")).register(context.memory_pool())
}

/// What buckets and waiting rows may take. While one worker spills this much, the others may gather
/// as much again.
fn rows_budget(memory: usize) -> usize {
    memory / 5 * 2
}

/// Tells synchronous work whether anyone still waits for it.
pub struct Caller(Option<Weak<()>>);

impl Caller {
    /// For work that is too short to be worth cancelling.
    pub const PATIENT: Self = Self(None);

    pub fn check(&self) -> Result<()> {
        match &self.0 {
            Some(caller) if caller.strong_count() == 0 => {
                Err(Error::new("the chase was cancelled"))
            }
            _ => Ok(()),
        }
    }
}

/// Runs long synchronous work on a thread of its own. Dropping the future cancels it.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce(Caller) -> Result<T> + Send + 'static,
) -> Result<T> {
    let alive = Arc::new(());
    let caller = Caller(Some(Arc::downgrade(&alive)));
    let done = SpawnedTask::spawn_blocking(move || work(caller))
        .join_unwind()
        .await;
    done.map_err(|error| Error::new(format!("a worker of the chase failed: {error}")))?
}
