//! A shortest chain of egd steps between two cells.

use std::collections::VecDeque;

use hashbrown::HashMap;

use super::{LISTED, Tracer};
use crate::analysis::ClassId;
use crate::chase::Node;
use crate::error::Result;

/// Each node, with the step that leads on from it.
type Path = Vec<(Node, Option<usize>)>;

impl Tracer<'_, '_> {
    /// Lists the steps from one of `starts` to a node that `is_end` accepts.
    pub(super) fn say_chain(
        &mut self,
        class: ClassId,
        starts: &[Node],
        is_end: impl Fn(Node) -> bool,
    ) -> Result<()> {
        let path = self.shortest_path(class, starts, is_end);
        let skipped = LISTED / 2..path.len().saturating_sub(LISTED / 2);
        let mut last_merge = None;
        for (place, &(node, step)) in path.iter().enumerate() {
            if skipped.contains(&place) {
                if place == skipped.start {
                    self.say(0, "more", "", format!("{} more steps", skipped.len()));
                    last_merge = None;
                }
                continue;
            }
            let step = step.map(|step| &self.history.steps[step]);
            let merge = step
                .map(|(step, matched)| self.merge(step, matched))
                .transpose()?
                .flatten();
            // Facts with one key are merged through the first of them, which adds nothing to the story.
            if merge.is_some() && merge == last_merge {
                continue;
            }
            if let Some((segment, row)) = self.unit.values(class).origins().of(node) {
                let (mapping, row) = self.source(segment.block, row);
                self.say(1, "source", mapping, row);
            }
            merge
                .iter()
                .for_each(|merge| self.say_merge(1, merge.clone()));
            last_merge = merge;
        }
        Ok(())
    }

    fn shortest_path(
        &mut self,
        class: ClassId,
        starts: &[Node],
        is_end: impl Fn(Node) -> bool,
    ) -> Path {
        let (stage, steps) = (self.unit.0.stage, &self.history.steps);
        let graph = self.graphs.entry(class).or_insert_with(|| {
            let numbered = steps.iter().map(|(step, _)| step).enumerate();
            let own =
                numbered.filter(|(_, step)| stage.class_at(step.relation, step.column) == class);
            let mut graph = Vec::from_iter(
                own.flat_map(|(number, step)| step.nodes.map(|node| (node, number))),
            );
            graph.sort_unstable();
            graph
        });
        let mut reached: HashMap<Node, Option<(Node, usize)>> =
            starts.iter().map(|&node| (node, None)).collect();
        let mut queue: VecDeque<Node> = starts.iter().copied().collect();
        while let Some(node) = queue.pop_front() {
            if is_end(node) {
                let before = |&(node, _): &(Node, _)| {
                    reached[&node].map(|(before, step)| (before, Some(step)))
                };
                let mut path: Path = std::iter::successors(Some((node, None)), before).collect();
                path.reverse();
                return path;
            }
            let edges = &graph[graph.partition_point(|edge| edge.0 < node)..];
            for &(_, step) in edges.iter().take_while(|edge| edge.0 == node) {
                let nodes = steps[step].0.nodes;
                let next = nodes[usize::from(nodes[0] == node)];
                reached.entry(next).or_insert_with(|| {
                    queue.push_back(next);
                    Some((node, step))
                });
            }
        }
        Vec::new()
    }
}
