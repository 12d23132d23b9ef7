//! Target tgds and general egds: the restricted chase, in rounds that look only at what is new.
//!
//! Every rule finds all its triggers before it changes anything, and rules take turns in a fixed
//! order, so the result does not depend on the order of facts. Egds and tgds that invent nothing run
//! to a fixpoint before any tgd invents a value.

mod egd;
mod log;
mod pattern;
mod rule;
mod tgd;

use super::instance::Instance;
use crate::error::{Error, Result};
use egd::EgdRule;
use log::Logs;
use tgd::TgdRule;

pub fn chase(instance: &mut Instance) -> Result<()> {
    let component = instance.component;
    let tgds = component.tgds.iter().map(|tgd| TgdRule::new(instance, tgd));
    let (mut inventing, full): (Vec<_>, Vec<_>) = tgds.partition(TgdRule::invents);
    let egds = (0..component.egds.len())
        .map(|egd| EgdRule::new(instance, egd))
        .collect();
    let mut chase = Chase {
        logs: Logs::new(component),
        egds,
        full,
    };
    let max_rounds = instance.analysis.options().max_rounds;
    chase.saturate(instance)?;
    for round in 1.. {
        let mut fired = false;
        for tgd in &mut inventing {
            if has_failed(instance) {
                return Ok(());
            }
            if tgd.apply(instance, &mut chase.logs)? {
                if let Some(max) = max_rounds.filter(|&max| round > max) {
                    let name = tgd.name();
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
    logs: Logs,
    egds: Vec<EgdRule>,
    full: Vec<TgdRule<'a>>,
}

impl Chase<'_> {
    /// Applies everything that invents no value, until none of it applies.
    fn saturate(&mut self, instance: &mut Instance) -> Result<()> {
        self.logs.catch_up(instance)?;
        let mut changed = true;
        while std::mem::take(&mut changed) && !has_failed(instance) {
            for egd in &mut self.egds {
                changed |= egd.apply(instance, &mut self.logs)?;
            }
            if !changed {
                for tgd in &mut self.full {
                    changed |= tgd.apply(instance, &mut self.logs)?;
                }
            }
        }
        Ok(())
    }
}

/// Whether there is no solution: constants clashed and may not be resolved, or those of rules did.
fn has_failed(instance: &mut Instance) -> bool {
    !instance.clashes.is_empty()
        && (!instance.analysis.resolves() || instance.rule_constants_clash())
}

impl Instance<'_> {
    /// A rule's constant outranks every source, so only another rule's can tie with it.
    pub fn rule_constants_clash(&mut self) -> bool {
        self.classes.iter_mut().any(|values| {
            (0..values.rule_constants).any(|node| {
                let root = values.find(node);
                !values.is_constant(root)
            })
        })
    }
}
