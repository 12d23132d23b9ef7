//! Ordinary schemas give the oracle's result: with few rows exactly, and with thousands under a tiny
//! memory limit too.

use std::collections::BTreeSet;

use rand::prelude::*;

use super::case::Case;
use super::classical::solve;
use super::compare;
use super::engine::Variant;
use super::instance::{Fact, Value, without_labels};
use super::resolution::guarantees;
use super::shapes::{SHAPES, Shape, build};
use super::trials::{Fault, check};
use crate::support::Setup;

const FEW_ROWS: usize = 7;
const MANY_ROWS: usize = 2_000;
const TINY: Setup = Setup {
    partitions: 2,
    batch_size: 256,
    memory_limit: Some(2 << 20),
};

fn shape(name: &str) -> Shape {
    SHAPES.iter().find(|shape| shape.0 == name).unwrap().1
}

fn is_right_with_few_rows(name: &str, cases: u64) {
    let generate = |dirty| move |rng: &mut StdRng| build(shape(name), FEW_ROWS, dirty, rng);
    let coverage = check(cases, generate(false), |case, rng| {
        let variant = Variant::default().with_labels(["all", "linked"].choose(rng).unwrap());
        let outcome = compare::with_oracle(case, variant)?;
        compare::with_other_runs(case, variant, &outcome, rng)
    });
    assert_eq!(coverage.conflicts, 0);
    check(cases, generate(true), guarantees);
}

#[test]
fn stars() {
    is_right_with_few_rows("star", 8);
}

#[test]
fn golden_records() {
    is_right_with_few_rows("golden", 3);
}

#[test]
fn tables_that_an_egd_matches() {
    is_right_with_few_rows("matching", 4);
}

#[test]
fn foreign_keys_that_are_filled_late() {
    is_right_with_few_rows("filled", 8);
}

#[test]
fn hierarchies() {
    is_right_with_few_rows("hierarchy", 2);
}

/// What isomorphic results have in common, and is quick to compare.
fn outline(facts: &[Fact]) -> (Vec<Fact>, usize) {
    let values = facts.iter().flat_map(|fact| &fact.values);
    let unknowns: BTreeSet<_> = values.filter(|v| matches!(v, Value::Unknown(_))).collect();
    (without_labels(facts), unknowns.len())
}

fn fits_a_tiny_limit(case: &Case, variant: Variant) -> Result<(), Fault> {
    let limited = Variant {
        setup: TINY,
        ..variant
    };
    let (roomy, outcome) = (variant.unverified(), limited.run(case)?);
    compare::identical((roomy, &roomy.run(case)?), (limited, &outcome))?;
    // The oracle is too slow to match rules against so many facts.
    if variant.on_conflict == "fail" && case.tgds.is_empty() && case.egds.is_empty() {
        let expected = solve(case).ok().map(|solution| outline(&solution.facts));
        if outcome.map(|tables| outline(&tables.facts)) != expected {
            return Err(Fault::new("the result is not the oracle's", "").in_run(&limited));
        }
    }
    Ok(())
}

#[test]
fn thousands_of_rows_fit_a_tiny_limit() {
    for (name, resolves) in [
        ("star", false),
        ("golden", true),
        ("matching", false),
        ("hierarchy", false),
    ] {
        let variant = match resolves {
            true => Variant::default().resolving(),
            false => Variant::default(),
        };
        let generate = |rng: &mut StdRng| build(shape(name), MANY_ROWS, resolves, rng);
        check(1, generate, |case, _| fits_a_tiny_limit(case, variant));
    }
}
