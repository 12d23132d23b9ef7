//! The check of a target tgd or foreign key: its body's matches, as demands on its head.

use datafusion::prelude::lit;

use super::head::Head;
use super::report::Finding;
use super::skolem::SkolemTerm;
use super::target::Target;
use crate::error::Result;
use crate::model::{Term, Tgd};
use crate::query::joins::evaluate;
use crate::query::pattern::{Binding, identify, places_of, self_joined, variables_of};
use crate::query::relation::{Variables, variable};
use crate::query::term;

/// After the rule's variables come its existentials, and then the arguments of each.
pub async fn check(target: &Target, tgd: &Tgd) -> Result<Finding> {
    let variables = tgd.variables.len();
    let mut body = target.patterns(&[&tgd.body[..], &tgd.head].concat(), variables)?;
    let repeated = self_joined(&body);
    identify(&mut body, &repeated, Binding::Identity).await?;
    let atoms = body.split_off(tgd.body.len());
    let frontier = &variables_of(&body) & &variables_of(&atoms);

    let mut finding = Finding::default();
    let mut wanted = frontier.clone();
    let (mut skolems, mut keys) = (Vec::new(), Vec::new());
    for (index, existential) in tgd.existentials.iter().enumerate() {
        let Some(arguments) = &existential.arguments else {
            continue;
        };
        let arguments = arguments.iter().map(|argument| match argument {
            Term::Variable(number) => {
                wanted.insert(*number);
                let &(facts, column) = places_of(&body, *number).first()?;
                let ty = facts.table.columns[column].ty.data_type();
                Some((variable(*number), ty))
            }
            Term::Constant(constant) => Some((
                term::constant(lit(constant.value().ok()?)),
                constant.data_type(),
            )),
            Term::Existential(_) | Term::Omitted => None,
        });
        match arguments.collect() {
            Some(arguments) => {
                let (value, number) = (
                    variables + index,
                    variables + tgd.existentials.len() + index,
                );
                let (skolem, key) = SkolemTerm::new(&existential.name, value, number, arguments)?;
                keys.push((number, key));
                skolems.push(skolem);
            }
            None => finding.add(SkolemTerm::nested(&existential.name)),
        }
    }

    let mut demands = evaluate(&body, &wanted).await?.bind(keys)?;
    let mut opaque = target.opaque_join(&body).await?;
    for &number in &frontier {
        let place = target.opaque_place(&body, number).await?;
        if place.is_some() {
            demands = demands.filter([term::is_constant(variable(number))])?;
        } else if tgd.foreign_key {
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
    };
    finding.add(head.check(target).await?);
    Ok(finding)
}
