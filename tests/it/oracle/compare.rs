//! The comparisons that the properties are made of.

use rand::prelude::*;

use super::case::Case;
use super::classical::{satisfies, solve};
use super::engine::{Outcome, Variant};
use super::instance::{Fact, homomorphic, isomorphic, show, with_labels};
use super::trials::Fault;

/// Runs `variant`, and checks its result against the classical chase.
pub fn with_oracle(case: &Case, variant: Variant) -> Result<Outcome, Fault> {
    let outcome = variant.run(case)?;
    let expected = solve(case).ok().map(|solution| solution.facts);
    let what = match (&outcome, &expected) {
        (None, None) => None,
        (None, Some(_)) => Some("a solution was missed"),
        (Some(_), None) => Some("a conflict was missed"),
        (Some(tables), Some(expected)) => difference(case, &with_labels(&tables.facts), expected),
    };
    let Some(what) = what else { return Ok(outcome) };
    let expected = show(&expected.unwrap_or_default());
    let detail = format!("engine:\n{}oracle:\n{expected}", describe(&outcome));
    Err(Fault::new(what, &detail).in_run(&variant))
}

fn difference(case: &Case, found: &[Fact], expected: &[Fact]) -> Option<&'static str> {
    if case.tgds.is_empty() && case.foreign_keys.is_empty() {
        (!isomorphic(found, expected)).then_some("the result is not isomorphic to the oracle's")
    } else if !homomorphic(expected, found) {
        Some("the result lacks something")
    } else if !homomorphic(found, expected) {
        Some("the result is not universal")
    } else if found.windows(2).any(|pair| pair[0] == pair[1]) {
        Some("a row is repeated")
    } else {
        (!satisfies(case, found)).then_some("a dependency does not hold")
    }
}

/// Checks that `outcome`, which `variant` gave, is also what either strategy gives when the work
/// is split and the rows come in another order.
pub fn with_other_runs(
    case: &Case,
    variant: Variant,
    outcome: &Outcome,
    rng: &mut StdRng,
) -> Result<(), Fault> {
    for other in [variant.split(rng), variant.split(rng).interleaved()] {
        let other = other.unverified();
        let mut shuffled = case.clone();
        shuffled
            .sources
            .iter_mut()
            .for_each(|source| source.rows.shuffle(rng));
        identical((variant, outcome), (other, &other.run(&shuffled)?))?;
    }
    let stepped = variant.in_steps(case).unverified();
    identical((variant, outcome), (stepped, &stepped.run(case)?))
}

pub fn identical(first: (Variant, &Outcome), second: (Variant, &Outcome)) -> Result<(), Fault> {
    if first.1 == second.1 {
        return Ok(());
    }
    let detail = format!(
        "first:\n{}second:\n{}",
        describe(first.1),
        describe(second.1)
    );
    Err(Fault::new("two runs differ", &detail)
        .in_run(&first.0)
        .in_run(&second.0))
}

pub fn describe(outcome: &Outcome) -> String {
    match outcome {
        None => "  no solution\n".into(),
        Some(tables) => {
            let conflicts = tables.conflicts.iter().take(100);
            conflicts.fold(show(&tables.facts), |text, row| {
                format!("{text}  conflict {row}\n")
            })
        }
    }
}
