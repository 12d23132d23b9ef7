//! Lists the constants of every group of cells in which different ones met.

use std::ops::Range;

use arrow::array::RecordBatch;

use super::Report;
use super::conflict_rows::ConflictRows;
use super::failure::{Conflict, ConflictValue};
use super::text::{Place, Wording};
use crate::analysis::{ClassId, RelationId};
use crate::chase::{Dependency, EMPTY, Fact, Node, Step};
use crate::error::Result;
use crate::index::Idx;

/// One constant of a group, under one dependency that could have brought it there.
#[derive(Clone)]
struct Entry {
    node: Node,
    dependency: Dependency,
    place: Place,
    key_columns: Vec<usize>,
    holder: Holder,
    /// Where the key and the value are in the group's text.
    key: Range<usize>,
    value: Range<usize>,
}

/// The fact whose key describes an entry.
#[derive(Clone, Copy, PartialEq)]
enum Holder {
    /// The one that this constant was given in, as it was then.
    Of(Node),
    Fact(Fact),
}

/// Counts the conflicts. Gives their rows to `keep` if they were resolved, or else adds them to the
/// failure.
pub fn add_unit(
    unit: Wording,
    report: &mut Report,
    keep: &mut dyn FnMut(RecordBatch) -> Result<()>,
) -> Result<()> {
    if unit.clashes().is_empty() {
        return Ok(());
    }
    let group_of = |step: &Step| {
        let class = unit.stage.class_at(step.relation, step.column);
        (class, unit.values(class).find(step.nodes[0]))
    };
    let mut clashes = Vec::from_iter(unit.clashes().iter().map(|step| (group_of(step), step)));
    clashes.sort_unstable_by_key(|&(group, step)| {
        (group, step.dependency, step.relation, step.column)
    });
    let mut members: Vec<((ClassId, Node), Node)> = Vec::new();
    for class in clashes
        .chunk_by(|a, b| a.0.0 == b.0.0)
        .map(|clashes| clashes[0].0.0)
    {
        let disputed = unit.values(class).disputed().into_iter();
        members.extend(disputed.map(|(root, node)| ((class, root), node)));
    }
    let mut rows = ConflictRows::new(keep);
    let mut group = Group {
        unit,
        text: String::new(),
        entries: Vec::new(),
    };
    for (steps, nodes) in clashes
        .chunk_by(|a, b| a.0 == b.0)
        .zip(members.chunk_by(|a, b| a.0 == b.0))
    {
        let ((class, root), first) = steps[0];
        group.list(
            &Vec::from_iter(steps.iter().map(|it| it.1)),
            nodes.iter().map(|it| it.1),
        )?;
        group.choose();
        let (values, constants) = (unit.values(class), unit.values(class).constants());
        let is_tied = !constants.is_constant(root);
        let keeps = unit.stage.classes[class].policy.keeps();
        if !keeps || (is_tied && values.is_of_rule(root)) {
            let [dependency, _, column, key, ..] = group.texts(&group.entries[0]);
            report
                .failure
                .add((dependency, key, column), !keeps, || group.describe())?;
            for entry in &group.entries {
                report.unresolved.push(group.texts(entry));
            }
            continue;
        }
        let table = unit.stage.relations[first.relation].table;
        report.tables.entry(table).or_default().conflicts += 1;
        for entry in &group.entries {
            rows.push(
                group.texts(entry),
                !is_tied && constants.bytes(root) == constants.bytes(entry.node),
            )?;
        }
    }
    rows.flush()
}

/// The entries of one group.
struct Group<'a> {
    unit: Wording<'a>,
    text: String,
    entries: Vec<Entry>,
}

impl<'a> Group<'a> {
    /// Describes each constant by its own cell, under every dependency that clashed and applies to
    /// that cell. One that only got there through a tgd or a shared unknown is listed beside the
    /// first of those or, if there is none, where it was given (when resolving) or where it clashed.
    fn list(&mut self, steps: &[&Step], nodes: impl Iterator<Item = Node>) -> Result<()> {
        let (unit, first) = (self.unit, steps[0]);
        let place = (first.relation, first.column);
        self.text.clear();
        self.entries.clear();
        let mut dependencies = Vec::from_iter(steps.iter().map(|it| it.dependency));
        dependencies.dedup();
        let mut strays = Vec::new();
        for node in nodes {
            let (start, before) = (self.text.len(), self.entries.len());
            unit.write_constant(&mut self.text, place, node, false)?;
            let (value, given_in) = (start..self.text.len(), unit.given_in(place, node));
            for &dependency in &dependencies {
                if let Some((cell, key)) =
                    given_in.and_then(|it| Some((it, unit.key_columns(dependency, it)?)))
                {
                    let entry = self.entry(dependency, cell, key, Holder::Of(node))?;
                    self.entries.push(Entry {
                        node,
                        value: value.clone(),
                        ..entry
                    });
                }
            }
            strays.extend((self.entries.len() == before).then_some((node, value)));
        }
        // Which facts met first depends on their order, which `_conflicts` must not.
        let class = &unit.stage.classes[unit.stage.class_at(place.0, place.1)];
        if self.entries.is_empty() && class.policy.keeps() {
            for (node, value) in std::mem::take(&mut strays) {
                let Some(cell) = unit.given_in(place, node) else {
                    strays.push((node, value));
                    continue;
                };
                let entry = self.entry(
                    first.dependency,
                    cell,
                    own_key(unit, cell.0),
                    Holder::Of(node),
                )?;
                self.entries.push(Entry {
                    node,
                    value,
                    ..entry
                });
            }
        }
        let mut sites = Vec::new();
        for step in steps.iter().take(if self.entries.is_empty() {
            usize::MAX
        } else {
            0
        }) {
            let place = (step.relation, step.column);
            let key = unit
                .key_columns(step.dependency, place)
                .unwrap_or_else(|| own_key(unit, step.relation));
            sites.push(self.entry(step.dependency, place, key, Holder::Fact(step.fact))?);
        }
        let hosts = self
            .entries
            .iter()
            .chain(&sites)
            .filter(|_| !strays.is_empty());
        if let Some(host) = hosts.min_by_key(|host| self.site(host)).cloned() {
            let guests = strays.into_iter().map(|(node, value)| Entry {
                node,
                value,
                ..host.clone()
            });
            self.entries.extend(guests);
        }
        Ok(())
    }

    /// An entry that has no constant yet.
    fn entry(
        &mut self,
        dependency: Dependency,
        place: Place,
        key_columns: Vec<usize>,
        holder: Holder,
    ) -> Result<Entry> {
        let (unit, start) = (self.unit, self.text.len());
        let node = |column| key_node(unit, place, holder, column);
        unit.write_key(&mut self.text, place.0, &key_columns, node, false)?;
        Ok(Entry {
            node: EMPTY,
            dependency,
            place,
            key_columns,
            holder,
            key: start..self.text.len(),
            value: 0..0,
        })
    }

    fn site(&self, entry: &Entry) -> (Dependency, Place, &str) {
        (entry.dependency, entry.place, &self.text[entry.key.clone()])
    }

    /// Keeps one entry per constant, if possible under a key that it shares with another value, and
    /// then one per distinct row.
    fn choose(&mut self) {
        let mut entries = std::mem::take(&mut self.entries);
        let row = |entry: &Entry| {
            (
                self.site(entry),
                &self.text[entry.value.clone()],
                self.giver(entry),
            )
        };
        if entries.windows(2).any(|pair| pair[0].node == pair[1].node) {
            entries.sort_unstable_by(|a, b| row(a).cmp(&row(b)));
            let mut disputed = Vec::with_capacity(entries.len());
            for same in entries.chunk_by(|a, b| self.site(a) == self.site(b)) {
                disputed.extend(
                    same.iter()
                        .map(|_| row(&same[0]).1 != row(&same[same.len() - 1]).1),
                );
            }
            let mut ranked: Vec<(bool, Entry)> =
                disputed.into_iter().zip(entries.drain(..)).collect();
            ranked.sort_by_key(|(disputed, entry)| (entry.node, !disputed));
            ranked.dedup_by_key(|(_, entry)| entry.node);
            entries.extend(ranked.into_iter().map(|(_, entry)| entry));
        }
        entries.sort_unstable_by(|a, b| row(a).cmp(&row(b)));
        entries.dedup_by(|a, b| row(a) == row(b));
        self.entries = entries;
    }

    /// The mapping, or the target rule, that gave a constant.
    fn giver(&self, entry: &Entry) -> &'a str {
        let (stage, (relation, column)) = (self.unit.0.stage, entry.place);
        match self
            .unit
            .values_at(relation, column)
            .origins()
            .of(entry.node)
        {
            Some((segment, _)) => &self.unit.mapping(segment.block).name,
            None => {
                let mut constants = stage.rules.constants_of(stage.class_at(relation, column));
                constants.nth(entry.node.index()).map_or("", |it| &it.rule)
            }
        }
    }

    /// The text columns of an entry's row in `_conflicts`.
    fn texts(&self, entry: &Entry) -> [&str; 6] {
        [
            self.unit
                .dependency_name(entry.dependency)
                .unwrap_or_default(),
            &self.unit.table(entry.place.0).name,
            &self.unit.column(entry.place).name,
            &self.text[entry.key.clone()],
            &self.text[entry.value.clone()],
            self.giver(entry),
        ]
    }

    fn describe(&self) -> Result<Conflict> {
        const SHOWN: usize = 4;
        let (unit, first) = (self.unit, &self.entries[0]);
        let condition = |entry: &Entry| {
            let node = |column| key_node(unit, entry.place, entry.holder, column);
            unit.key_condition(entry.place.0, &entry.key_columns, node)
        };
        let mut seen = hashbrown::HashSet::new();
        let (mut shown, repeats): (Vec<&Entry>, Vec<&Entry>) =
            (self.entries.iter()).partition(|entry| seen.insert(&self.text[entry.value.clone()]));
        shown.extend(repeats);
        let (key, mut values) = (condition(first)?, Vec::new());
        for entry in shown.into_iter().take(SHOWN) {
            let mut value = String::new();
            unit.write_cell(&mut value, entry.place, entry.node, true)?;
            values.push(ConflictValue {
                value,
                own_key: Some(condition(entry)?).filter(|own| *own != key),
                giver: self.giver(entry).to_owned(),
                query: source_query(unit, entry)?,
            });
        }
        let [dependency, table, column, key_value, ..] = self.texts(first).map(str::to_owned);
        Ok(Conflict {
            order: (dependency, key_value, column),
            table,
            key,
            more_values: seen.len().saturating_sub(SHOWN),
            values,
        })
    }
}

/// The columns of a relation's first FD, or else all of them.
fn own_key(unit: Wording, relation: RelationId) -> Vec<usize> {
    let (mut fds, table) = (
        unit.analysis.scenario.fds.iter(),
        unit.stage.relations[relation].table,
    );
    let all = || (0..unit.table(relation).columns.len()).collect();
    fds.find(|fd| fd.table == table)
        .map_or_else(all, |fd| fd.lhs.clone())
}

fn key_node(unit: Wording, (relation, own): Place, holder: Holder, column: usize) -> Node {
    match holder {
        Holder::Of(node) => {
            (unit.values_at(relation, own).origins().of(node)).map_or(EMPTY, |(segment, row)| {
                let (atom, _) = unit.stage.blocks[segment.block].slots[segment.slot].cell;
                unit.initial_node(segment.block, atom, column, row as u32)
            })
        }
        Holder::Fact(fact) => {
            let facts = unit.facts(relation);
            unit.values_at(relation, column)
                .find(facts.cell(facts.survivor(fact), column))
        }
    }
}

/// A query for the source rows that gave this value under this key.
fn source_query(unit: Wording, entry: &Entry) -> Result<Option<String>> {
    let Some((segment, row)) = unit
        .values_at(entry.place.0, entry.place.1)
        .origins()
        .of(entry.node)
    else {
        return Ok(None);
    };
    let block = &unit.stage.blocks[segment.block];
    let slot = &block.slots[segment.slot];
    let own_key = || {
        entry
            .key_columns
            .iter()
            .map(|&it| block.value_column(slot.cell.0, it))
            .collect()
    };
    let own_key: Option<Vec<usize>> = (entry.holder == Holder::Of(entry.node))
        .then(own_key)
        .flatten();
    // Where the key was invented, the rows are found by what linked their firings.
    let key = own_key.unwrap_or_else(|| {
        block
            .linking_values()
            .chain(block.witnesses.clone())
            .collect()
    });
    let mut conditions = Vec::new();
    for column in key.into_iter().chain(slot.source.value_column()) {
        let source = unit.source_value(segment.block, column, row as u32)?;
        let comparison = source.map(|sides| sides.join(" = "));
        conditions.extend(comparison.filter(|new| !conditions.contains(new)));
    }
    let body = &unit.mapping(segment.block).body_sql;
    Ok(Some(format!(
        "SELECT * FROM {body} WHERE {};",
        conditions.join(" AND ")
    )))
}
