//! Egds that are not FDs.

use super::log::Logs;
use super::rule::{Body, Cell, Variables};
use crate::analysis::occurrences;
use crate::chase::instance::{Dependency, Instance, Step};
use crate::error::Result;
use crate::model::Term;

pub struct EgdRule {
    number: usize,
    body: Body,
    equalities: Vec<Equality>,
}

struct Equality {
    class: usize,
    variables: [usize; 2],
    left: Cell,
    /// Another cell, or the node of a constant.
    right: Result<Cell, u32>,
}

impl EgdRule {
    pub fn new(instance: &Instance, number: usize) -> Self {
        let egd = &instance.component.egds[number];
        let mut variables = Variables::new(&egd.name, occurrences(&egd.body).map(|(_, term)| term));
        for (variable, other) in &egd.equalities {
            variables.count_again(&Term::Variable(*variable));
            variables.count_again(other);
        }
        let atoms = variables.atoms(instance, &egd.body);
        let sides: Vec<(usize, [usize; 2])> = (egd.equalities.iter())
            .filter_map(|(variable, other)| {
                let ((relation, column), term) =
                    occurrences(&egd.body).find(|(_, term)| **term == Term::Variable(*variable))?;
                let class = instance.component.class_at(relation, column);
                Some((
                    class,
                    [
                        variables.number(instance, term, class)?,
                        variables.number(instance, other, class)?,
                    ],
                ))
            })
            .collect();
        let mut body = Body::new(atoms, variables.bindings(instance));
        body.needed = sides.iter().flat_map(|(_, pair)| *pair).collect();
        let equality = |(class, pair): (usize, [usize; 2])| {
            let right = match variables.all[pair[1]].1 {
                Some(constant) => Err(constant),
                None => Ok(body.cell(pair[1])?),
            };
            Some(Equality {
                class,
                variables: pair,
                left: body.cell(pair[0])?,
                right,
            })
        };
        let equalities = sides.into_iter().filter_map(equality).collect();
        Self {
            number,
            body,
            equalities,
        }
    }

    /// Returns whether anything was equated.
    pub fn apply(&mut self, instance: &mut Instance, logs: &mut Logs) -> Result<bool> {
        if !self.body.has_news(logs) {
            return Ok(false);
        }
        // Equal constants are merged too when it matters who gave them.
        let every_match = instance.analysis.resolves();
        let mut steps = vec![Vec::new(); self.equalities.len()];
        let mut count = 0;
        self.body.for_each_new(instance, logs, |_, found| {
            for (equality, steps) in self.equalities.iter().zip(&mut steps) {
                let [a, b] = equality.variables.map(|variable| found.bindings[variable]);
                let Cell {
                    atom,
                    relation,
                    column,
                } = equality.left;
                let right = equality
                    .right
                    .map_or_else(|constant| constant, |cell| cell.node(instance, found));
                let nodes = [equality.left.node(instance, found), right];
                if a != b || (every_match && nodes[0] != nodes[1]) {
                    let dependency = Dependency::Egd(self.number);
                    steps.push(Step {
                        dependency,
                        relation,
                        fact: found.facts[atom],
                        column,
                        nodes,
                    });
                    count += 1;
                }
            }
            count * size_of::<Step>() * 2
        })?;
        for (equality, steps) in self.equalities.iter().zip(steps) {
            steps
                .into_iter()
                .for_each(|step| instance.equate(equality.class, step));
            instance.note_changes(equality.class);
        }
        instance.statistics.merges += count;
        logs.catch_up(instance)?;
        Ok(count > 0)
    }
}
