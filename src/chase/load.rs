//! Turns assignments into the nodes of their classes.

use std::ops::Range;

use arrow::compute::cast;
use hashbrown::HashMap;

use super::Supervisor;
use super::constants::Constants;
use super::facts::{Backlog, Facts};
use super::fds::FdIndexes;
use super::instance::{Assignments, History, Instance, check_count};
use super::values::{Segment, Values};
use crate::analysis::{Analysis, Component, Source, occurrences};
use crate::error::Result;
use crate::label;
use crate::model::{Term, parse_constant};
use crate::rows::{Column, LargeColumn, Slice, normalize_floats, width_of};

type RuleConstants<'a> = HashMap<(&'a str, usize, &'a str), u32>;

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
                firings: side(Some(block.firing_column)),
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
            rule_constants: add_rule_constants(analysis, component, &mut pools)?,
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
        };
        for (pool, slots) in pools.into_iter().zip(slots_of_class) {
            supervisor.check(0)?;
            let values = instance.load_class(pool, slots, slices)?;
            instance.classes.push(values);
        }
        Ok(instance)
    }

    /// Loads the next class from its slots.
    fn load_class(
        &mut self,
        pool: LargeColumn,
        mut slots: Vec<(usize, usize)>,
        slices: &[Vec<Slice>],
    ) -> Result<Values> {
        let component = self.component;
        let class = &component.classes[self.classes.len()];
        let plan = |&(block, slot): &(usize, usize)| &component.blocks[block].slots[slot];
        slots.sort_by_key(|slot| matches!(plan(slot).source, Source::Unknown { .. }));
        let rule_constants = pool.len() as u32;
        let (mut segments, mut count) = (Vec::new(), rule_constants);
        for &(block, slot) in &slots {
            segments.push(Segment {
                start: count,
                block,
                slot,
            });
            self.blocks[block].first_nodes[slot] = count;
            count = check_count(count as usize + self.blocks[block].rows)?;
        }
        let given = slots.iter().filter_map(|slot| match plan(slot).source {
            Source::Value { column, .. } => Some(pieces(&slices[slot.0], column)),
            Source::Unknown { .. } => None,
        });
        let (cells, bytes) = size(given.clone().flatten());
        let mut constants = Constants::new(class.keyed, pool.width(), count as usize, cells, bytes);
        constants.extend(&pool, 0..pool.len());
        given
            .flatten()
            .for_each(|(column, rows)| constants.extend(column, rows));
        let mut labels = Vec::new();
        if class.labelled {
            // Constants need labels only if they are NULLs, or may end in a tie.
            let all = constants.known.contains(&0) || (self.analysis.resolves() && class.equated);
            let first = if all { 0 } else { constants.known.len() };
            labels.reserve_exact(count as usize - first);
            labels.resize(if all { rule_constants as usize } else { 0 }, u128::MAX);
            for (slot, _) in slots
                .iter()
                .zip(&segments)
                .filter(|(_, segment)| segment.start as usize >= first)
            {
                let (plan, Assignments { rows, firings, .. }) = (plan(slot), &self.blocks[slot.0]);
                let own = |row| plan.salt.label(firings.get_u128(row).unwrap_or(u128::MAX));
                if let Source::Unknown {
                    skolem: Some(column),
                } = plan.source
                {
                    let terms = concatenate(&slices[slot.0], column);
                    labels.extend((0..*rows).map(|row| {
                        terms
                            .get_u128(row)
                            .map_or_else(|| own(row), label::invented)
                    }));
                } else {
                    labels.extend((0..*rows).map(own));
                }
            }
        }
        let mut values = Values::new(class, constants, count, labels);
        (values.segments, values.rule_constants) = (segments, rule_constants);
        Ok(values)
    }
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

fn pieces<'a>(
    slices: &'a [Slice],
    column: usize,
) -> impl Iterator<Item = (&'a Column, Range<usize>)> + Clone {
    slices
        .iter()
        .map(move |(chunk, rows)| (&chunk.columns[column], rows.clone()))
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
    analysis: &Analysis,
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
        let Term::Constant(text) = term else { continue };
        let relation = &component.relations[relation];
        let declared = analysis.scenario.tables[relation.table].columns[column]
            .ty
            .data_type();
        let column = &relation.columns[column];
        let pool = &mut pools[column.class];
        let node = *nodes
            .entry((rule.as_str(), column.class, text.as_str()))
            .or_insert(pool.len() as u32);
        if node as usize == pool.len() {
            let mut value = LargeColumn::new(width_of(&column.storage));
            value.append(&normalize_floats(cast(
                &parse_constant(text, declared)?,
                &column.storage,
            )?));
            pool.extend(&value, 0..1);
        }
    }
    Ok(nodes)
}
