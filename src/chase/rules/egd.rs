//! Egds that are not FDs.

use super::body::Matcher;
use super::joins::Joins;
use super::search::Matches;
use crate::analysis::{EgdRule, Operand, Stage};
use crate::chase::ids::{Fact, Node};
use crate::chase::instance::Instance;
use crate::chase::journal::{Dependency, Matched, Step};
use crate::chase::values::Forest;
use crate::error::Result;

pub struct Egd<'a> {
    number: usize,
    rule: &'a EgdRule,
    matcher: Matcher<'a>,
}

/// What one thread has found for one equality.
#[derive(Default)]
struct Pending {
    /// The nodes to equate, and the fact of the first.
    steps: Vec<(Fact, [Node; 2])>,
    /// The match of each step, for `EXPLAIN ROW`.
    matches: Vec<Matched>,
    /// What the steps will equate, once they are so many that most must be needless.
    equated: Option<Forest>,
}

impl<'a> Egd<'a> {
    pub fn new(stage: &'a Stage, number: usize) -> Self {
        let rule = &stage.rules.egds[number];
        let needed = rule.equalities.iter().flatten().copied().collect();
        Self {
            number,
            rule,
            matcher: Matcher::new(&rule.body, needed, true),
        }
    }

    /// Returns whether anything was equated.
    pub fn apply(&mut self, instance: &mut Instance, joins: &mut Joins) -> Result<bool> {
        let (rule, news) = (self.rule, self.matcher.news(instance));
        if news == 0 {
            return Ok(false);
        }
        let reader = &*instance;
        let found =
            self.matcher
                .for_each_new(reader, joins, |all: &mut Vec<Pending>, _, matches| {
                    all.resize_with(rule.equalities.len(), Pending::default);
                    for (equality, pending) in all.iter_mut().enumerate() {
                        pending.add(reader, rule, equality, matches, news);
                    }
                    let steps = all.iter().map(|it| it.steps.capacity() * 12).sum::<usize>();
                    reader.check_memory(steps * reader.supervisor.threads())
                })?;
        let mut count = 0;
        for (equality, &[left, _]) in rule.equalities.iter().enumerate() {
            let Some(Operand::Cell { atom, column }) = rule.body.operand(left) else {
                continue;
            };
            let (dependency, relation) =
                (Dependency::Egd(self.number), rule.body.atoms[atom].relation);
            for pending in found.iter().filter_map(|all| all.get(equality)) {
                count += pending.steps.len();
                for (at, &(fact, nodes)) in pending.steps.iter().enumerate() {
                    let step = Step {
                        dependency,
                        relation,
                        fact,
                        column,
                        nodes,
                    };
                    instance.equate(step, || pending.matches[at].clone());
                }
            }
            instance.note_changes(rule.body.variables[left].class);
        }
        instance.statistics.merges += count;
        instance.catch_up(joins)?;
        Ok(count > 0)
    }
}

impl Pending {
    fn add(
        &mut self,
        instance: &Instance,
        rule: &EgdRule,
        equality: usize,
        matches: &Matches,
        news: usize,
    ) {
        let (body, [left, right]) = (&rule.body, rule.equalities[equality]);
        let Some(Operand::Cell { atom, .. }) = body.operand(left) else {
            return;
        };
        let values = instance.values(body.variables[left].class);
        if self.steps.len() > 4 * news.max(values.len() / 8) {
            self.equated
                .get_or_insert_with(|| Forest::new(values.len()));
        }
        // Equal constants are merged too when it matters who gave them.
        let every_match = instance.analysis.resolves();
        let sides = [left, right].map(|variable| matches.nodes(instance, body, variable));
        for (row, (a, b)) in matches.ids[left]
            .iter()
            .zip(&matches.ids[right])
            .enumerate()
        {
            let nodes = [sides[0](row), sides[1](row)];
            if a == b && !(every_match && nodes[0] != nodes[1]) {
                continue;
            }
            if let Some(equated) = &mut self.equated {
                let [a, b] = nodes.map(|node| equated.find(node));
                if a == b {
                    continue;
                }
                let (larger, smaller) = equated.by_size(a, b);
                equated.link(larger, smaller);
            }
            self.steps.push((matches.facts[atom][row], nodes));
            if instance.history().is_some() {
                self.matches.push(matches.matched(body, row));
            }
        }
    }
}
