//! Removes each row that another row equals in all but its blanks.
//!
//! The rows with a blank, and one in each key, are the *candidates*, and go in a map by their hash.
//! Every row then looks up the hashes that it would have with more of its cells blank. It tries those
//! column by column, and gives up as soon as a filter says that no candidate begins that way.
//!
//! Only the map is in memory. If it is too large, each of several passes takes a share of the hashes.

use std::cell::OnceCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use arrow::array::{BooleanArray, BooleanBufferBuilder, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::filter_record_batch;
use futures::{StreamExt, TryStreamExt, future};

use super::layout::{Layout, add, sums};
use super::rank_map::RankMap;
use super::{reservation, retain};
use crate::error::Result;
use crate::output::{Draft, streams};
use crate::report::Report;
use crate::rows::{extend_where, warm};

/// The paths whose lookups are under way together.
const CHUNK: usize = 2048;
/// The rank of a hash of which no further row is kept.
const GONE: u64 = 0;

pub async fn remove(
    draft: &mut Draft,
    layout: &Arc<Layout>,
    report: &mut Report,
    is_last: bool,
) -> Result<()> {
    let mut open =
        Vec::from_iter((0..layout.columns.len()).filter(|&it| layout.columns[it].may_be_blank));
    open.sort_by_key(|&column| layout.columns[column].unknowns);
    let count = layout.rows_with_blanks() as usize;
    let bytes = count * (RankMap::ENTRY_BYTES + 2 * open.len());
    let passes = bytes.div_ceil(draft.memory_limit() * 2 / 5).max(1);
    for pass in 0..passes {
        let words = (count / passes * open.len())
            .div_ceil(8)
            .next_power_of_two();
        let candidates = Arc::new(Candidates {
            layout: Arc::clone(layout),
            open: open.clone(),
            share: (pass as u32, passes as u32),
            ranks: RankMap::with_capacity(count / passes),
            beginnings: (0..words).map(|_| AtomicU64::new(0)).collect(),
            has_found: AtomicBool::new(false),
        });
        let memory = reservation(draft);
        memory.resize(count / passes * RankMap::ENTRY_BYTES + 8 * words);
        for_each_batch(draft, &candidates, Candidates::insert).await?;
        for_each_batch(draft, &candidates, Candidates::subsume).await?;
        if candidates.has_found.load(Relaxed) {
            let mark = |rows: streams::Rows| {
                let candidates = Arc::clone(&candidates);
                rows.map(move |batch| candidates.mark(batch?)).boxed()
            };
            let marked = Vec::from_iter(read(draft, layout).await?.into_iter().map(mark));
            retain(draft, layout, report, marked, is_last && pass + 1 == passes).await?;
        }
    }
    Ok(())
}

async fn read(draft: &Draft, layout: &Layout) -> Result<Vec<streams::Rows>> {
    let provider = &draft.tables()[layout.table].provider;
    streams::read(draft.state(), &**provider, None).await
}

/// Shows `visit` every batch of the table, on all threads.
async fn for_each_batch(
    draft: &Draft,
    candidates: &Arc<Candidates>,
    visit: fn(&Candidates, &RecordBatch) -> Result<()>,
) -> Result<()> {
    let all = read(draft, &candidates.layout).await?;
    let work = all.into_iter().map(|rows| {
        let candidates = Arc::clone(candidates);
        rows.try_for_each(move |batch| future::ready(visit(&candidates, &batch)))
    });
    streams::in_parallel(work.collect()).await.map(drop)
}

struct Candidates {
    layout: Arc<Layout>,
    /// The columns that can have blanks, in the order in which they are tried.
    open: Vec<usize>,
    /// This pass, and their number.
    share: (u32, u32),
    /// Rows with one hash differ only in the labels of their blanks. That with the lowest rank stays.
    ranks: RankMap,
    /// A bit for the hash of each candidate's cells before each of the `open` columns.
    beginnings: Vec<AtomicU64>,
    has_found: AtomicBool,
}

impl Candidates {
    fn is_in_share(&self, hash: u128) -> bool {
        self.share.1 == 1 || (hash >> 80) as u32 % self.share.1 == self.share.0
    }

    fn bit(&self, hash: u128) -> (&AtomicU64, u64) {
        let word = (hash as usize >> 6) & (self.beginnings.len() - 1);
        (&self.beginnings[word], 1 << (hash as u32 % 64))
    }

    /// For each row, the hash of its cells in the columns without blanks.
    fn closed(&self, batch: &RecordBatch) -> Vec<u128> {
        sums(
            self.layout.columns.iter().filter(|it| !it.may_be_blank),
            batch,
        )
    }

    /// The rows of a batch that are candidates in some pass, and which those are.
    fn among(&self, batch: &RecordBatch) -> Result<(RecordBatch, BooleanBuffer)> {
        let rows = BooleanArray::new(self.layout.with_blanks(batch), None);
        Ok((filter_record_batch(batch, &rows)?, rows.into_parts().0))
    }

    /// Of `hashes`, one for each row of a batch of candidates, keeps those of this pass. Returns
    /// their rows and ranks.
    fn ranks_in_share(
        &self,
        batch: &RecordBatch,
        hashes: &mut Vec<u128>,
    ) -> (Vec<usize>, Vec<u64>) {
        let rows = Vec::from_iter((0..hashes.len()).filter(|&row| self.is_in_share(hashes[row])));
        hashes.retain(|&hash| self.is_in_share(hash));
        // A rank is the first column that has a label for a blank, and then that label. SURROGATE
        // columns come first: they have labels whatever `labels` says, so the same ids stay.
        let (columns, mut ranks) = (&self.layout.columns, vec![u64::MAX; rows.len()]);
        for &number in &self.open {
            let column = &columns[number];
            let place = 1 + number + columns.len() * usize::from(!column.is_surrogate);
            let (labels, blanks) = (column.labels(batch), column.blanks(batch));
            for (rank, &row) in ranks.iter_mut().zip(&rows) {
                if let Some(label) = labels.get(row).filter(|_| blanks.value(row)) {
                    *rank = (*rank).min((place as u64) << 48 | (label >> 80) as u64);
                }
            }
        }
        (rows, ranks)
    }

    fn insert(&self, batch: &RecordBatch) -> Result<()> {
        let (batch, _) = self.among(batch)?;
        let (mut hashes, mut beginnings) = (self.closed(&batch), Vec::new());
        for &column in &self.open {
            beginnings.push(hashes.clone());
            add(&mut hashes, &self.layout.columns[column].digests(&batch));
        }
        let (rows, ranks) = self.ranks_in_share(&batch, &mut hashes);
        for hashes in beginnings {
            let bits = rows.iter().map(|&row| self.bit(hashes[row]));
            warm(bits.clone().map(|(word, _)| word.load(Relaxed) as u32));
            bits.for_each(|(word, bit)| _ = word.fetch_or(bit, Relaxed));
        }
        (self.has_found).fetch_or(self.ranks.insert(&hashes, &ranks), Relaxed);
        Ok(())
    }

    fn subsume(&self, batch: &RecordBatch) -> Result<()> {
        let columns = Vec::from_iter(self.open.iter().map(|&it| &self.layout.columns[it]));
        let blanks = Vec::from_iter(columns.iter().map(|it| it.blanks(batch)));
        let digests = Vec::from_iter(columns.iter().map(|_| OnceCell::new()));
        let start = |(hash, row)| Path {
            row,
            hash,
            is_other: false,
        };
        // The paths that are about to take each column. The longest go on first, since one row can
        // have exponentially many.
        let mut waiting = vec![Vec::new(); columns.len() + 1];
        waiting[0].extend(self.closed(batch).into_iter().zip(0..).map(start));
        let (mut living, mut has_found) = (Vec::new(), false);
        while let Some(at) = waiting.iter().rposition(|it| !it.is_empty()) {
            let Ok([paths, longer]) = waiting.get_disjoint_mut([at, at + 1]) else {
                let others = waiting[at].drain(..).map(|it| it.hash);
                let others = Vec::from_iter(others.filter(|&it| self.is_in_share(it)));
                (self.ranks).find(&others, |_, least| (*least, has_found) = (GONE, true));
                continue;
            };
            let is_alive = |path: Path| {
                let (word, bit) = self.bit(path.hash);
                (path, word.load(Relaxed) & bit != 0)
            };
            let paths = paths.drain(paths.len().saturating_sub(CHUNK)..);
            extend_where(&mut living, paths.map(is_alive));
            let (blank, is_last) = (columns[at].blank(), at + 1 == columns.len());
            let is_blank = |path: &Path| blanks[at].value(path.row as usize);
            let blanked = living.iter().map(|path| {
                let is_other = path.is_other || !is_blank(path);
                (path.with(blank, is_other), is_other || !is_last)
            });
            extend_where(longer, blanked);
            // The way to the row itself ends here, so the last column is seldom hashed.
            living.retain(|path| (path.is_other || !is_last) && !is_blank(path));
            longer.extend(living.drain(..).map(|path| {
                let digests = digests[at].get_or_init(|| columns[at].digests(batch));
                path.with(digests[path.row as usize], path.is_other)
            }));
        }
        self.has_found.fetch_or(has_found, Relaxed);
        Ok(())
    }

    /// Tells which rows stay.
    fn mark(&self, batch: RecordBatch) -> Result<(RecordBatch, BooleanBuffer)> {
        let (own, places) = self.among(&batch)?;
        let places = Vec::from_iter(places.set_indices());
        let mut hashes = sums(self.layout.columns.iter(), &own);
        let (rows, ranks) = self.ranks_in_share(&own, &mut hashes);
        let mut kept = BooleanBufferBuilder::new(batch.num_rows());
        kept.append_n(batch.num_rows(), true);
        self.ranks
            .find(&hashes, |at, least| match ranks[at] == *least {
                true => *least = GONE,
                false => kept.set_bit(places[rows[at]], false),
            });
        Ok((batch, kept.finish()))
    }
}

/// The first cells of a row, of which some may have been made blank.
#[derive(Clone, Copy, Default)]
struct Path {
    row: u32,
    hash: u128,
    /// It differs from the row.
    is_other: bool,
}

impl Path {
    fn with(self, digest: u128, is_other: bool) -> Self {
        Self {
            row: self.row,
            hash: self.hash.wrapping_add(digest),
            is_other,
        }
    }
}
