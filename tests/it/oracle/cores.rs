//! `core true`, against a core that is found by trying to do without each fact.

use rand::prelude::*;

use super::case::{Atom, Case, Mapping, MappingForm, Source, Term, Type};
use super::classical::{fired, satisfies, solve};
use super::compare::{self, describe};
use super::conditions;
use super::engine::Variant;
use super::generate::{Recipe, constant};
use super::instance::{Fact, Value, homomorphic, isomorphic, without_labels};
use super::trials::{Fault, check};

/// The search by brute force is slow on more.
const MOST_FACTS: usize = 40;

fn core_of(facts: &[Fact]) -> Vec<Fact> {
    let mut core = facts.to_vec();
    for index in (0..facts.len()).rev() {
        let mut rest = core.clone();
        rest.remove(index);
        if homomorphic(&core, &rest) {
            core = rest;
        }
    }
    core
}

fn is_the_core(case: &Case, variant: Variant, rng: &mut StdRng) -> Result<(), Fault> {
    let (whole, reduced) = (variant.unverified().run(case)?, variant.with_core());
    let outcome = reduced.run(case)?;
    let (Some(all), Some(core)) = (&whole, &outcome) else {
        return compare::identical((variant, &whole), (reduced, &outcome));
    };
    let fewer = reduced.unverified().split(rng);
    let fewer = fewer.with_labels(["linked", "none"].choose(rng).unwrap());
    let unlabelled = fewer.run(case)?.unwrap().facts;
    let ids = |facts: &[Fact]| {
        let cells = facts
            .iter()
            .flat_map(|it| it.values.iter().zip(&case.tables[it.table]));
        let mut ids: Vec<Value> = (cells.filter(|it| *it.1 == Type::Surrogate))
            .map(|it| it.0.clone())
            .collect();
        ids.sort();
        ids
    };
    let what = if !core.facts.iter().all(|fact| all.facts.contains(fact)) {
        "a row is not one of the ordinary result"
    } else if !isomorphic(&core.facts, &core_of(&all.facts)) {
        "the result is not the core"
    } else if !satisfies(case, &core.facts) {
        "a dependency does not hold"
    } else if without_labels(&unlabelled) != without_labels(&core.facts)
        || ids(&unlabelled) != ids(&core.facts)
    {
        "the option labels changes the core"
    } else {
        return compare::with_other_runs(case, reduced, &outcome, rng);
    };
    let detail = format!("all:\n{}core:\n{}", describe(&whole), describe(&outcome));
    Err(Fault::new(what, &detail).in_run(&reduced).in_run(&fewer))
}

/// Checks those of the generated cases that are small, and have redundant rows.
fn check_cores(count: u64, variant: Variant, generate: impl Fn(&mut StdRng) -> Case) {
    let redundant = |rng: &mut StdRng| loop {
        let case = generate(rng);
        let facts = solve(&case).map_or_else(|_| fired(&case, &case.mappings), |it| it.facts);
        if facts.len() <= MOST_FACTS && core_of(&facts).len() < facts.len() {
            return case;
        }
    };
    check(count, redundant, |case, rng| {
        is_the_core(case, variant, rng)
    });
}

#[test]
fn mappings_and_keys_give_the_core() {
    check_cores(12, Variant::default(), |rng| {
        let literals = rng.random_bool(0.5);
        let mut case = Recipe {
            literals,
            ..Recipe::default()
        }
        .case(rng);
        case.fds.retain(|_| rng.random_bool(0.5));
        case
    });
}

#[test]
fn target_rules_give_the_core() {
    check_cores(10, Variant::default(), |rng| {
        conditions::case(rng, false, false, true)
    });
}

#[test]
fn resolved_conflicts_give_the_core() {
    check_cores(4, Variant::default().resolving(), |rng| {
        let mut case = Recipe {
            priorities: true,
            conflicts: 1.0,
            ..Recipe::default()
        }
        .case(rng);
        case.fds.truncate(1);
        case
    });
}

/// Each firing makes a small graph of unknowns and constants, so the search has to go back.
#[test]
fn graphs_fold_onto_their_core() {
    check_cores(10, Variant::default(), |rng| {
        let mapping = |rng: &mut StdRng| {
            let node = |rng: &mut StdRng| match rng.random_bool(0.12) {
                true => Term::Variable(0),
                false => Term::Existential(rng.random_range(0..5)),
            };
            let edges = (0..rng.random_range(2..=7)).map(|_| Atom {
                table: usize::from(rng.random_bool(0.2)),
                terms: vec![node(rng), node(rng)],
            });
            Mapping {
                head: edges.collect(),
                form: MappingForm::Rule,
                body: vec![Atom {
                    table: 0,
                    terms: vec![Term::Variable(0)],
                }],
                priority: None,
            }
        };
        let rows = (0..rng.random_range(1..=2)).map(|it| vec![Some(constant(Type::Text, 4 + it))]);
        Case {
            sources: vec![Source {
                columns: vec![Type::Text],
                rows: rows.collect(),
            }],
            tables: vec![vec![Type::Text; 2]; 2],
            mappings: (0..rng.random_range(1..=3)).map(|_| mapping(rng)).collect(),
            ..Case::default()
        }
    });
}
