//! Gives the orders of one run, step by step. It sees receipts and the sizes of parcels, but no rows
//! other than those of a result that is not written.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use arrow::array::RecordBatch;
use datafusion::execution::TaskContext;
use futures::TryStreamExt;
use tokio::sync::mpsc::Sender;

use super::dispatch::Dispatch;
use super::exec::StepsExec;
use super::grid::{Grid, Ids, Reason, Topic};
use super::limits::Limits;
use super::log::Log;
use super::mailbox::{ALL, Mailbox};
use super::parcel::batch_of;
use super::rounds::Search;
use super::route::merge_sightings;
use super::runner::{Body, Done, Order, Runner};
use super::task::{Receipt, Work};
use crate::analysis::{Analysis, Class, Routing, SharedId, Stage};
use crate::error::{Error, Result};
use crate::exec::operator::partition_count;
use crate::index::{Idx, each};
use crate::progress::{Progress, Step};

pub type Results = Sender<datafusion::error::Result<RecordBatch>>;

pub(super) struct Driver<'a, R: Runner> {
    runner: &'a R,
    analysis: &'a Analysis,
    pub limits: Limits,
    pub grid: Grid,
    pub mailbox: Mailbox<R::Place>,
    /// How many ids each sender has counted out.
    pub counts: BTreeMap<Ids, Vec<u32>>,
    /// The shared classes whose sizes are yet to be reported.
    unreported: Vec<SharedId>,
    /// The stages of the current wave, counted from 1.
    stages: Option<(usize, usize)>,
    tasks: u32,
    results: Results,
    progress: Arc<Progress>,
    log: Log,
}

/// Runs the chase of `plan`, and sends what the plan yields to `results`.
pub async fn drive<R: Runner>(
    runner: &R,
    plan: &StepsExec,
    context: &TaskContext,
    results: Results,
) -> Result<Log> {
    let (analysis, config) = (&*plan.setup.analysis, context.session_config());
    let limits = Limits::new(config.options());
    let mut driver = Driver {
        runner,
        analysis,
        grid: limits.grid(analysis, 1, 1, 0),
        limits,
        mailbox: Mailbox::new(),
        counts: BTreeMap::new(),
        unreported: shared_classes(&analysis.stages, |class| class.watched.is_some()),
        stages: None,
        tasks: 0,
        results,
        progress: config.get_extension().unwrap_or_default(),
        log: Log::default(),
    };
    driver.dispatch(plan).await?;
    (driver.pass("merging repeats", &[Topic::Repeats], 1, |_| Work::Merge)).await?;
    for wave in 0..driver.grid.waves {
        driver.wave(wave).await?;
    }
    driver.finish().await?;
    driver.progress.reset();
    Ok(driver.log)
}

fn shared_classes(stages: &[Stage], wanted: fn(&Class) -> bool) -> Vec<SharedId> {
    let classes = stages.iter().flat_map(|stage| &stage.classes);
    let mut shared = Vec::from_iter(classes.filter(|it| wanted(it)).filter_map(|it| it.shared));
    shared.sort_unstable();
    shared.dedup();
    shared
}

impl<R: Runner> Driver<'_, R> {
    async fn dispatch(&mut self, plan: &StepsExec) -> Result<()> {
        let probe = self.mailbox.order(Work::Probe, &[], &ALL);
        self.run("asking for the memory of a task", None, vec![probe])
            .await?;
        let senders: usize = plan.bodies().iter().map(partition_count).sum();
        let (mut rows, mut shards) = (plan.source_rows, 0);
        loop {
            shards = self.limits.shards_for_rows(rows).max(shards);
            self.grid = self.limits.grid(self.analysis, shards, senders, rows);
            (self.mailbox, self.counts, self.tasks) = (Mailbox::new(), BTreeMap::new(), 0);
            let mut bodies = Vec::new();
            for (mapping, plan) in plan.bodies().iter().enumerate() {
                bodies.push(Body {
                    first: self.tasks,
                    dispatch: Arc::new(Dispatch::new(self.analysis, mapping)),
                    plan: Arc::clone(plan),
                });
                self.tasks += partition_count(plan) as u32;
            }
            let started = self.begin("reading the sources", None);
            let done = self.runner.dispatch(self.grid, bodies).await?;
            let (receipts, sent) = self.end(started, done).await?;
            // Only now is it known how many rows the bodies have.
            rows = receipts.iter().map(|it| it.cells).sum();
            if self.limits.shards_for_cells(rows) <= self.grid.shards() as usize {
                (self.mailbox, self.log.shards) = (sent, self.grid.shards());
                return Ok(());
            }
            shards = self.limits.shards_for_cells(rows + rows / 2);
        }
    }

    async fn wave(&mut self, wave: usize) -> Result<()> {
        let all: &[Stage] = &self.analysis.stages;
        let [first, end] = [wave, wave + 1].map(|wave| all.partition_point(|it| it.wave < wave));
        self.stages = Some((first + 1, end));
        let open = shared_classes(&all[first..], |class| class.equated);
        let mut searches = Vec::new();
        for class in shared_classes(&all[first..end], |class| class.read) {
            searches.extend(self.search(class, Some(wave), !open.contains(&class)));
        }
        self.connect("connecting ids", searches).await?;

        let parked = [Topic::Answers(Reason::Wave(wave)), Topic::Parked(wave)];
        let has_choice = |it: &Stage| it.routing == Routing::BySet && it.has_choice_of_links();
        let mut sightings = Vec::new();
        if all[first..end].iter().any(has_choice) {
            let orders = self.orders(&parked, 1, |_| Work::Observe);
            for receipt in self.run("choosing link keys", None, orders).await?.0 {
                sightings.extend(receipt.sightings);
            }
            merge_sightings(&mut sightings);
        }
        self.counts.remove(&Ids::Sets);
        self.pass("routing", &parked, 1, |shards| Work::Forward {
            sender: shards.start,
            sightings: sightings.clone(),
        })
        .await?;

        if self.mailbox.has(Topic::Linked, &ALL) {
            self.pass("matching link keys", &[Topic::Links], 3, |_| Work::Match)
                .await?;
            let search = Search::new(Ids::Sets, vec![Reason::Set], false, false);
            self.connect("finding sets", vec![search]).await?;
            self.mailbox.remove(Topic::Equalities(Ids::Sets), &ALL);
            let linked = [Topic::Answers(Reason::Set), Topic::Linked];
            self.pass("routing by set", &linked, 1, |_| Work::Route { wave })
                .await?;
        }

        let routed = Topic::Routed(wave);
        let splits = self.limits.splits(self.grid, self.mailbox.bytes(routed));
        self.pass("chasing", &[routed], 1, |_| Work::Chase { wave, splits })
            .await
    }

    async fn finish(&mut self) -> Result<()> {
        self.stages = Some((1, self.analysis.stages.len()));
        let mut searches = Vec::new();
        for class in each(SharedId(0)..SharedId::new(self.grid.classes)) {
            searches.extend(self.search(class, None, true));
        }
        self.connect("connecting ids", searches).await?;
        let waiting = [Topic::Answers(Reason::Result), Topic::Waiting];
        self.pass("labelling rows", &waiting, 1, |_| Work::Release)
            .await
    }

    /// A search for all that can be answered about a class now, if anything was asked.
    fn search(&mut self, class: SharedId, wave: Option<usize>, is_final: bool) -> Option<Search> {
        let ids = Ids::Shared(class);
        let mut reasons = Vec::from_iter(wave.map(Reason::Wave));
        reasons.extend(is_final.then_some(Reason::Result));
        reasons.retain(|&reason| self.mailbox.has(Topic::Requests(ids, reason), &ALL));
        let reports = is_final && self.unreported.contains(&class);
        self.unreported.retain(|&it| it != class || !is_final);
        (reports || !reasons.is_empty()).then(|| Search::new(ids, reasons, reports, !is_final))
    }

    /// Tasks for all parcels of these topics. Each holds about `held` bytes for every one it reads.
    fn orders(
        &self,
        topics: &[Topic],
        held: usize,
        work: impl Fn(&Range<u32>) -> Work,
    ) -> Vec<Order<R::Place>> {
        let total = topics.iter().map(|&it| self.mailbox.bytes(it)).sum();
        let most = self.limits.bytes_per_task(total, held);
        let inputs = Vec::from_iter(topics.iter().map(|&topic| vec![topic]));
        let order = |shards| self.mailbox.order(work(&shards), &inputs, &shards);
        (self.mailbox.cut(topics, most).into_iter().map(order)).collect()
    }

    /// A step that uses up the parcels of these topics.
    async fn pass(
        &mut self,
        activity: &'static str,
        topics: &[Topic],
        held: usize,
        work: impl Fn(&Range<u32>) -> Work,
    ) -> Result<()> {
        let orders = self.orders(topics, held, work);
        for &topic in topics {
            self.mailbox.remove(topic, &ALL);
        }
        let (_, sent) = self.run(activity, None, orders).await?;
        self.mailbox.append(sent);
        Ok(())
    }

    pub async fn run(
        &mut self,
        activity: &'static str,
        round: Option<usize>,
        mut orders: Vec<Order<R::Place>>,
    ) -> Result<(Vec<Receipt>, Mailbox<R::Place>)> {
        if orders.is_empty() {
            return Ok((Vec::new(), Mailbox::new()));
        }
        for order in &mut orders {
            (order.number, self.tasks) = (self.tasks, self.tasks + 1);
        }
        let started = self.begin(activity, round);
        let done = self.runner.run(self.grid, orders).await?;
        self.end(started, done).await
    }

    fn begin(&self, activity: &'static str, round: Option<usize>) -> (Step, Instant) {
        let step = Step {
            stages: self.stages,
            activity,
            round,
        };
        self.progress.begin_step(step);
        (step, Instant::now())
    }

    /// Passes on a step's results, and returns its receipts and what it has sent to later steps.
    async fn end(
        &mut self,
        (step, start): (Step, Instant),
        done: Done<R::Place>,
    ) -> Result<(Vec<Receipt>, Mailbox<R::Place>)> {
        self.log.add(step, &done, start.elapsed());
        for receipt in &done.receipts {
            self.limits.memory = self.limits.memory.min(receipt.memory);
            for &(ids, sender, count) in &receipt.ids {
                let counts = self.counts.entry(ids).or_default();
                counts.resize(counts.len().max(sender as usize + 1), 0);
                counts[sender as usize] = count;
            }
        }
        let (topics, mut sent) = (self.grid.topics(), Mailbox::new());
        for it in done.sent {
            let topic = topics[(it.address >> self.grid.shard_bits) as usize];
            sent.add(topic, it.address % self.grid.shards(), it.place, it.bytes);
        }
        let mut results = self.runner.read(sent.places(Topic::Results));
        sent.remove(Topic::Results, &ALL);
        while let Some(parcel) = results.try_next().await? {
            if self.results.send(Ok(batch_of(parcel)?)).await.is_err() {
                return Err(Error::new("the chase was cancelled"));
            }
        }
        Ok((done.receipts, sent))
    }
}
