//! What the kernel keeps of a block's assignments, besides their nodes.

use super::ids::Node;
use crate::analysis::{Block, Slot, SlotId, Source};
use crate::error::Result;
use crate::index::IndexVec;
use crate::label::{self, Stored};
use crate::rows::{LargeColumn, Slice, pieces};
use crate::shuffle::weight_at;
use crate::threads;

pub struct Assignments<'a> {
    plan: &'a Block,
    rows: usize,
    /// The node of each slot in the first row. Those of the other rows follow it.
    first_nodes: IndexVec<SlotId, Node>,
    /// The block's columns. Those that only give nodes their values are left empty.
    columns: Vec<LargeColumn>,
}

impl<'a> Assignments<'a> {
    pub(super) fn new(
        plan: &'a Block,
        mapping: &str,
        first_nodes: IndexVec<SlotId, Node>,
        slices: &[Slice],
        threads: usize,
    ) -> Result<Self> {
        let of_unknowns = plan.slots.iter().flat_map(|slot| match slot.source {
            Source::Value { .. } => [None, None],
            Source::Unknown { skolem } => [skolem, None],
            Source::Shared { handle, label } => [Some(handle), label],
        });
        let own = [
            plan.priority_column,
            plan.source_row_column,
            plan.weight_column,
        ];
        let kept = (of_unknowns.chain(own).flatten()).chain(plan.witnesses.iter().copied());
        let mut columns = vec![LargeColumn::default(); plan.columns.len()];
        kept.for_each(|column| columns[column] = concatenate(slices, column));
        columns[plan.firing_column] = match &plan.body_row {
            Some(row) => hash_firings(mapping, row, slices, threads)?,
            None => concatenate(slices, plan.firing_column),
        };
        Ok(Self {
            plan,
            rows: count_rows(slices),
            first_nodes,
            columns,
        })
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    #[inline]
    pub fn node(&self, slot: SlotId, row: u32) -> Node {
        Node(self.first_nodes[slot].0 + row)
    }

    /// A column that is a witness, or belongs to an unknown.
    pub fn column(&self, column: usize) -> &LargeColumn {
        &self.columns[column]
    }

    pub fn firings(&self) -> &LargeColumn {
        &self.columns[self.plan.firing_column]
    }

    fn optional(&self, column: Option<usize>, row: usize) -> Option<&[u8]> {
        self.columns[column?].get(row)
    }

    pub fn priority(&self, row: usize) -> &[u8] {
        self.optional(self.plan.priority_column, row)
            .unwrap_or_default()
    }

    pub fn source_row(&self, row: usize) -> &[u8] {
        self.optional(self.plan.source_row_column, row)
            .unwrap_or_default()
    }

    pub fn is_weighted(&self) -> bool {
        (self.plan.weight_column).is_some_and(|column| self.columns[column].has_values())
    }

    /// How many assignments a row stands for.
    pub fn weight(&self, row: usize) -> u32 {
        (self.plan.weight_column).map_or(1, |column| weight_at(&self.columns[column], row))
    }

    /// The label that each row gives to a slot. A shared unknown that came without one has none.
    pub(super) fn labels(&self, slot: &Slot) -> Option<impl Fn(usize) -> u128 + use<'_, 'a>> {
        let given = match slot.source {
            Source::Value { .. } => None,
            Source::Unknown { skolem } => skolem,
            Source::Shared { label, .. } => Some(label?),
        };
        let (given, salt) = (given.map(|column| &self.columns[column]), slot.salt);
        let firings = self.firings();
        let (hashes, nullable) = (firings.values::<16>(), firings.has_nulls());
        Some(
            move |row| match given.and_then(|given| given.get_u128(row)) {
                Some(label) => label,
                None if nullable && !firings.is_valid(row) => salt.label(u128::MAX),
                None => salt.label(u128::from_be_bytes(hashes[row])),
            },
        )
    }

    pub(super) fn memory(&self) -> usize {
        self.columns.iter().map(LargeColumn::memory).sum()
    }
}

pub(super) fn count_rows(slices: &[Slice]) -> usize {
    slices.iter().map(|(_, rows)| rows.len()).sum()
}

/// The bytes of one column of all slices.
pub(super) fn count_bytes(slices: &[Slice], column: usize) -> usize {
    (pieces(slices, column).map(|(column, rows)| column.data_bytes(rows))).sum()
}

fn concatenate(slices: &[Slice], column: usize) -> LargeColumn {
    let width = slices
        .first()
        .map(|(chunk, _)| chunk.columns[column].width());
    let mut out = LargeColumn::new(width.unwrap_or(0));
    out.reserve(count_rows(slices), count_bytes(slices, column));
    pieces(slices, column).for_each(|(column, rows)| out.extend(column, rows));
    out
}

/// The firing of each assignment, from the `columns` that make up its body row.
fn hash_firings(
    mapping: &str,
    columns: &[(usize, Stored)],
    slices: &[Slice],
    threads: usize,
) -> Result<LargeColumn> {
    let (prefix, mut firings) = (
        label::firing_prefix(mapping),
        vec![[0; 16]; count_rows(slices)],
    );
    let mut rest = &mut firings[..];
    let shares = (slices.iter()).filter_map(|it| Some((it, rest.split_off_mut(..it.1.len())?)));
    threads::fold(
        threads,
        shares.collect(),
        |buffer: &mut Vec<u8>, ((chunk, rows), out)| {
            let row = columns
                .iter()
                .map(|&(column, kind)| (&chunk.columns[column], kind));
            label::hash_stored(&prefix, &Vec::from_iter(row), rows.start, out, buffer);
            Ok(())
        },
    )?;
    Ok(LargeColumn::from_values(firings))
}
