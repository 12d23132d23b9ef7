//! Lists the constants of every group of cells in which different ones met.

use std::ops::Range;
use std::sync::{Arc, LazyLock};

use arrow::array::{ArrayRef, BooleanBuilder, RecordBatch, StringBuilder};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};

use super::Report;
use super::failure::{Conflict, ConflictValue};
use crate::analysis::Source;
use crate::chase::facts::EMPTY;
use crate::chase::instance::{Dependency, Instance, Step};
use crate::error::Result;
use crate::model::{Column, ColumnType};

pub static CONFLICTS_SCHEMA: LazyLock<SchemaRef> = LazyLock::new(|| {
    let field = |column: Column| Field::new(column.name, column.ty.data_type().clone(), true);
    Arc::new(Schema::new(
        conflict_columns()
            .into_iter()
            .map(field)
            .collect::<Vec<_>>(),
    ))
});

pub fn conflict_columns() -> Vec<Column> {
    let texts = [
        "dependency",
        "table_name",
        "column_name",
        "key",
        "value",
        "mapping",
    ];
    let types = texts
        .map(|name| (name, DataType::Utf8))
        .into_iter()
        .chain([("kept", DataType::Boolean)]);
    types
        .map(|(name, data_type)| Column {
            name: name.to_owned(),
            ty: ColumnType::Scalar(data_type),
            precision_omitted: false,
        })
        .collect()
}

/// One constant of a group, under one dependency that could have brought it there.
#[derive(Clone)]
struct Entry {
    node: u32,
    dependency: Dependency,
    relation: usize,
    column: usize,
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
    Of(u32),
    Fact(u32),
}

/// Counts the conflicts. Returns their rows if they were resolved, or else adds them to the failure.
pub fn add_conflicts(instance: &mut Instance, report: &mut Report) -> Result<Option<RecordBatch>> {
    if instance.clashes.is_empty() {
        return Ok(None);
    }
    let mut clashes: Vec<((usize, u32), Step)> = Vec::new();
    for step in std::mem::take(&mut instance.clashes) {
        let class = instance.component.class_at(step.relation, step.column);
        clashes.push(((class, instance.classes[class].find(step.nodes[0])), step));
    }
    clashes.sort_unstable_by_key(|&(group, step)| {
        (group, step.dependency, step.relation, step.column)
    });
    let mut members = Vec::new();
    for class in clashes
        .chunk_by(|a, b| a.0.0 == b.0.0)
        .map(|clashes| clashes[0].0.0)
    {
        let values = &mut instance.classes[class];
        for node in 0..values.given {
            let root = values.find(node);
            if values.is_conflicted(root) && values.was_constant(node) {
                members.push(((class, root), node));
            }
        }
    }
    members.sort_unstable();
    let mut rows = Rows::default();
    let (mut text, mut entries) = (String::new(), Vec::new());
    for (steps, nodes) in clashes
        .chunk_by(|a, b| a.0 == b.0)
        .zip(members.chunk_by(|a, b| a.0 == b.0))
    {
        let ((class, root), first) = steps[0];
        text.clear();
        entries.clear();
        add_entries(
            instance,
            steps,
            nodes.iter().map(|&(_, node)| node),
            &mut text,
            &mut entries,
        )?;
        choose_entries(instance, &text, &mut entries);
        let values = &instance.classes[class];
        let unresolvable = root < values.rule_constants && !values.is_constant(root);
        if instance.analysis.resolves() && !unresolvable {
            let table = instance.component.relations[first.relation].table;
            report.tables.entry(table).or_default().conflicts += 1;
            for entry in &entries {
                let kept =
                    values.is_constant(root) && values.bytes(root) == values.bytes(entry.node);
                rows.push(instance, entry, &text, kept);
            }
        } else {
            let entry = &entries[0];
            let order = (
                name(instance, entry),
                &text[entry.key.clone()],
                instance.column(entry.relation, entry.column).name.as_str(),
            );
            report
                .failure
                .add(order, || describe(instance, &entries, &text))?;
        }
    }
    rows.finish()
}

/// Describes each constant by its own cell, under every dependency that clashed and applies to that
/// cell. One that only got there through a tgd or a shared unknown is listed beside the first of
/// those or, if there is none, where it was given (when resolving) or where it clashed.
fn add_entries(
    instance: &Instance,
    steps: &[((usize, u32), Step)],
    nodes: impl Iterator<Item = u32>,
    text: &mut String,
    entries: &mut Vec<Entry>,
) -> Result<()> {
    let first = steps[0].1;
    let entry = |text: &mut String,
                 node,
                 dependency,
                 (relation, column),
                 key_columns,
                 holder,
                 value|
     -> Result<Entry> {
        let mut entry = Entry {
            node,
            dependency,
            relation,
            column,
            key_columns,
            holder,
            key: text.len()..0,
            value,
        };
        instance.write_key(
            text,
            relation,
            &entry.key_columns,
            |column| key_node(instance, &entry, column),
            false,
        )?;
        entry.key.end = text.len();
        Ok(entry)
    };
    let mut strays = Vec::new();
    for node in nodes {
        let (start, before) = (text.len(), entries.len());
        instance.write_constant(text, first.relation, first.column, node)?;
        let value = start..text.len();
        if let Some(cell) = instance.given_in(first.relation, first.column, node) {
            for same in steps.chunk_by(|a, b| a.1.dependency == b.1.dependency) {
                let dependency = same[0].1.dependency;
                if let Some(key) = instance.key_columns(dependency, cell.0, cell.1) {
                    entries.push(entry(
                        text,
                        node,
                        dependency,
                        cell,
                        key,
                        Holder::Of(node),
                        value.clone(),
                    )?);
                }
            }
        }
        strays.extend((entries.len() == before).then_some((node, value)));
    }
    // Which facts met first depends on their order, which `_conflicts` must not.
    if entries.is_empty() && instance.analysis.resolves() {
        for (node, value) in std::mem::take(&mut strays) {
            match instance.given_in(first.relation, first.column, node) {
                Some(cell) => entries.push(entry(
                    text,
                    node,
                    first.dependency,
                    cell,
                    own_key(instance, cell.0),
                    Holder::Of(node),
                    value,
                )?),
                None => strays.push((node, value)),
            }
        }
    }
    let mut sites = Vec::new();
    for (_, step) in steps.iter().filter(|_| entries.is_empty()) {
        let key = instance.key_columns(step.dependency, step.relation, step.column);
        let key = key.unwrap_or_else(|| own_key(instance, step.relation));
        sites.push(entry(
            text,
            0,
            step.dependency,
            (step.relation, step.column),
            key,
            Holder::Fact(step.fact),
            0..0,
        )?);
    }
    let hosts = entries.iter().chain(&sites).filter(|_| !strays.is_empty());
    if let Some(host) = hosts.min_by_key(|host| place(host, text)).cloned() {
        entries.extend(strays.into_iter().map(|(node, value)| Entry {
            node,
            value,
            ..host.clone()
        }));
    }
    Ok(())
}

/// The columns of a relation's first FD, or else all of them.
fn own_key(instance: &Instance, relation: usize) -> Vec<usize> {
    let mut fds = instance.component.fds.iter();
    let all = || (0..instance.table(relation).columns.len()).collect();
    fds.find(|fd| fd.table == relation)
        .map_or_else(all, |fd| fd.lhs.clone())
}

fn place<'a>(entry: &Entry, text: &'a str) -> (Dependency, usize, usize, &'a str) {
    (
        entry.dependency,
        entry.relation,
        entry.column,
        &text[entry.key.clone()],
    )
}

fn key_node(instance: &Instance, entry: &Entry, column: usize) -> u32 {
    let class = |column| &instance.classes[instance.component.class_at(entry.relation, column)];
    match entry.holder {
        Holder::Of(node) => class(entry.column)
            .origin(node)
            .map_or(EMPTY, |(segment, row)| {
                let (atom, _) = instance.component.blocks[segment.block].slots[segment.slot].cell;
                instance.initial_node(segment.block, atom, column, row as u32)
            }),
        Holder::Fact(fact) => {
            let facts = &instance.relations[entry.relation];
            class(column).peek_root(facts.cells[column][facts.peek_survivor(fact) as usize])
        }
    }
}

/// Keeps one entry per constant, if possible under a key that it shares with another value, and
/// then one per distinct row.
fn choose_entries(instance: &Instance, text: &str, entries: &mut Vec<Entry>) {
    let place = |entry: &Entry| place(entry, text);
    let row = |entry: &Entry| {
        (
            place(entry),
            &text[entry.value.clone()],
            giver(instance, entry),
        )
    };
    if entries.windows(2).any(|pair| pair[0].node == pair[1].node) {
        entries.sort_unstable_by(|a, b| row(a).cmp(&row(b)));
        let mut disputed = Vec::with_capacity(entries.len());
        for same in entries.chunk_by(|a, b| place(a) == place(b)) {
            disputed.extend(
                same.iter()
                    .map(|_| row(&same[0]).1 != row(&same[same.len() - 1]).1),
            );
        }
        let mut ranked: Vec<(bool, Entry)> = disputed.into_iter().zip(entries.drain(..)).collect();
        ranked.sort_by_key(|(disputed, entry)| (entry.node, !disputed));
        ranked.dedup_by_key(|(_, entry)| entry.node);
        entries.extend(ranked.into_iter().map(|(_, entry)| entry));
    }
    entries.sort_unstable_by(|a, b| row(a).cmp(&row(b)));
    entries.dedup_by(|a, b| row(a) == row(b));
}

fn name<'a>(instance: &Instance<'a>, entry: &Entry) -> &'a str {
    instance
        .dependency_name(entry.dependency)
        .unwrap_or_default()
}

/// The mapping, or the target rule, that gave a constant.
fn giver<'a>(instance: &Instance<'a>, entry: &Entry) -> &'a str {
    let class = instance.component.class_at(entry.relation, entry.column);
    match instance.classes[class].origin(entry.node) {
        Some((segment, _)) => &instance.mapping(segment.block).name,
        None => {
            let mut constants = instance.rule_constants.iter();
            constants
                .find(|(key, node)| key.1 == class && **node == entry.node)
                .map_or("", |(key, _)| key.0)
        }
    }
}

fn describe(instance: &Instance, entries: &[Entry], text: &str) -> Result<Conflict> {
    const SHOWN: usize = 4;
    let condition = |entry: &Entry| {
        instance.key_condition(entry.relation, &entry.key_columns, |column| {
            key_node(instance, entry, column)
        })
    };
    let first = &entries[0];
    let mut seen = hashbrown::HashSet::new();
    let (mut shown, repeats): (Vec<&Entry>, Vec<&Entry>) = entries
        .iter()
        .partition(|entry| seen.insert(&text[entry.value.clone()]));
    shown.extend(repeats);
    shown.truncate(SHOWN);
    let key = condition(first)?;
    let mut values = Vec::new();
    for entry in shown {
        let mut value = String::new();
        instance.write_cell(&mut value, entry.relation, entry.column, entry.node, true)?;
        let own_key = Some(condition(entry)?).filter(|own| *own != key);
        values.push(ConflictValue {
            value,
            own_key,
            giver: giver(instance, entry).to_owned(),
            query: source_query(instance, entry)?,
        });
    }
    Ok(Conflict {
        order: (
            name(instance, first).to_owned(),
            text[first.key.clone()].to_owned(),
            instance.column(first.relation, first.column).name.clone(),
        ),
        table: instance.table(first.relation).name.clone(),
        key,
        more_values: seen.len().saturating_sub(SHOWN),
        values,
    })
}

/// A query for the source rows that gave this value under this key.
fn source_query(instance: &Instance, entry: &Entry) -> Result<Option<String>> {
    let class = instance.component.class_at(entry.relation, entry.column);
    let Some((segment, row)) = instance.classes[class].origin(entry.node) else {
        return Ok(None);
    };
    let block = &instance.component.blocks[segment.block];
    let (atom, _) = block.slots[segment.slot].cell;
    let is_value = |&slot: &usize| matches!(block.slots[slot].source, Source::Value { .. });
    let own_key = entry.key_columns.iter().map(|&column| {
        block.atoms[atom]
            .terms
            .get(column)
            .copied()?
            .filter(is_value)
    });
    // Where the key was invented, the rows are found by what linked their firings.
    let mut slots: Vec<usize> = own_key.collect::<Option<_>>().filter(|_| entry.holder == Holder::Of(entry.node)).unwrap_or_else(|| {
        let links = |column| block.link_keys.iter().any(|key| key.columns.contains(&column));
        let linking = |&slot: &usize| matches!(block.slots[slot].source, Source::Value { column, .. } if links(column));
        (0..block.slots.len()).filter(linking).collect()
    });
    slots.push(segment.slot);
    let mut conditions = Vec::new();
    for slot in slots {
        let comparison = instance.source_comparison(segment.block, slot, row as u32)?;
        conditions.extend(
            comparison
                .map(|(left, right)| format!("{left} = {right}"))
                .filter(|new| !conditions.contains(new)),
        );
    }
    let body = &instance.mapping(segment.block).body_sql;
    Ok(Some(format!(
        "SELECT * FROM {body} WHERE {};",
        conditions.join(" AND ")
    )))
}

#[derive(Default)]
struct Rows {
    texts: [StringBuilder; 6],
    kept: BooleanBuilder,
}

impl Rows {
    fn push(&mut self, instance: &Instance, entry: &Entry, text: &str, kept: bool) {
        let (table, column) = (
            instance.table(entry.relation),
            instance.column(entry.relation, entry.column),
        );
        let (key, value) = (&text[entry.key.clone()], &text[entry.value.clone()]);
        let fields = [
            name(instance, entry),
            &table.name,
            &column.name,
            key,
            value,
            giver(instance, entry),
        ];
        self.texts
            .iter_mut()
            .zip(fields)
            .for_each(|(builder, field)| builder.append_value(field));
        self.kept.append_value(kept);
    }

    fn finish(mut self) -> Result<Option<RecordBatch>> {
        let texts = self
            .texts
            .iter_mut()
            .map(|builder| Arc::new(builder.finish()) as ArrayRef);
        let columns = texts
            .chain([Arc::new(self.kept.finish()) as ArrayRef])
            .collect();
        Ok(Some(RecordBatch::try_new(
            Arc::clone(&CONFLICTS_SCHEMA),
            columns,
        )?)
        .filter(|batch| batch.num_rows() > 0))
    }
}
