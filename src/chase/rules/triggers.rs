//! The triggers of a tgd: the values of its frontier for which its head is missing.

use crate::analysis::{ClassId, TgdRule};
use crate::chase::ids::Node;
use crate::chase::instance::Instance;
use crate::chase::journal::Matched;
use crate::chase::tuple_map::TupleMap;
use crate::rows::NONE;

const BATCH: usize = 512;

#[derive(Default)]
pub struct Triggers {
    pub count: usize,
    /// For each variable of the frontier, each trigger's node.
    pub nodes: Vec<Vec<Node>>,
    /// The match of each trigger, for `EXPLAIN ROW`.
    pub matches: Vec<Matched>,
    /// A place in the frontier, the node that a trigger has there, and that of a dropped repeat.
    pub repeats: Vec<(usize, [Node; 2])>,
    /// The first so many triggers are distinct, and numbered by `distinct`.
    checked: usize,
    distinct: TupleMap,
}

impl Triggers {
    pub fn append(&mut self, mut other: Self) {
        self.repeats.append(&mut other.repeats);
        if self.count == 0 {
            other.repeats = std::mem::take(&mut self.repeats);
            *self = other;
            return;
        }
        self.count += other.count;
        (self.nodes.iter_mut().zip(&other.nodes)).for_each(|(own, other)| own.extend(other));
        self.matches.append(&mut other.matches);
    }

    pub fn unchecked(&self) -> usize {
        self.count - self.checked
    }

    /// Drops the triggers whose values an earlier one has.
    pub fn drop_repeats(&mut self, instance: &Instance, rule: &TgdRule) {
        let classes: Vec<ClassId> = rule
            .frontier
            .iter()
            .map(|&it| rule.body.variables[it].class)
            .collect();
        let id_count =
            (classes.len() == 1).then(|| instance.values(classes[0]).constants().id_count());
        self.distinct.expect(self.unchecked(), id_count);
        let (mut ids, mut key, mut kept) =
            (vec![Vec::new(); classes.len()], Vec::new(), self.checked);
        for start in (self.checked..self.count).step_by(BATCH) {
            let rows = start..self.count.min(start + BATCH);
            for ((ids, nodes), &class) in ids.iter_mut().zip(&self.nodes).zip(&classes) {
                instance
                    .values(class)
                    .ids_of(nodes[rows.clone()].iter().copied(), ids);
            }
            self.distinct.warm(&ids, rows.len());
            for row in rows {
                key.clear();
                key.extend(ids.iter().map(|ids| ids[row - start]));
                let first = self.distinct.slot(&key);
                if *first == NONE {
                    *first = kept as u32;
                    self.nodes
                        .iter_mut()
                        .for_each(|nodes| nodes[kept] = nodes[row]);
                    if !self.matches.is_empty() {
                        self.matches.swap(kept, row);
                    }
                    kept += 1;
                    continue;
                }
                // The new fact has one cell for all the equal cells that ask for it, so they must
                // share its fate.
                for place in (0..classes.len())
                    .filter(|&it| instance.stage.classes[classes[it]].is_overruled())
                {
                    let nodes = &self.nodes[place];
                    self.repeats
                        .push((place, [nodes[*first as usize], nodes[row]]));
                }
            }
        }
        self.nodes.iter_mut().for_each(|nodes| nodes.truncate(kept));
        self.matches.truncate(kept);
        (self.count, self.checked) = (kept, kept);
    }

    pub fn memory(&self) -> usize {
        let nodes = self.nodes.iter().map(|nodes| nodes.capacity() * 4);
        nodes.sum::<usize>() + self.distinct.memory() + self.repeats.capacity() * 16
    }
}
