//! Target tgds and general egds: the restricted chase, in rounds that look only at what is new.
//!
//! Every rule finds all its triggers before it changes anything, and rules take turns in a fixed
//! order, so the result does not depend on the order of facts. Egds and tgds that invent nothing run
//! to a fixpoint before any tgd invents a value.
//!
//! What is new is told by the facts' numbers alone: a fact whose value changes is renewed, and so
//! comes after all that a rule has seen.

mod body;
pub(super) mod condition;
mod denial;
mod egd;
mod joins;
mod pattern;
mod search;
mod tgd;
mod triggers;

use super::instance::{Instance, check_count};
use crate::error::{Error, Result};
use crate::index::{Idx, each};
pub use denial::breaches;
use egd::Egd;
use joins::Joins;
use tgd::Tgd;

pub fn chase(instance: &mut Instance) -> Result<()> {
    let stage = instance.stage;
    let tgds = (0..stage.rules.tgds.len()).map(|number| Tgd::new(stage, number));
    let (mut inventing, full): (Vec<_>, Vec<_>) = tgds.partition(|tgd| tgd.rule.invents);
    let mut chase = Chase {
        joins: Joins::new(stage),
        egds: (0..stage.rules.egds.len())
            .map(|number| Egd::new(stage, number))
            .collect(),
        full,
    };
    let max_rounds = instance.analysis.options().max_rounds;
    chase.saturate(instance)?;
    for round in 1.. {
        let mut fired = false;
        for tgd in &mut inventing {
            if instance.has_failed() {
                return Ok(());
            }
            if tgd.apply(instance, &mut chase.joins)? {
                if let Some(max) = max_rounds.filter(|&max| round > max) {
                    let name = &tgd.rule.name;
                    return Err(Error::new(format!(
                        "the chase has not ended after {max} rounds: {name} still adds rows"
                    ))
                    .hint("raise max_rounds, or break the cycle among the target dependencies"));
                }
                chase.saturate(instance)?;
                fired = true;
            }
        }
        if !fired {
            break;
        }
    }
    Ok(())
}

struct Chase<'a> {
    joins: Joins,
    egds: Vec<Egd<'a>>,
    full: Vec<Tgd<'a>>,
}

impl Chase<'_> {
    /// Applies everything that invents no value, until none of it applies.
    fn saturate(&mut self, instance: &mut Instance) -> Result<()> {
        instance.catch_up(&self.joins)?;
        let mut changed = true;
        while std::mem::take(&mut changed) && !instance.has_failed() {
            for egd in &mut self.egds {
                changed |= egd.apply(instance, &mut self.joins)?;
            }
            if !changed {
                for tgd in &mut self.full {
                    changed |= tgd.apply(instance, &mut self.joins)?;
                }
            }
        }
        Ok(())
    }
}

impl Instance<'_> {
    /// Applies the FDs to termination, and renews the facts whose values have changed.
    fn catch_up(&mut self, joins: &Joins) -> Result<()> {
        self.apply_fds()?;
        let (stage, mut changed) = (self.stage, Vec::new());
        while let Some(relation) = self.agenda.next_relation() {
            let (reader, facts) = (
                self.agenda.of_rules(relation),
                &mut self.relations[relation],
            );
            self.agenda.take_changed(reader, facts, &mut changed);
            check_count(facts.end().index() + changed.len())?;
            facts.renew(&changed);
            let new = self.agenda.take_new(reader, facts)..facts.end();
            for (column, plan) in stage.relations[relation].columns.iter().enumerate() {
                let values = &mut self.classes[plan.class];
                if stage.classes[plan.class].in_rules
                    && values.may_change()
                    && stage.rules.watch(relation, column)
                {
                    for fact in each(new.clone()).filter(|&fact| facts.is_alive(fact)) {
                        values.watch(facts.cell(fact, column), reader, fact);
                    }
                }
            }
            self.account(each(new).len(), || Some(joins.memory()))?;
        }
        Ok(())
    }

    /// Whether there is no solution: constants clashed and may not be resolved, or those of rules did.
    pub(super) fn has_failed(&self) -> bool {
        !self.clashes().is_empty() && self.classes.iter().any(|values| values.has_failed())
    }
}
