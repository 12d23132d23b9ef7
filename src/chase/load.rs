//! Turns assignments into the nodes of their classes.

use std::ops::Range;

use arrow::compute::cast;
use hashbrown::HashMap;

use super::constants::Constants;
use super::facts::{Backlog, Facts};
use super::fds::FdIndexes;
use super::instance::{Assignments, History, Instance, check_count};
use super::values::{Segment, Values};
use super::{Supervisor, threads};
use crate::analysis::{Analysis, Component, Source, occurrences};
use crate::error::Result;
use crate::label::{self, Stored};
use crate::model::{Constant, Term};
use crate::rows::{Column, LargeColumn, Slice, normalize_floats, pieces, width_of};

type RuleConstants<'a> = HashMap<(&'a str, usize, &'a Constant), u32>;

impl<'a> Instance<'a> {
    pub fn load(
        analysis: &'a Analysis,
        number: usize,
        slices: &[Vec<Slice>],
        supervisor: &'a dyn Supervisor,
    ) -> Result<Self> {
        let component = &analysis.components[number];
        let mut blocks = Vec::new();
        let mut relations: Vec<Facts> = component
            .relations
            .iter()
            .map(|r| Facts::new(r.columns.len()))
            .collect();
        let mut fact_counts = vec![0; relations.len()];
        let mut slots_of_class = vec![Vec::new(); component.classes.len()];
        for (index, (block, slices)) in component.blocks.iter().zip(slices).enumerate() {
            let rows = slices.iter().map(|(_, rows)| rows.len()).sum();
            let side = |column: Option<usize>| {
                column.map_or_else(LargeColumn::default, |column| concatenate(slices, column))
            };
            blocks.push(Assignments {
                rows,
                first_nodes: vec![0; block.slots.len()],
                firings: match &block.body_row {
                    Some(columns) => hash_firings(
                        &analysis.scenario.mappings[block.mapping].name,
                        columns,
                        slices,
                        supervisor.threads(),
                    ),
                    None => side(Some(block.firing_column)),
                },
                priorities: side(block.priority_column),
                source_rows: side(block.source_row_column),
            });
            block
                .atoms
                .iter()
                .for_each(|atom| fact_counts[atom.table] += rows);
            for (slot, plan) in block.slots.iter().enumerate().filter(|_| rows > 0) {
                slots_of_class[plan.class].push((index, slot));
            }
        }
        relations
            .iter_mut()
            .zip(fact_counts)
            .for_each(|(facts, count)| facts.reserve(count));
        let mut pools = empty_pools(component);
        let backlogs = component.determinants.len() + relations.len();
        let mut instance = Self {
            analysis,
            number,
            component,
            supervisor,
            blocks,
            classes: Vec::new(),
            relations,
            rule_constants: add_rule_constants(component, &mut pools)?,
            fds: FdIndexes::new(component),
            backlogs: std::iter::repeat_with(Backlog::default)
                .take(backlogs)
                .collect(),
            dirty: Default::default(),
            clashes: Vec::new(),
            history: analysis
                .description
                .trace
                .as_ref()
                .map(|_| History::default()),
            statistics: Default::default(),
            ranked: analysis.resolves()
                && (component.has_rules()
                    || component
                        .blocks
                        .iter()
                        .any(|block| block.priority_column.is_some())),
        };
        let mut plans = Vec::new();
        for (pool, slots) in pools.into_iter().zip(slots_of_class) {
            let (segments, count) = instance.number_nodes(pool.len() as u32, slots)?;
            plans.push((plans.len(), pool, segments, count));
        }
        let classes = threads::map(
            supervisor.threads(),
            plans,
            |(class, pool, segments, count)| {
                supervisor.check(0)?;
                Ok(instance.load_class(class, pool, segments, count, slices))
            },
        );
        instance.classes = classes.into_iter().collect::<Result<_>>()?;
        Ok(instance)
    }

    /// Gives each of a class's slots a run of nodes from `first` on, and counts the nodes.
    fn number_nodes(
        &mut self,
        first: u32,
        mut slots: Vec<(usize, usize)>,
    ) -> Result<(Vec<Segment>, u32)> {
        let blocks = &self.component.blocks;
        slots.sort_by_key(|&(block, slot)| {
            matches!(blocks[block].slots[slot].source, Source::Unknown { .. })
        });
        let (mut segments, mut count) = (Vec::new(), first);
        for (block, slot) in slots {
            segments.push(Segment {
                start: count,
                block,
                slot,
            });
            self.blocks[block].first_nodes[slot] = count;
            count = check_count(count as usize + self.blocks[block].rows)?;
        }
        Ok((segments, count))
    }

    /// `pool` holds the constants of target rules.
    fn load_class(
        &self,
        number: usize,
        pool: LargeColumn,
        segments: Vec<Segment>,
        count: u32,
        slices: &[Vec<Slice>],
    ) -> Values {
        let class = &self.component.classes[number];
        let slot = |segment: &Segment| &self.component.blocks[segment.block].slots[segment.slot];
        let given = segments
            .iter()
            .filter_map(|segment| match slot(segment).source {
                Source::Value { column, .. } => Some((&slices[segment.block][..], column)),
                Source::Unknown { .. } => None,
            });
        let (cells, bytes) = size(
            given
                .clone()
                .flat_map(|(slices, column)| pieces(slices, column)),
        );
        let mut constants = Constants::new(
            class.keyed,
            pool.width(),
            count as usize,
            cells,
            bytes,
            self.supervisor.threads(),
        );
        constants.extend(&pool, 0..pool.len());
        for (slices, column) in given {
            pieces(slices, column).for_each(|(column, rows)| constants.extend(column, rows));
        }
        let mut labels = Vec::new();
        if class.labelled && !self.is_labelled_last(number, &segments) {
            // Constants need labels only if they are NULLs, or may end in a tie.
            let all = constants.known.contains(&0) || (self.analysis.resolves() && class.equated);
            let first = if all { 0 } else { constants.known.len() };
            labels.reserve_exact(count as usize - first);
            labels.resize(if all { pool.len() } else { 0 }, u128::MAX);
            for segment in segments
                .iter()
                .filter(|segment| segment.start as usize >= first)
            {
                let block = &self.blocks[segment.block];
                let own = block.labels(slot(segment).salt);
                if let Source::Unknown {
                    skolem: Some(column),
                } = slot(segment).source
                {
                    let terms = concatenate(&slices[segment.block], column);
                    labels.extend((0..block.rows).map(|row| {
                        terms
                            .get_u128(row)
                            .map_or_else(|| own(row), label::invented)
                    }));
                } else {
                    labels.extend((0..block.rows).map(own));
                }
            }
        }
        let mut values = Values::new(class, constants, count, labels);
        values.may_defer = !class.keyed && !class.labelled && self.history.is_none();
        (values.segments, values.rule_constants) = (segments, pool.len() as u32);
        values
    }

    /// Whether a class's labels can wait until its groups are known, and so take one place per group.
    pub fn is_labelled_last(&self, class: usize, segments: &[Segment]) -> bool {
        let (component, class) = (self.component, &self.component.classes[class]);
        let is_invented = |segment: &Segment| {
            let slot = &component.blocks[segment.block].slots[segment.slot];
            matches!(slot.source, Source::Unknown { skolem: None })
        };
        class.labelled
            && class.equated
            && !component.has_rules()
            && segments.iter().all(is_invented)
    }
}

/// The firing of each assignment, from the `columns` that make up its body row.
fn hash_firings(
    mapping: &str,
    columns: &[(usize, Stored)],
    slices: &[Slice],
    threads: usize,
) -> LargeColumn {
    let count = |slices: &[Slice]| slices.iter().map(|(_, rows)| rows.len()).sum::<usize>();
    let (prefix, mut firings) = (label::firing_prefix(mapping), vec![[0; 16]; count(slices)]);
    let mut rest = &mut firings[..];
    let shares = slices.chunks(slices.len().div_ceil(threads).max(1));
    let shares = shares.filter_map(|slices| Some((slices, rest.split_off_mut(..count(slices))?)));
    threads::map(threads, shares.collect(), |(slices, mut rest)| {
        let (mut buffer, mut row) = (Vec::new(), Vec::new());
        for (chunk, rows) in slices {
            row.clear();
            row.extend(
                columns
                    .iter()
                    .map(|&(column, kind)| (&chunk.columns[column], kind)),
            );
            let out = rest.split_off_mut(..rows.len()).unwrap_or_default();
            label::hash_stored(&prefix, &row, rows.start, out, &mut buffer);
        }
    });
    LargeColumn::from_values(firings)
}

fn concatenate(slices: &[Slice], column: usize) -> LargeColumn {
    let mut out = LargeColumn::new(
        slices
            .first()
            .map_or(0, |(chunk, _)| chunk.columns[column].width()),
    );
    let (rows, bytes) = size(pieces(slices, column));
    out.reserve(rows, bytes);
    pieces(slices, column).for_each(|(column, rows)| out.extend(column, rows));
    out
}

/// The rows and the bytes.
fn size<'a>(pieces: impl Iterator<Item = (&'a Column, Range<usize>)>) -> (usize, usize) {
    pieces.fold((0, 0), |sum, (column, rows)| {
        (sum.0 + rows.len(), sum.1 + column.data_bytes(rows))
    })
}

/// An existential can be in columns of different types, whose constants then share a pool.
fn empty_pools(component: &Component) -> Vec<LargeColumn> {
    let mut widths = vec![None; component.classes.len()];
    let columns = component
        .relations
        .iter()
        .flat_map(|relation| &relation.columns);
    for column in columns.filter(|column| !column.surrogate && !column.storage.is_null()) {
        let (own, shared) = (width_of(&column.storage), &mut widths[column.class]);
        *shared = Some(if shared.is_none_or(|width| width == own) {
            own
        } else {
            0
        });
    }
    widths
        .into_iter()
        .map(|width| LargeColumn::new(width.unwrap_or(0)))
        .collect()
}

fn add_rule_constants<'a>(
    component: &'a Component,
    pools: &mut [LargeColumn],
) -> Result<RuleConstants<'a>> {
    let mut found = Vec::new();
    for tgd in &component.tgds {
        found.extend(
            occurrences(&tgd.body)
                .chain(occurrences(&tgd.head))
                .map(|term| (&tgd.name, term)),
        );
    }
    for egd in &component.egds {
        found.extend(occurrences(&egd.body).map(|term| (&egd.name, term)));
        for (variable, other) in &egd.equalities {
            let first =
                occurrences(&egd.body).find(|(_, term)| **term == Term::Variable(*variable));
            found.extend(first.map(|(cell, _)| (&egd.name, (cell, other))));
        }
    }
    let mut nodes = RuleConstants::new();
    for (rule, ((relation, column), term)) in found {
        let Term::Constant(constant) = term else {
            continue;
        };
        let column = &component.relations[relation].columns[column];
        let pool = &mut pools[column.class];
        let node = *nodes
            .entry((rule.as_str(), column.class, constant))
            .or_insert(pool.len() as u32);
        if node as usize == pool.len() {
            let mut value = LargeColumn::new(width_of(&column.storage));
            value.append(&normalize_floats(cast(
                &constant.array()?,
                &column.storage,
            )?));
            pool.extend(&value, 0..1);
        }
    }
    Ok(nodes)
}
