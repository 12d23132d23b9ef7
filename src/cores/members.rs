//! The rows that a search for redundant blocks has to consider, numbered across their tables, and
//! their cells as that search compares them.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::catalog::TableProvider;

use super::layout::{Column, Layout, sums};
use crate::error::{Error, Result};
use crate::label;
use crate::output::Draft;

/// The digest of a value. It is odd for an unknown that may move, and zero for a blank.
pub type Cell = u128;

pub const BLANK: Cell = 0;

pub fn is_movable(cell: Cell) -> bool {
    cell & 1 == 1
}

/// The rows of one table, or the cells of one column that pins unknowns.
pub struct Members {
    pub layout: Arc<Layout>,
    /// An unknown in this column stays what it is in all other columns too.
    pub pinning: Option<usize>,
    /// Gives its rows in the same order each time.
    pub provider: Arc<dyn TableProvider>,
    pub numbers: Range<u32>,
}

/// The cells of a batch, by column.
#[derive(Default)]
pub struct Cells {
    /// All that a row and its image must have equal, as one. Absent if there is no such column.
    pub fixed: Option<Vec<Cell>>,
    /// Constants and blanks.
    pub optional: Vec<Vec<Cell>>,
    /// Those of the columns whose unknowns tie rows into blocks.
    pub ties: Vec<Vec<Cell>>,
}

fn ties_rows(column: &Column) -> bool {
    column.is_linked && column.is_movable
}

pub fn has_blocks(layout: &Layout) -> bool {
    layout.columns.iter().any(ties_rows)
}

fn pins(column: &Column) -> bool {
    column.is_linked && !column.is_movable && column.unknowns > 0
}

fn is_fixed(column: &Column) -> bool {
    !column.may_be_blank && !ties_rows(column)
}

impl Members {
    /// The tables that have blocks, and then the pinning columns. Empty if no table has blocks.
    pub async fn of_all(draft: &Draft, layouts: &[Arc<Layout>]) -> Result<Vec<Arc<Self>>> {
        let open = layouts.iter().filter(|it| has_blocks(it));
        let mut wanted = Vec::from_iter(open.map(|layout| (layout, None)));
        if wanted.is_empty() {
            return Ok(Vec::new());
        }
        for layout in layouts {
            let pinning = (0..layout.columns.len()).filter(|&it| pins(&layout.columns[it]));
            wanted.extend(pinning.map(|column| (layout, Some(column))));
        }
        let (mut all, mut count) = (Vec::<Arc<Self>>::new(), 0);
        for (layout, pinning) in wanted {
            let (first, rows) = (count as u32, draft.tables()[layout.table].rows);
            count += rows;
            if count >= u32::MAX.into() {
                return Err(Error::new(
                    "the core cannot be found among more than 4 billion rows that share unknowns",
                ));
            }
            let provider = match all.iter().find(|it| it.layout.table == layout.table) {
                Some(earlier) => Arc::clone(&earlier.provider),
                None => draft.held(layout.table).await?,
            };
            all.push(Arc::new(Self {
                layout: Arc::clone(layout),
                pinning,
                provider,
                numbers: first..count as u32,
            }));
        }
        Ok(all)
    }

    /// Whether they are rows that, for all their fixed cells say, could each be any other's image.
    pub fn are_all_alike(&self) -> bool {
        self.pinning.is_none() && !self.layout.columns.iter().any(is_fixed)
    }

    /// Of rows that could each take the other's place, that with the lowest rank stays. It comes from
    /// the row's shared labels alone, so no other row has a say in it, and rows with one label agree.
    pub fn ranks(&self, batch: &RecordBatch, rows: &[u32]) -> Vec<u64> {
        let mut ranks = vec![0_u64; rows.len()];
        for column in self.layout.columns.iter().filter(|it| it.is_linked) {
            let labels = column.labels(batch);
            for (rank, &row) in ranks.iter_mut().zip(rows) {
                *rank = rank.wrapping_add(labels.get(row as usize).unwrap_or(0) as u64);
            }
        }
        ranks
    }

    /// How many of the columns of its [`Cells`] are ties.
    pub fn ties(&self) -> usize {
        self.layout
            .columns
            .iter()
            .filter(|it| ties_rows(it))
            .count()
    }

    pub fn cells(&self, batch: &RecordBatch) -> Result<Cells> {
        let (columns, rows) = (&self.layout.columns, batch.num_rows());
        let mut cells = Cells::default();
        let unknowns = |column: &Column| {
            let labels = column.labels(batch);
            Vec::from_iter((0..rows).map(|row| labels.get(row).map_or(BLANK, |it| it | 1)))
        };
        if let Some(number) = self.pinning {
            cells.ties.push(unknowns(&columns[number]));
            return Ok(cells);
        }
        if !self.are_all_alike() {
            let fixed = sums(columns.iter().filter(|it| is_fixed(it)), batch);
            cells.fixed = Some(fixed.into_iter().map(|it| it & !1).collect());
        }
        for (number, column) in columns.iter().enumerate().filter(|it| !is_fixed(it.1)) {
            if !ties_rows(column) {
                let (blank, digests) = (column.blank(), column.digests(batch).into_iter());
                let cell = |digest| if digest == blank { BLANK } else { digest & !1 };
                cells.optional.push(digests.map(cell).collect());
                continue;
            }
            let mut ties = unknowns(column);
            if !column.is_surrogate {
                // A value in several columns must be one value in all, whatever their widths.
                let (array, known) = (
                    &batch.columns()[number..=number],
                    !&column.unknowns_in(batch),
                );
                let constants = label::hash_rows(&[], array, rows, Some(&known))?;
                (known.set_indices()).for_each(|row| ties[row] = constants[row] & !1);
            }
            cells.ties.push(ties);
        }
        Ok(cells)
    }
}
