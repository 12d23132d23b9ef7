//! The rejected firings that touch a row. A traced chase loads them, but adds none of their facts.

use std::collections::BTreeSet;

use hashbrown::HashSet;

use super::{LISTED, TraceLine, Tracer};
use crate::analysis::RelationId;
use crate::chase::{EMPTY, Fact, ValueId};

impl Tracer<'_, '_> {
    /// Lists those that have a key of the row, or of a row that shares an invented value with it.
    pub(super) fn say_rejected(&mut self, relation: RelationId, fact: Fact) {
        let (unit, stage) = (self.unit.0, self.unit.0.stage);
        let trace = unit.analysis.description.trace.as_ref();
        let Some(trace) = trace.filter(|trace| !trace.rejected.is_empty()) else {
            return;
        };
        let of_fds = (stage.determinants.iter()).map(|it| (it.relation, &it.lhs));
        let of_limits =
            (stage.limits.iter()).map(|it| (it.1, &unit.analysis.scenario.limits[it.0].lhs));
        let mut found = BTreeSet::new();
        for (own, columns) in of_fds.chain(of_limits) {
            let keys = self.keys_near(relation, fact, own, columns);
            for (block, plan) in stage.blocks.indexed().filter(|_| !keys.is_empty()) {
                let assignments = unit.assignments(block);
                let atoms = (0..plan.atoms.len()).filter(|&it| plan.atoms[it].relation == own);
                for row in 0..assignments.rows() {
                    let firing = assignments.firings().get_u128(row);
                    let has_key = |atom: usize| {
                        let given = columns.iter().map(|&column| {
                            let node = unit.initial_node(block, atom, column, row as u32);
                            let constants = unit.values_at(own, column).constants();
                            (node != EMPTY && constants.was_constant(node))
                                .then(|| constants.given_id(node))
                        });
                        (given.collect::<Option<Vec<_>>>()).is_some_and(|key| keys.contains(&key))
                    };
                    if trace.rejects(firing) && atoms.clone().any(has_key) {
                        found.insert((self.source(block, row), firing));
                    }
                }
            }
        }
        let count = found.len();
        for ((mapping, row), rejected) in found.into_iter().take(LISTED) {
            self.lines.push(TraceLine {
                row: self.row,
                step: "rejected".to_owned(),
                name: mapping.to_owned(),
                detail: row,
                rejected,
            });
        }
        if count > LISTED {
            let detail = format!("{} more rejected rows; see _rejected", count - LISTED);
            self.say(0, "more", "", detail);
        }
    }

    /// The values of `columns` in those rows of `other` that are `fact`, or share an unknown with it.
    fn keys_near(
        &self,
        relation: RelationId,
        fact: Fact,
        other: RelationId,
        columns: &[usize],
    ) -> HashSet<Vec<ValueId>> {
        let (unit, stage) = (self.unit.0, self.unit.0.stage);
        let cells = |relation: RelationId, fact: Fact| {
            let columns = stage.relations[relation].columns.iter().enumerate();
            columns.map(move |(column, plan)| {
                let node = unit.facts(relation).cell(fact, column);
                (plan.class, unit.values(plan.class).find(node))
            })
        };
        let unknowns = Vec::from_iter(cells(relation, fact).filter(|&(class, root)| {
            root != EMPTY && !unit.values(class).constants().is_constant(root)
        }));
        let mut near = unit.facts(other).alive();
        near.retain(|&it| {
            (other, it) == (relation, fact) || cells(other, it).any(|it| unknowns.contains(&it))
        });
        let key = |fact: Fact| {
            let id = |&column: &usize| {
                let values = unit.values_at(other, column);
                (values.constants()).id(values.find(unit.facts(other).cell(fact, column)))
            };
            columns.iter().map(id).collect()
        };
        near.into_iter().map(key).collect()
    }
}
