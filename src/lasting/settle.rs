//! Takes the kinds of id through the ledger, one tier after another.

use std::collections::BTreeMap;

use arrow::array::AsArray;
use arrow::datatypes::Int64Type;
use futures::TryStreamExt;
use hashbrown::HashSet;

use super::buckets::Scratch;
use super::ledger::{Ledger, Round};
use super::records::{Earlier, Fate, NONE, Retired};
use super::renames::Renames;
use super::scan::{Scan, Side, is_surrogate};
use crate::analysis::{Anchor, IdKinds, Tier};
use crate::error::{Error, Result};
use crate::model::{Scenario, SideTable};
use crate::output::streams::{self, Rows, in_parallel};
use crate::output::{ChaseResult, Draft, ResultTable};

/// The two results, and what the definitions say about their ids.
pub struct Comparison<'a> {
    draft: &'a Draft,
    earlier: Option<&'a ChaseResult>,
    scenario: &'a Scenario,
    kinds: &'a IdKinds,
    /// The `SURROGATE` columns that only the earlier result has. Each counts as a further kind.
    pub dropped: Vec<(&'a ResultTable, &'a str)>,
}

/// The generation that follows `earlier`. One that did not keep ids has those of a first.
pub fn generation_after(earlier: Option<&ChaseResult>) -> u64 {
    earlier.map_or(1, |it| it.generation.unwrap_or(1).saturating_add(1))
}

impl<'a> Comparison<'a> {
    pub fn new(
        draft: &'a Draft,
        earlier: Option<&'a ChaseResult>,
        scenario: &'a Scenario,
        kinds: &'a IdKinds,
    ) -> Self {
        let mut this = Self {
            draft,
            earlier,
            scenario,
            kinds,
            dropped: Vec::new(),
        };
        for table in this.earlier_targets() {
            let now = scenario.tables.iter().find(|it| it.name == table.name);
            let stays = |name: &str| {
                let mut columns = now.iter().flat_map(|table| &table.columns);
                columns.any(|it| it.name == name && is_surrogate(it))
            };
            let ids = table.columns.iter().filter(|column| is_surrogate(column));
            let gone = ids.map(|it| it.name.as_str()).filter(|name| !stays(name));
            this.dropped.extend(gone.map(|name| (table, name)));
        }
        this
    }

    pub async fn settle(&self) -> Result<Ledger> {
        let scratch = Scratch::new(self.draft.state(), self.draft.memory_limit(), self.size());
        let ledger = Ledger::new(scratch, generation_after(self.earlier));
        if let Some(earlier) = self.earlier.filter(|it| it.generation.is_some()) {
            read_retired(earlier, &ledger).await?;
        }
        let without_ids = [Tier::default()];
        let tiers = Some(&self.kinds.tiers[..]).filter(|tiers| !tiers.is_empty());
        let tiers = tiers.unwrap_or(&without_ids);
        for (number, tier) in tiers.iter().enumerate() {
            let kinds = || tier.kinds.iter().map(|&kind| kind as u32);
            let dropped = if number == 0 { &self.dropped[..] } else { &[] };
            (self.round(&ledger, &tier.kinds, dropped, &tier.anchors)).await?;
            if !tier.recursive.is_empty() && self.earlier.is_some() {
                // The ids of Skolem terms are settled by their labels, and can anchor the others.
                let named = kinds().filter(|&kind| self.kinds.kinds[kind as usize].skolem);
                ledger.keep_labels(Some(HashSet::from_iter(named))).await?;
                while self.round(&ledger, &[], &[], &tier.recursive).await? {}
            }
            let is_last = number + 1 == tiers.len();
            let within = (!is_last).then(|| HashSet::from_iter(kinds()));
            ledger.keep_labels(within).await?;
        }
        Ok(ledger)
    }

    /// Enters all ids of `kinds` and `dropped`, and offers ids by `anchors`. Returns whether any was.
    async fn round(
        &self,
        ledger: &Ledger,
        kinds: &[usize],
        dropped: &[(&ResultTable, &str)],
        anchors: &[Anchor],
    ) -> Result<bool> {
        let round = Round::new(&ledger.scratch);
        let anchors = if self.earlier.is_some() { anchors } else { &[] };
        let targets = Vec::from_iter(&self.draft.tables()[..self.scenario.tables.len()]);
        let labels = Renames(ledger.renames().await?.0);
        for (table, scan) in self.scans(&targets, kinds, &[], anchors) {
            let columns = Some(&scan.projection);
            let rows = streams::read(self.draft.state(), &*table.provider, columns).await?;
            scan.run(table, rows, (Side::New, &labels), &round).await?;
        }
        drop(labels);
        let merged = Renames(ledger.merged.clone());
        for (table, scan) in self.scans(&self.earlier_targets(), kinds, dropped, anchors) {
            let rows = read_earlier(ledger, table, Some(&scan.projection)).await?;
            let count = scan.run(table, rows, (Side::Earlier, &merged), &round);
            check_count(table, count.await?)?;
        }
        ledger.decide(round).await
    }

    fn scans<'t>(
        &self,
        tables: &[&'t ResultTable],
        kinds: &[usize],
        dropped: &[(&ResultTable, &str)],
        anchors: &[Anchor],
    ) -> Vec<(&'t ResultTable, Scan)> {
        let scan = |&table: &&'t ResultTable| (table.name.as_str(), (table, Scan::default()));
        let mut scans = BTreeMap::from_iter(tables.iter().map(scan));
        let declared = kinds.iter().flat_map(|&kind| {
            (self.kinds.kinds[kind].columns.iter()).map(move |&(table, column)| {
                let table = &self.scenario.tables[table];
                (kind, &table.name[..], &table.columns[column].name[..])
            })
        });
        let dropped = (self.kinds.kinds.len()..).zip(dropped);
        let dropped = dropped.map(|(kind, &(table, column))| (kind, &table.name[..], column));
        for (kind, table, column) in declared.chain(dropped) {
            if let Some((table, scan)) = scans.get_mut(table) {
                scan.add_ids(table, column, kind);
            }
        }
        for anchor in anchors {
            let declared = &self.scenario.tables[anchor.table];
            if let Some((table, scan)) = scans.get_mut(declared.name.as_str()) {
                scan.add_anchor(table, declared, anchor, self.kinds);
            }
        }
        let scans = scans.into_values();
        scans.filter(|(_, scan)| !scan.is_empty()).collect()
    }

    fn earlier_targets(&self) -> Vec<&'a ResultTable> {
        let Some(earlier) = self.earlier else {
            return Vec::new();
        };
        let is_history = |table: &ResultTable| {
            earlier.generation.is_some() && super::HISTORY.iter().any(|it| it.name() == table.name)
        };
        earlier.tables.iter().filter(|it| !is_history(it)).collect()
    }

    /// About how many records the larger of the results gives.
    fn size(&self) -> usize {
        let records = |tables: &[ResultTable]| {
            let ids =
                |table: &ResultTable| table.columns.iter().filter(|c| is_surrogate(c)).count();
            (tables.iter().map(|table| table.rows as usize * ids(table))).sum::<usize>()
        };
        let earlier = self.earlier.map_or(0, |it| records(&it.tables));
        earlier.max(records(self.draft.tables()))
    }
}

async fn read_retired(earlier: &ChaseResult, ledger: &Ledger) -> Result<()> {
    let side = SideTable::RetiredIds;
    let is_list =
        |it: &&ResultTable| it.name == side.name() && it.provider.schema() == side.schema();
    let table = earlier.tables.iter().find(is_list);
    let table = table.ok_or_else(|| unreadable(side.name(), Error::new("it is missing")))?;
    let read = |mut rows: Rows| {
        let (mut earlier, mut retired) = (ledger.earlier.writer(), ledger.retired.writer());
        async move {
            let mut count = 0;
            while let Some(batch) = rows.try_next().await? {
                count += batch.num_rows() as u64;
                let ids = |column: usize| {
                    let cells = batch.column(column).as_fixed_size_binary().iter();
                    cells.map(|id| id?.try_into().ok().map(u128::from_be_bytes))
                };
                let generations = batch.column(2).as_primitive::<Int64Type>().values();
                for ((id, current), &generation) in ids(0).zip(ids(1)).zip(generations) {
                    let (id, current) = (id.unwrap_or(NONE), current.unwrap_or(NONE));
                    let (kind, fate) = (u32::MAX, Fate::Retired);
                    earlier.push(Earlier { id, kind, fate })?;
                    retired.push(Retired {
                        id,
                        current,
                        generation,
                    })?;
                }
            }
            earlier.finish().and(retired.finish()).map(|()| count)
        }
    };
    let rows = read_earlier(ledger, table, None).await?;
    let counts = in_parallel(rows.into_iter().map(read).collect()).await?;
    check_count(table, counts.into_iter().sum())
}

async fn read_earlier(
    ledger: &Ledger,
    table: &ResultTable,
    columns: Option<&Vec<usize>>,
) -> Result<Vec<Rows>> {
    let rows = streams::read(&ledger.scratch.state, &*table.provider, columns).await;
    let blame = |rows: Rows| -> Rows {
        let name = table.name.clone();
        Box::pin(rows.map_err(move |error| unreadable(&name, error)))
    };
    let rows = rows.map_err(|error| unreadable(&table.name, error))?;
    Ok(rows.into_iter().map(blame).collect())
}

fn check_count(table: &ResultTable, read: u64) -> Result<()> {
    if read == table.rows {
        return Ok(());
    }
    let fault = format!("it has {read} rows, and the manifest says {}", table.rows);
    Err(unreadable(&table.name, Error::new(fault)))
}

fn unreadable(table: &str, error: Error) -> Error {
    super::cannot_keep(error.context(&format!("its table {table}")))
}
