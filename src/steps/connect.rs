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
use super::parcel::{Message, Messages};
use super::release::deliver;
use super::task::{Receipt, Setup, Task};
use crate::error::Result;
use crate::index::{Idx, each};
use crate::label::Handle;
use crate::report::Report;
use crate::shuffle::{Offers, SharedClass};

const NO_POINTER: u64 = u64::MAX;
/// The places that are worked on between two pauses.
const BATCH: usize = 1 << 13;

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
    let [mut equalities, mut offers] = inputs;
    task.outbox.lock().home_width = round.width;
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
        task: &task,
        ids: round.ids,
        home,
        class: SharedClass::new(places),
        pointers: vec![NO_POINTER; pointers],
    };
    while let Some(equalities) = task.next_messages(&mut equalities).await? {
        search.equate(&equalities)?;
    }
    for start in (0..pointers).step_by(BATCH) {
        search.lift_pointers(start..places.min(start + BATCH))?;
        task.pause().await;
    }
    if round.ids != Ids::Sets
        && let Err(error) = search.class.settle(Vec::new(), 1, reserve)
    {
        return decline(error);
    }
    while let Some(offers) = task.next_messages(&mut offers).await? {
        search.accept(&offers);
    }
    let mut report = Report::default();
    for start in (0..places).step_by(BATCH) {
        let places = start..places.min(start + BATCH);
        if round.keeps {
            search.keep_equalities(places.clone())?;
        }
        search.pass_on_offers(places, &round, &setup, &mut report)?;
        task.pause().await;
    }
    for (reason, mut requests) in requests {
        while let Some(requests) = task.next_messages(&mut requests).await? {
            search.answer(reason, &requests)?;
        }
    }
    if round.reports {
        let report = stream::iter([setup.envelope.wrap_report(&report)]);
        deliver(&task, &setup, report.boxed()).await?;
    }
    Ok(Receipt::default())
}

struct Search<'a> {
    task: &'a Task,
    ids: Ids,
    home: Home,
    /// Its handles are the home's places.
    class: SharedClass,
    /// By place. The lowest home has none.
    pointers: Vec<u64>,
}

impl Search<'_> {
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

    fn equate(&mut self, equalities: &Messages) -> Result<()> {
        let (mut own, mut passed) = (Vec::with_capacity(equalities.0.rows()), Vec::new());
        for Message { id, other, .. } in equalities.iter() {
            match [self.home.place(id), self.home.place(other)] {
                [place, Handle::NONE] => self.point(place, other, &mut passed),
                pair => own.push(pair),
            }
        }
        self.class.equate(&mut own);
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

    fn accept(&mut self, offers: &Messages) {
        let offers = offers.iter().map(|offer| {
            let label = u128::from_be_bytes(offer.label);
            (self.home.place(offer.id), label, offer.number)
        });
        let offers = Offers::chunk(offers);
        self.class.offer(&offers);
    }

    fn keep_equalities(&self, places: Range<usize>) -> Result<()> {
        let places = each(Handle::new(places.start)..Handle::new(places.end));
        let roots = self.class.roots(places.clone());
        let equalities = places.zip(roots).filter_map(|(place, root)| {
            Some(Message {
                other: match place == root {
                    true => self.pointer(root)?,
                    false => self.home.id(root),
                },
                id: self.home.id(place),
                ..Message::default()
            })
        });
        (self.task.outbox.lock()).tell(Topic::KeptEqualities(self.ids), equalities)
    }

    /// What a set was offered follows its pointer. If it has none, the set stands for its unknown.
    fn pass_on_offers(
        &self,
        places: Range<usize>,
        round: &Round,
        setup: &Setup,
        report: &mut Report,
    ) -> Result<()> {
        let Ids::Shared(class) = self.ids else {
            return Ok(());
        };
        if self.pointers.is_empty() && !round.keeps && !round.reports {
            return Ok(());
        }
        let offer = |id: u64, label: u128, firings: u32| Message {
            id,
            number: firings,
            label: label.to_be_bytes(),
            ..Message::default()
        };
        let (offered, mut outbox) = (self.class.offered(places), self.task.outbox.lock());
        let passed = offered.iter();
        let passed = passed.filter_map(|it| Some(offer(self.pointer(it.0)?, it.1, it.2)));
        outbox.tell(Topic::Offers(self.ids), passed)?;
        let own = offered.iter().filter(|it| self.pointer(it.0).is_none());
        if round.keeps {
            let kept = own.clone().map(|it| offer(self.home.id(it.0), it.1, it.2));
            outbox.tell(Topic::KeptOffers(self.ids), kept)?;
        }
        if round.reports {
            report.add_shared(&setup.analysis, class, own.map(|it| (it.1, it.2)));
        }
        Ok(())
    }

    /// A request follows pointers until it comes to a set that has none.
    fn answer(&self, reason: Reason, requests: &Messages) -> Result<()> {
        let mut roots = (self.class).roots(requests.iter().map(|it| self.home.place(it.id)));
        let pointers = Vec::from_iter(roots.iter().map(|&root| self.pointer(root)));
        let all = requests.iter().zip(&pointers);
        let mut outbox = self.task.outbox.lock();
        if !self.pointers.is_empty() {
            let passed = all.clone();
            let passed = passed.filter_map(|(request, &id)| Some(Message { id: id?, ..request }));
            outbox.tell(Topic::Requests(self.ids, reason), passed)?;
            roots.retain(|&root| self.pointer(root).is_none());
        }
        let set = |root: Handle| u128::from(self.home.shards.start) << 32 | u128::from(root.0);
        let labels = match self.ids {
            Ids::Shared(_) => self.class.labels(roots.into_iter()),
            Ids::Sets => roots.into_iter().map(|it| set(it).to_be_bytes()).collect(),
        };
        let own = all.filter(|it| it.1.is_none()).zip(labels);
        let answers = own.map(|((request, _), label)| Message {
            id: 0,
            label,
            ..request
        });
        outbox.tell(Topic::Answers(reason), answers)
    }
}
