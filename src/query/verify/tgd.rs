//! The check of a target tgd or foreign key: its body's matches, as demands on its head.

use datafusion::logical_expr::LogicalPlanBuilder;
use datafusion::prelude::lit;

use super::condition;
use super::head::Head;
use super::report::Finding;
use super::sample::{Origin, Origins};
use super::skolem::SkolemTerm;
use super::target::Target;
use crate::error::Result;
use crate::model::{Term, Tgd};
use crate::query::pattern::{Binding, identify, is_optional, self_joined, variables_of};
use crate::query::relation::{Variables, variable};
use crate::query::term;

/// After the rule's variables come its existentials, and then the constants in Skolem terms.
pub async fn check(target: &Target, tgd: &Tgd) -> Result<Finding> {
    let variables = tgd.variables.len();
    let mut body = target.patterns(&[&tgd.body[..], &tgd.head].concat(), variables)?;
    let repeated = self_joined(&body);
    identify(&mut body, &repeated, Binding::Identity).await?;
    let atoms = body.split_off(tgd.body.len());
    let frontier = &variables_of(&body) & &variables_of(&atoms);

    let mut finding = Finding::default();
    let (mut wanted, mut origins) = (frontier.clone(), Origins::of_body(&body)?);
    let (mut skolems, mut constants) = (Vec::new(), Vec::new());
    for (index, existential) in tgd.existentials.iter().enumerate() {
        let Some(terms) = &existential.arguments else {
            continue;
        };
        let mut arguments = Vec::new();
        for argument in terms {
            match argument {
                Term::Variable(number) => arguments.push(*number),
                Term::Constant(constant) => {
                    let number = variables + tgd.existentials.len() + constants.len();
                    let value = lit(constant.value()?);
                    constants.push((number, term::constant(value.clone())));
                    origins.insert(
                        number,
                        Origin::value(LogicalPlanBuilder::empty(true), value),
                    );
                    arguments.push(number);
                }
                Term::Existential(_) | Term::Omitted => {}
            }
        }
        if arguments.len() < terms.len() {
            finding.add(SkolemTerm::nested(&existential.name));
            continue;
        }
        wanted.extend(&arguments);
        skolems.push(SkolemTerm {
            function: existential.name.clone(),
            value: variables + index,
            arguments,
        });
    }

    let matches = condition::matches(target, &body, &tgd.condition, &wanted).await?;
    let mut demands = matches.bind(constants)?;
    let mut opaque = target.opaque_join(&body).await?;
    for &number in &frontier {
        let place = target.opaque_place(&body, number).await?;
        if place.is_some() {
            demands = demands.filter([term::is_constant(variable(number))])?;
        } else if tgd.foreign_key || is_optional(&body, number) || is_optional(&atoms, number) {
            demands = demands.filter([term::is_not_plain_null(variable(number))])?;
        }
        opaque = opaque.or(place);
    }
    if let Some(column) = opaque {
        finding.add(Finding::needs_labels(&column));
    }
    let names = tgd.existentials.iter().map(|e| e.name.clone());
    let head = Head {
        atoms,
        demands,
        wildcards: Variables::new(),
        skolems,
        names: (variables..).zip(names).collect(),
        origins,
    };
    let (unmet, uses) = head.check(target).await?;
    target.skolem_uses.add(uses);
    finding.add(unmet);
    Ok(finding)
}
