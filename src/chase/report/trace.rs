//! Explains result rows: the firings behind them, and the egd steps that joined those.

use std::collections::{BTreeSet, VecDeque};

use arrow::array::RecordBatch;
use hashbrown::HashMap;
use serde::{Deserialize, Serialize};

use super::Report;
use crate::chase::instance::{History, Instance, Step};
use crate::error::Result;
use crate::label;

/// The most source rows of one result row, and steps of one chain, that are listed.
const LISTED: usize = 20;

/// One line of `EXPLAIN ROW`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TraceLine {
    /// The place of the explained row among those asked about.
    pub row: usize,
    /// `source`, `merge`, `value`, `shared` or `more`.
    pub step: String,
    /// A mapping, a dependency or a column.
    pub name: String,
    pub detail: String,
}

/// `batch` holds the live facts of `relation`, in order.
pub fn add_trace(
    instance: &mut Instance,
    relation: usize,
    batch: &RecordBatch,
    report: &mut Report,
) -> Result<()> {
    let wanted = instance
        .analysis
        .description
        .trace
        .iter()
        .flat_map(|trace| &trace.rows);
    let mut wanted: Vec<Option<u128>> = wanted.copied().map(Some).collect();
    let hashes = label::hash_rows(&[], batch.columns(), batch.num_rows(), None)?;
    let mut alive = Vec::new();
    instance.relations[relation].list_alive(0, &mut alive);
    let mut selected: Vec<(usize, u32)> = (alive.into_iter().zip(hashes))
        .filter_map(|(fact, hash)| {
            let row = wanted.iter().position(|&other| other == Some(hash))?;
            wanted[row] = None;
            Some((row, fact))
        })
        .collect();
    selected.sort_unstable();
    let Some(history) = instance.history.take().filter(|_| !selected.is_empty()) else {
        return Ok(());
    };
    let mut tracer = Tracer {
        instance,
        history: &history,
        relation,
        graphs: HashMap::new(),
        lines: &mut report.trace,
        row: 0,
    };
    for (place, &(row, fact)) in selected.iter().enumerate() {
        tracer.row = row;
        tracer.explain(fact, &selected[..place])?;
    }
    Ok(())
}

struct Tracer<'a> {
    instance: &'a Instance<'a>,
    history: &'a History,
    relation: usize,
    /// For each class, every node with the number of each step that touched it, sorted.
    graphs: HashMap<usize, Vec<(u32, usize)>>,
    lines: &'a mut Vec<TraceLine>,
    row: usize,
}

impl Tracer<'_> {
    fn explain(&mut self, fact: u32, earlier: &[(usize, u32)]) -> Result<()> {
        let (instance, relation) = (self.instance, self.relation);
        let facts = &instance.relations[relation];
        let parts = self.parts(fact);
        let sources: BTreeSet<_> = parts
            .iter()
            .map(|&(_, block, row)| self.source(block, row as usize))
            .collect();
        let more = sources.len().saturating_sub(LISTED);
        sources
            .into_iter()
            .take(LISTED)
            .for_each(|(mapping, row)| self.say("source", mapping, row));
        if more > 0 {
            self.say("more", String::new(), format!("{more} more source rows"));
        }
        let own =
            |step: &&Step| step.relation == relation && facts.peek_survivor(step.fact) == fact;
        let merges = self
            .history
            .steps
            .iter()
            .filter(own)
            .filter(|_| parts.len() > 1);
        let mut first_steps = HashMap::new();
        merges.for_each(|step| _ = first_steps.entry(step.dependency).or_insert(step));
        let merges: Result<BTreeSet<_>> = first_steps
            .into_values()
            .map(|step| self.merge(step))
            .collect();
        merges?
            .into_iter()
            .flatten()
            .for_each(|(dependency, key)| self.say("merge", dependency, key));
        for (column, cells) in facts.cells.iter().enumerate() {
            let class = instance.component.class_at(relation, column);
            let (values, name) = (
                &instance.classes[class],
                &instance.column(relation, column).name,
            );
            let root = values.peek_root(cells[fact as usize]);
            let nodes = |parts: &[(u32, usize, u32)]| {
                parts
                    .iter()
                    .map(|part| cells[part.0 as usize])
                    .collect::<Vec<u32>>()
            };
            let own = nodes(&parts);
            if values.is_constant(root) {
                let gives = |node: u32| {
                    values.was_constant(node) && values.bytes(node) == values.bytes(root)
                };
                let mut detail = String::new();
                instance.write_cell(&mut detail, relation, column, root, true)?;
                let givers = own
                    .iter()
                    .filter(|&&node| gives(node))
                    .filter_map(|&node| values.origin(node));
                let givers: BTreeSet<&str> = givers
                    .map(|(segment, _)| instance.mapping(segment.block).name.as_str())
                    .collect();
                let how = if values.is_conflicted(root) {
                    " won a conflict, and"
                } else {
                    ""
                };
                match givers.is_empty() {
                    false => self.say(
                        "value",
                        name.clone(),
                        format!(
                            "{detail}{how} comes from {}",
                            Vec::from_iter(givers).join(", ")
                        ),
                    ),
                    true => {
                        self.say(
                            "value",
                            name.clone(),
                            format!("{detail}{how} comes from another row, through these steps"),
                        );
                        self.chain(class, &own, gives)?;
                    }
                }
            } else if values.is_conflicted(root) {
                self.say(
                    "value",
                    name.clone(),
                    "unknown, because its highest-ranked values differ; see _conflicts".to_owned(),
                );
            } else if let Some(&(row, other)) = earlier
                .iter()
                .rfind(|(_, other)| values.peek_root(cells[*other as usize]) == root)
            {
                self.say(
                    "shared",
                    name.clone(),
                    format!(
                        "the same unknown as in row {}, through these steps",
                        row + 1
                    ),
                );
                let targets: BTreeSet<u32> = nodes(&self.parts(other)).into_iter().collect();
                self.chain(class, &own, |node| targets.contains(&node))?;
            }
        }
        Ok(())
    }

    /// The facts that were merged into `fact`, each with the block and row that made it.
    fn parts(&self, fact: u32) -> Vec<(u32, usize, u32)> {
        let facts = &self.instance.relations[self.relation];
        let made = self
            .history
            .facts
            .iter()
            .filter(|made| made.0 == self.relation && facts.peek_survivor(made.1) == fact);
        made.map(|&(_, part, block, row)| (part, block, row))
            .collect()
    }

    /// Lists a shortest chain of steps from one of `starts` to a node that `is_end` accepts.
    fn chain(&mut self, class: usize, starts: &[u32], is_end: impl Fn(u32) -> bool) -> Result<()> {
        let (instance, steps) = (self.instance, &self.history.steps);
        let graph = self.graphs.entry(class).or_insert_with(|| {
            let of_class = steps.iter().enumerate().filter(|(_, step)| {
                instance.component.class_at(step.relation, step.column) == class
            });
            let mut graph: Vec<(u32, usize)> = of_class
                .flat_map(|(number, step)| step.nodes.map(|node| (node, number)))
                .collect();
            graph.sort_unstable();
            graph
        });
        let mut reached: HashMap<u32, Option<(u32, usize)>> =
            starts.iter().map(|&node| (node, None)).collect();
        let mut queue: VecDeque<u32> = starts.iter().copied().collect();
        let mut path = Vec::new();
        while let Some(node) = queue.pop_front() {
            if is_end(node) {
                path.push((node, None));
                while let Some((before, step)) = reached[&path[path.len() - 1].0] {
                    path.push((before, Some(step)));
                }
                break;
            }
            for &(_, step) in graph[graph.partition_point(|edge| edge.0 < node)..]
                .iter()
                .take_while(|edge| edge.0 == node)
            {
                let next = steps[step].nodes[usize::from(steps[step].nodes[0] == node)];
                reached.entry(next).or_insert_with(|| {
                    queue.push_back(next);
                    Some((node, step))
                });
            }
        }
        self.say_path(class, path.into_iter().rev().collect())
    }

    /// `path` has each node with the step that leads on from it.
    fn say_path(&mut self, class: usize, path: Vec<(u32, Option<usize>)>) -> Result<()> {
        let skipped = LISTED / 2..path.len().saturating_sub(LISTED / 2);
        let mut last_merge = None;
        for (place, &(node, step)) in path.iter().enumerate() {
            if skipped.contains(&place) {
                if place == skipped.start {
                    self.say(
                        "more",
                        String::new(),
                        format!("{} more steps", skipped.len()),
                    );
                    last_merge = None;
                }
                continue;
            }
            let merge = step
                .map(|step| self.merge(&self.history.steps[step]))
                .transpose()?
                .flatten();
            // Facts with one key are merged through the first of them, which adds nothing to the story.
            if merge.is_some() && merge == last_merge {
                continue;
            }
            if let Some((segment, row)) = self.instance.classes[class].origin(node) {
                let (mapping, row) = self.source(segment.block, row);
                self.say("  source", mapping, row);
            }
            merge
                .iter()
                .cloned()
                .for_each(|(dependency, key)| self.say("  merge", dependency, key));
            last_merge = merge;
        }
        Ok(())
    }

    fn source(&self, block: usize, row: usize) -> (String, String) {
        let text = self.instance.blocks[block]
            .source_rows
            .get(row)
            .unwrap_or_default();
        (
            self.instance.mapping(block).name.clone(),
            String::from_utf8_lossy(text).into_owned(),
        )
    }

    fn merge(&self, step: &Step) -> Result<Option<(String, String)>> {
        let instance = self.instance;
        let Some(columns) = instance.key_columns(step.dependency, step.relation, step.column)
        else {
            return Ok(None);
        };
        let node =
            |column: usize| instance.relations[step.relation].cells[column][step.fact as usize];
        let key = instance.key_condition(step.relation, &columns, node)?;
        let detail = format!("{}: same {key}", instance.table(step.relation).name);
        Ok(instance
            .dependency_name(step.dependency)
            .map(|name| (name.to_owned(), detail)))
    }

    fn say(&mut self, step: &str, name: String, detail: String) {
        self.lines.push(TraceLine {
            row: self.row,
            step: step.to_owned(),
            name,
            detail,
        });
    }
}
