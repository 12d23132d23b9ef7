//! The three rules: each id is offered to a value, each value takes an id, and the rest keep their
//! labels. Every step is a loop over buckets.
//!
//! ```text
//! anchors of both results ─► pair ─► offer ─► take ─► keep_labels
//!                    by:    anchor     id     label    id = label
//! ```

use std::cmp::Reverse;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use xxhash_rust::xxh3::xxh3_128;

use super::buckets::{Buckets, Queue, Scratch};
use super::records::{Anchored, Earlier, Fate, NONE, Pair, Rename, Retired, Share, Value};
use crate::error::Result;
use crate::label;

/// What is known of the ids of the earlier result and the values of the new one.
#[derive(Clone)]
pub struct Ledger {
    pub scratch: Arc<Scratch>,
    /// Of the new result.
    pub generation: u64,
    pub earlier: Buckets<Earlier>,
    pub values: Buckets<Value>,
    /// The ids that this run retires, each with the id of the value that it was offered to.
    pub merged: Buckets<Rename>,
    /// Those that earlier runs retired.
    pub retired: Buckets<Retired>,
}

/// What was read of both results for one round of offers.
#[derive(Clone)]
pub struct Round {
    pub old: Buckets<Anchored>,
    pub new: Buckets<Anchored>,
    pub pairs: Buckets<Pair>,
    pub shares: Buckets<Share>,
}

impl Round {
    pub fn new(scratch: &Arc<Scratch>) -> Self {
        Self {
            old: Buckets::new(scratch),
            new: Buckets::new(scratch),
            pairs: Buckets::new(scratch),
            shares: Buckets::new(scratch),
        }
    }
}

impl Ledger {
    pub fn new(scratch: Arc<Scratch>, generation: u64) -> Self {
        Self {
            generation,
            earlier: Buckets::new(&scratch),
            values: Buckets::new(&scratch),
            merged: Buckets::new(&scratch),
            retired: Buckets::new(&scratch),
            scratch,
        }
    }

    /// Rules 1 and 2. Returns whether any id was offered.
    pub async fn decide(&self, round: Round) -> Result<bool> {
        self.pair(&round).await?;
        let offered = self.offer(&round).await?;
        self.take(&round).await?;
        Ok(offered)
    }

    /// A full outer join of the anchors. One has a single value, since the new result satisfies its
    /// keys, but may have several ids if the key is new. Under an FD it may come in many rows.
    async fn pair(&self, round: &Round) -> Result<()> {
        let work = |queue: Queue| {
            let round = round.clone();
            async move {
                let (mut pairs, mut shares) = (round.pairs.writer(), round.shares.writer());
                let (mut holders, mut further) = (HashMap::new(), HashSet::new());
                while let Some(bucket) = queue.next().await {
                    round.new.drain(bucket, |new| {
                        holders.insert(new.anchor, Pair::first(new));
                        Ok(())
                    })?;
                    round.old.drain(bucket, |old| {
                        let (anchor, id, inherited) = (old.anchor, old.holder, old.inherited);
                        let Some(first) = holders.get_mut(&anchor) else {
                            return pairs.push(Pair::alone(id, old.kind));
                        };
                        let pair = Pair {
                            id,
                            inherited,
                            ..*first
                        };
                        if { first.id } == NONE {
                            *first = pair;
                        } else if (first.id, first.inherited) == (id, inherited)
                            || !further.insert((anchor, id, inherited))
                        {
                            return Ok(());
                        }
                        pairs.push(pair)
                    })?;
                    for (_, unmet) in holders.drain().filter(|(_, it)| NONE == { it.id }) {
                        shares.push(Share::alone(unmet.label, unmet.kind))?;
                    }
                    further.clear();
                }
                pairs.finish().and(shares.finish())
            }
        };
        self.scratch.share(work).await.map(drop)
    }

    /// Rule 1: an id is offered to the value that has most of its anchors, or the smaller label.
    async fn offer(&self, round: &Round) -> Result<bool> {
        let work = |queue: Queue| {
            let (ledger, round) = (self.clone(), round.clone());
            async move {
                let (mut earlier, mut shares) = (ledger.earlier.writer(), round.shares.writer());
                let mut counts = HashMap::<(u128, u128), Count>::new();
                let (mut known, mut any) = (HashMap::new(), false);
                while let Some(bucket) = queue.next().await {
                    round.pairs.drain(bucket, |pair| {
                        let count = counts.entry((pair.id, pair.label));
                        count.or_insert(Count::new(pair.kind)).add(pair);
                        Ok(())
                    })?;
                    let rank = |((id, label), count): ((u128, u128), Count)| {
                        (id, Reverse(count.score()), label, count.kind)
                    };
                    let mut ranked = Vec::from_iter(counts.drain().map(rank));
                    ranked.sort_unstable();
                    known.extend((ledger.earlier.take(bucket)?.into_iter()).map(|it| (it.id, it)));
                    for (id, Reverse(score), label, kind) in ranked {
                        let fate = Fate::Open;
                        let entry = known.entry(id).or_insert(Earlier { id, kind, fate });
                        entry.kind = kind.min(entry.kind);
                        if label == NONE {
                            continue;
                        }
                        let offered = entry.fate == Fate::Open;
                        if offered {
                            (entry.fate, any) = (Fate::Offered, true);
                        }
                        shares.push(Share {
                            label,
                            id,
                            score,
                            kind,
                            offered,
                        })?;
                    }
                    known.drain().try_for_each(|(_, it)| earlier.push(it))?;
                }
                earlier.finish().and(shares.finish()).map(|()| any)
            }
        };
        Ok(self.scratch.share(work).await?.contains(&true))
    }

    /// Rule 2: a value takes the offered id with which it shares most anchors, or the smaller, and
    /// retires the others.
    async fn take(&self, round: &Round) -> Result<()> {
        let work = |queue: Queue| {
            let (ledger, round) = (self.clone(), round.clone());
            async move {
                let (mut values, mut merged) = (ledger.values.writer(), ledger.merged.writer());
                let (mut known, mut offers) = (HashMap::new(), Vec::new());
                while let Some(bucket) = queue.next().await {
                    known
                        .extend((ledger.values.take(bucket)?.into_iter()).map(|it| (it.label, it)));
                    round.shares.drain(bucket, |share| {
                        let (label, id, score) = (share.label, share.id, share.score);
                        let value = known.entry(label).or_insert(Value {
                            label,
                            id: NONE,
                            nearest: NONE,
                            score: 0,
                            kind: share.kind,
                        });
                        if (Reverse(score), id) < (Reverse(value.score), value.nearest) {
                            (value.score, value.nearest) = (score, id);
                        }
                        offers.extend(share.offered.then_some((Reverse(score), id, label)));
                        Ok(())
                    })?;
                    offers.sort_unstable();
                    for (_, id, label) in offers.drain(..) {
                        match known.get_mut(&label) {
                            Some(value) if { value.id } == NONE => value.id = id,
                            Some(&mut Value { id: to, kind, .. }) => {
                                merged.push(Rename { from: id, to, kind })?;
                            }
                            None => {}
                        }
                    }
                    known.drain().try_for_each(|(_, it)| values.push(it))?;
                }
                values.finish().and(merged.finish())
            }
        };
        self.scratch.share(work).await.map(drop)
    }

    /// Rule 3, where it gives an id that the earlier result has: a value that was offered none gets
    /// the open id that came from its own label. With `kinds`, only within one of those.
    pub async fn keep_labels(&self, kinds: Option<HashSet<u32>>) -> Result<()> {
        let work = |queue: Queue| {
            let (ledger, kinds) = (self.clone(), kinds.clone());
            async move {
                let (mut earlier, mut values) = (ledger.earlier.writer(), ledger.values.writer());
                while let Some(bucket) = queue.next().await {
                    let (mut open, claimed): (Vec<_>, Vec<_>) = (ledger.earlier.take(bucket)?)
                        .into_iter()
                        .partition(|it| it.fate == Fate::Open);
                    open.sort_unstable_by_key(|it| tail(it.id));
                    for mut value in ledger.values.take(bucket)? {
                        let (id, kind) = (value.id, value.kind);
                        if id == NONE
                            && let Some(own) = own_id(&mut open, value.label, ledger.generation)
                            && (kinds.as_ref())
                                .is_none_or(|it| it.contains(&kind) && kind == { own.kind })
                        {
                            (value.id, own.fate) = (own.id, Fate::Stays);
                        }
                        values.push(value)?;
                    }
                    (open.into_iter().chain(claimed)).try_for_each(|it| earlier.push(it))?;
                }
                earlier.finish().and(values.finish())
            }
        };
        self.scratch.share(work).await.map(drop)
    }

    /// Visits each value of a bucket with the id that it has if nothing more is decided.
    pub fn each_value(
        &self,
        bucket: usize,
        mut visit: impl FnMut(Value, u128) -> Result<()>,
    ) -> Result<()> {
        let mut used = HashSet::with_capacity(self.earlier.count(bucket));
        self.earlier.read(bucket, |earlier| {
            used.insert(earlier.id);
            Ok(())
        })?;
        self.values
            .read(bucket, |value| match (value.id, value.label) {
                (NONE, label) if used.contains(&label) => {
                    visit(value, fresh(label, self.generation))
                }
                (NONE, id) | (id, _) => visit(value, id),
            })
    }

    /// The values whose id is not their label, and their kinds.
    pub async fn renames(&self) -> Result<(Buckets<Rename>, HashSet<u32>)> {
        let all = Buckets::new(&self.scratch);
        let work = |queue: Queue| {
            let (ledger, mut renames) = (self.clone(), all.writer());
            async move {
                let mut kinds = HashSet::new();
                while let Some(bucket) = queue.next().await {
                    ledger.each_value(bucket, |Value { label, kind, .. }, to| {
                        if to == label {
                            return Ok(());
                        }
                        kinds.insert(kind);
                        let from = label;
                        renames.push(Rename { from, to, kind })
                    })?;
                }
                renames.finish().map(|()| kinds)
            }
        };
        let kinds = self.scratch.share(work).await?;
        Ok((all, kinds.into_iter().flatten().collect()))
    }
}

/// The anchors that an id shares with a value.
struct Count {
    own: u32,
    inherited: u32,
    kind: u32,
}

impl Count {
    fn new(kind: u32) -> Self {
        Self {
            own: 0,
            inherited: 0,
            kind,
        }
    }

    fn add(&mut self, pair: Pair) {
        self.kind = self.kind.min(pair.kind);
        match pair.inherited {
            true => self.inherited = self.inherited.saturating_add(1),
            false => self.own = self.own.saturating_add(1),
        }
    }

    /// Inherited anchors only decide where there are no others.
    fn score(&self) -> u64 {
        match self.own {
            0 => self.inherited.into(),
            own => u64::from(own) << 32,
        }
    }
}

/// The id of a value whose label is taken. It ends like the label, so that [`own_id`] finds it in
/// a later run; a value without anchors would otherwise get a new one every time.
fn fresh(label: u128, generation: u64) -> u128 {
    let message = [&label.to_be_bytes()[..], &generation.to_le_bytes()].concat();
    (label::invented(xxh3_128(&message)) >> 32 << 32) | u128::from(tail(label))
}

fn tail(id: u128) -> u32 {
    id as u32
}

/// The latest of `open`, which is sorted by tails, that rule 3 gave `label` before `generation`.
fn own_id(open: &mut [Earlier], label: u128, generation: u64) -> Option<&mut Earlier> {
    let start = open.partition_point(|it| tail(it.id) < tail(label));
    let count = open[start..].partition_point(|it| tail(it.id) == tail(label));
    let alike = &mut open[start..start + count];
    let place = |id: u128| alike.iter().position(|it| id == { it.id });
    let has_other = alike.iter().any(|it| label != { it.id });
    let generations = if has_other { 2..generation } else { 0..0 };
    let ids = generations.rev().map(|it| fresh(label, it));
    let found = ids.chain([label]).find_map(place)?;
    Some(&mut alike[found])
}
