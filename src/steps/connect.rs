//! One home's part in a round of the search for connected ids. `rounds.rs` describes the search.
//!
//! The home has a union-find over its own ids. Each of its sets may have a *pointer* to an id in a
//! lower home that it is equal to. All that it is sent streams past, so a hub costs no memory.

use std::ops::Range;
use std::sync::Arc;

use futures::{StreamExt, stream};
use serde::{Deserialize, Serialize};

use super::grid::{Ids, Reason, Topic};
use super::home::Home;
use super::inbox::Parcels;
use super::messages::{self, id_column, ids_in};
use super::release::deliver;
use super::task::{Receipt, Setup, Task};
use crate::error::Result;
use crate::index::{Idx, each};
use crate::label::Handle;
use crate::report::Report;
use crate::rows::{Chunk, Column};
use crate::shuffle::SharedClass;

const NO_POINTER: u64 = u64::MAX;
/// The places that are worked on between two pauses.
const BATCH: usize = 1 << 13;
/// With fewer offers for each unknown, their sums are not worth sending.
const OFFERS_TO_SUM: usize = 4;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Round {
    pub ids: Ids,
    pub shards: Range<u32>,
    /// The shards of each home but the last.
    pub width: u32,
    /// The ids that each sender has counted out.
    pub counts: Vec<u32>,
    /// The requests that it is given. No equality or offer can follow those.
    pub reasons: Vec<Reason>,
    /// A later round needs what it finds in this one.
    pub keeps: bool,
    /// It is the only home, and a later search would read the same offers.
    pub may_sum_offers: bool,
    /// The unknowns are final, and it is to report their sizes.
    pub reports: bool,
    /// It is the only home, and its ids only fit if enough of them are equal.
    pub may_decline: bool,
}

pub async fn run(
    task: Arc<Task>,
    setup: Arc<Setup>,
    round: Round,
    inputs: [Parcels; 2],
    requests: Vec<(Reason, Parcels)>,
) -> Result<Receipt> {
    let [equalities, offers] = inputs;
    // The next search may cut the shards into other homes.
    task.outbox.lock().home_width = if round.may_sum_offers { 1 } else { round.width };
    let home = Home::new(task.grid, round.shards.clone(), &round.counts);
    let (places, reservation) = (home.places(), task.reservation("ids"));
    let pointers = if home.shards.start > 0 { places } else { 0 };
    let reserve = |bytes: usize| task.reserve(&reservation, bytes + pointers * 8, "connected ids");
    let decline = |error| match round.may_decline {
        true => Ok(Receipt {
            declined: Some(round.ids),
            ..Receipt::default()
        }),
        false => Err(error),
    };
    if let Err(error) = reserve(places * 4) {
        return decline(error);
    }
    let mut search = Search {
        task: Arc::clone(&task),
        ids: round.ids,
        home,
        class: SharedClass::new(places),
        pointers: vec![NO_POINTER; pointers],
        offers: 0,
    };
    search = task
        .fold_messages(equalities, search, Search::equate)
        .await?;
    for start in (0..pointers).step_by(BATCH) {
        search.lift_pointers(start..places.min(start + BATCH))?;
        task.pause().await;
    }
    if round.ids != Ids::Sets
        && let Err(error) = search.class.settle(Vec::new(), 1, reserve)
    {
        return decline(error);
    }
    search = task.fold_messages(offers, search, Search::accept).await?;
    let keeps_offers = round.keeps
        || (round.may_sum_offers && search.offers >= OFFERS_TO_SUM * search.class.unknowns());
    let mut report = Report::default();
    for start in (0..places).step_by(BATCH) {
        let places = start..places.min(start + BATCH);
        if round.keeps {
            search.keep_equalities(places.clone())?;
        }
        if let Ids::Shared(class) = round.ids
            && (pointers > 0 || keeps_offers || round.reports)
        {
            let own = search.pass_on_offers(places, keeps_offers)?;
            if round.reports {
                report.add_shared(&setup.analysis, class, own.iter().map(|it| (it.1, it.2)));
            }
        }
        task.pause().await;
    }
    for (reason, requests) in requests {
        let answer = move |search: &mut Search, requests| search.answer(reason, requests);
        search = task.fold_messages(requests, search, answer).await?;
    }
    if round.reports {
        let report = stream::iter([setup.envelope.wrap_report(&report)]);
        deliver(&task, &setup, report.boxed()).await?;
    }
    Ok(Receipt::default())
}

struct Search {
    task: Arc<Task>,
    ids: Ids,
    home: Home,
    /// Its handles are the home's places.
    class: SharedClass,
    /// By place. The lowest home has none.
    pointers: Vec<u64>,
    /// How many it has taken.
    offers: usize,
}

impl Search {
    fn pointer(&self, place: Handle) -> Option<u64> {
        let pointer = self.pointers.get(place.index()).copied();
        pointer.filter(|&it| it != NO_POINTER)
    }

    /// Of two pointers a place keeps the lower. That they are equal is for a lower home to note.
    fn point(&mut self, place: Handle, id: u64, passed: &mut Vec<[u64; 2]>) {
        let (pointer, grid) = (&mut self.pointers[place.index()], &self.task.grid);
        if *pointer == NO_POINTER {
            *pointer = id;
            return;
        }
        passed.push([*pointer, id]);
        if (grid.shard_of(id), id) < (grid.shard_of(*pointer), *pointer) {
            *pointer = id;
        }
    }

    fn places_of(&self, ids: &Column) -> impl Iterator<Item = Handle> {
        ids_in(ids).map(|id| self.home.place(id))
    }

    fn equate(&mut self, equalities: Chunk) -> Result<()> {
        let (ids, others) = (&equalities.columns[0], &equalities.columns[1]);
        let pairs = self.places_of(ids).zip(self.places_of(others));
        let (mut pairs, mut passed) = (Vec::from_iter(pairs.map(<[_; 2]>::from)), Vec::new());
        if !self.pointers.is_empty() {
            for (pair, other) in pairs.iter().zip(ids_in(others)) {
                if pair[1] == Handle::NONE {
                    self.point(pair[0], other, &mut passed);
                }
            }
            pairs.retain(|pair| pair[1] != Handle::NONE);
        }
        self.class.equate(&mut pairs);
        (self.task.outbox.lock()).equate(self.ids, passed.into_iter())
    }

    /// Moves pointers to the roots of their sets.
    fn lift_pointers(&mut self, places: Range<usize>) -> Result<()> {
        let pointing = (places.map(Handle::new)).filter(|&it| self.pointer(it).is_some());
        let (pointing, mut passed) = (Vec::from_iter(pointing), Vec::new());
        let roots = self.class.roots(pointing.iter().copied());
        for (place, root) in pointing.into_iter().zip(roots).filter(|it| it.0 != it.1) {
            let id = std::mem::replace(&mut self.pointers[place.index()], NO_POINTER);
            self.point(root, id, &mut passed);
        }
        (self.task.outbox.lock()).equate(self.ids, passed.into_iter())
    }

    fn accept(&mut self, mut offers: Chunk) -> Result<()> {
        offers.columns[0] = Column::from_numbers(self.places_of(&offers.columns[0]));
        self.class.offer(&offers);
        self.offers += offers.rows();
        Ok(())
    }

    fn keep_equalities(&self, places: Range<usize>) -> Result<()> {
        let places = each(Handle::new(places.start)..Handle::new(places.end));
        let roots = self.class.roots(places.clone());
        let equalities = places.zip(roots).filter_map(|(place, root)| {
            let other = match place == root {
                true => self.pointer(root)?,
                false => self.home.id(root),
            };
            Some([self.home.id(place), other])
        });
        let equalities = messages::pairs(&Vec::from_iter(equalities));
        (self.task.outbox.lock()).tell(Topic::KeptEqualities(self.ids), &equalities)
    }

    /// What a set was offered follows its pointer. The sets that have none stand for their unknowns,
    /// and are returned with the sums of their offers.
    fn pass_on_offers(
        &self,
        places: Range<usize>,
        keeps: bool,
    ) -> Result<Vec<(Handle, u128, u32)>> {
        let (passed, own): (Vec<_>, Vec<_>) =
            (self.class.offered(places).into_iter()).partition(|it| self.pointer(it.0).is_some());
        let passed = messages::offers(passed.into_iter(), |root| self.pointers[root.index()]);
        let mut outbox = self.task.outbox.lock();
        outbox.tell(Topic::Offers(self.ids), &passed)?;
        if keeps {
            let kept = messages::offers(own.iter().copied(), |root| self.home.id(root));
            outbox.tell(Topic::KeptOffers(self.ids), &kept)?;
        }
        Ok(own)
    }

    /// A request follows pointers until it comes to a set that has none.
    fn answer(&self, reason: Reason, mut requests: Chunk) -> Result<()> {
        let mut roots = self.class.roots(self.places_of(&requests.columns[0]));
        let mut outbox = self.task.outbox.lock();
        if !self.pointers.is_empty() {
            let pointers = Vec::from_iter(roots.iter().map(|it| self.pointers[it.index()]));
            let (own, passed): (Vec<u32>, Vec<u32>) =
                (0..roots.len() as u32).partition(|&row| pointers[row as usize] == NO_POINTER);
            requests.columns[0] = id_column(pointers.into_iter());
            outbox.tell(Topic::Requests(self.ids, reason), &requests.take(&passed))?;
            roots = own.iter().map(|&row| roots[row as usize]).collect();
            requests = requests.take(&own);
        }
        let set = |root: Handle| u128::from(self.home.shards.start) << 32 | u128::from(root.0);
        let labels = match self.ids {
            Ids::Shared(_) => self.class.labels_of_roots(roots),
            Ids::Sets => roots.into_iter().map(|it| set(it).to_be_bytes()).collect(),
        };
        outbox.tell(Topic::Answers(reason), &messages::answers(requests, labels))
    }
}
