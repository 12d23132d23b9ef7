//! A chase gives the oracle's result, and the same rows and labels however it is run.

use rand::prelude::*;

use super::case::{Case, Type};
use super::compare::{self, describe};
use super::engine::Variant;
use super::generate::Recipe;
use super::instance::{Fact, Value};
use super::script;
use super::trials::{Fault, check};
use crate::support::Sandbox;

const FDS: Recipe = Recipe {
    tgds: false,
    foreign_keys: false,
    egds: false,
    priorities: false,
    literals: true,
    conflicts: 0.25,
};

const EVERYTHING: Recipe = Recipe {
    tgds: true,
    foreign_keys: true,
    egds: true,
    ..FDS
};

fn right_and_deterministic(case: &Case, rng: &mut StdRng) -> Result<(), Fault> {
    let variant = Variant::default();
    let outcome = compare::with_oracle(case, variant)?;
    compare::with_other_runs(case, variant, &outcome, rng)
}

#[test]
fn split_work_gives_the_oblivious_chase() {
    let coverage = check(
        60,
        |rng| FDS.case(rng),
        |case, rng| {
            let variant = Variant::default().split(rng);
            let variant = if rng.random_bool(0.3) {
                variant.interleaved()
            } else {
                variant
            };
            compare::with_oracle(case, variant).map(drop)
        },
    );
    coverage.expect(coverage.late_keys, 30);
    coverage.expect(coverage.conflicts, 10);
}

#[test]
fn rows_and_labels_depend_only_on_the_input() {
    let coverage = check(20, |rng| FDS.case(rng), right_and_deterministic);
    coverage.expect(coverage.late_keys, 25);
}

#[test]
fn target_dependencies_give_one_universal_solution() {
    let coverage = check(30, |rng| EVERYTHING.case(rng), right_and_deterministic);
    coverage.expect(coverage.target_steps, 25);
    coverage.expect(coverage.conflicts, 5);
}

#[test]
fn fewer_labels_hide_only_labels() {
    let generate = |rng: &mut StdRng| {
        let recipe = *[FDS, FDS, EVERYTHING].choose(rng).unwrap();
        Recipe {
            conflicts: 0.05,
            ..recipe
        }
        .case(rng)
    };
    check(16, generate, |case, rng| {
        let all = Variant::default();
        let (linked, none) = (
            all.split(rng).with_labels("linked"),
            all.split(rng).with_labels("none"),
        );
        let whole = all.unverified().run(case)?;
        for (variant, outcome) in [
            (linked, compare::with_oracle(case, linked)?),
            (none, none.run(case)?),
        ] {
            let agree = match (&whole, &outcome) {
                (Some(whole), Some(part)) => agree(case, variant, &whole.facts, &part.facts),
                (whole, part) => whole == part,
            };
            if !agree {
                let detail = format!("all:\n{}fewer:\n{}", describe(&whole), describe(&outcome));
                return Err(Fault::new("labels change the rows", &detail).in_run(&variant));
            }
        }
        Ok(())
    });
}

/// Whether `part` is `whole` with the labels of some columns left out: of all that are not
/// `SURROGATE`, if the variant asks for none.
fn agree(case: &Case, variant: Variant, whole: &[Fact], part: &[Fact]) -> bool {
    let is_hidden = |table: usize, column: usize| {
        let blank = |fact: &Fact| fact.table == table && fact.values[column] == Value::Blank;
        case.tables[table][column] != Type::Surrogate
            && (variant.labels == "none" || part.iter().any(blank))
    };
    let mut expected = whole.to_vec();
    for fact in &mut expected {
        for (column, value) in fact.values.iter_mut().enumerate() {
            if matches!(value, Value::Unknown(_)) && is_hidden(fact.table, column) {
                *value = Value::Blank;
            }
        }
    }
    expected.sort();
    expected == part && !whole.iter().any(|fact| fact.values.contains(&Value::Blank))
}

#[test]
fn unrelated_rows_leave_labels_alone() {
    let generate = |rng: &mut StdRng| {
        let recipe = *[FDS, EVERYTHING].choose(rng).unwrap();
        Recipe {
            literals: false,
            conflicts: 0.0,
            ..recipe
        }
        .case(rng)
    };
    check(12, generate, |case, rng| {
        let variant = Variant::default().split(rng);
        let before = variant.unverified().run(case)?;
        let after = variant.run(&with_strangers(case))?;
        match (&before, &after) {
            (Some(old), Some(new)) if old.facts.iter().all(|f| new.facts.contains(f)) => Ok(()),
            _ => {
                let detail = format!("before:\n{}after:\n{}", describe(&before), describe(&after));
                Err(
                    Fault::new("a renamed copy of the rows changed a row", &detail)
                        .in_run(&variant),
                )
            }
        }
    });
}

/// The case with a copy of each source row in front, in values that the case does not have.
fn with_strangers(case: &Case) -> Case {
    let mut larger = case.clone();
    for source in &mut larger.sources {
        let mut strangers = source.rows.clone();
        for (cell, ty) in strangers
            .iter_mut()
            .flat_map(|row| row.iter_mut().zip(&source.columns))
        {
            if let Some(text) = cell {
                text.insert_str(0, if *ty == Type::Number { "100" } else { "other " });
            }
        }
        source.rows.splice(0..0, strangers);
    }
    larger
}

#[test]
fn a_case_prints_as_a_script_that_ends_the_same_way() {
    check(
        4,
        |rng| {
            Recipe {
                conflicts: 0.5,
                ..EVERYTHING
            }
            .case(rng)
        },
        |case, rng| {
            let variant = Variant::default().split(rng);
            let status = if variant.run(case)?.is_some() { 0 } else { 3 };
            let script = script::sources(case) + &script::definitions(case) + &variant.script();
            let run = Sandbox::new().sql(&script);
            assert_eq!(run.status, Some(status), "{script}{}", run.stderr);
            Ok(())
        },
    );
}
