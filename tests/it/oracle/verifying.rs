//! `VERIFY` fails exactly if the oracle says that the result is no solution. Each result is that of a
//! case which lacks one of the rows or definitions that it is verified against.

use rand::prelude::*;

use super::case::{Case, Term};
use super::classical::{fired, satisfies};
use super::engine::Variant;
use super::generate::Recipe;
use super::instance::{Fact, homomorphic, show};
use super::script;
use super::shapes::{SHAPES, build};
use super::trials::{Fault, check};

const EVERYTHING: Recipe = Recipe {
    tgds: true,
    foreign_keys: true,
    egds: true,
    priorities: false,
    literals: true,
    conflicts: 0.3,
};

fn is_solution(case: &Case, facts: &[Fact]) -> bool {
    satisfies(case, facts) && homomorphic(&fired(case, &case.mappings), facts)
}

/// The case with an existential of each firing in place of every Skolem term.
fn without_skolem_terms(case: &Case) -> Case {
    let (mut case, mut seen) = (case.clone(), Vec::new());
    let atoms = case
        .mappings
        .iter_mut()
        .flat_map(|mapping| &mut mapping.head);
    for term in atoms.flat_map(|atom| &mut atom.terms) {
        if let Term::Skolem(..) = term {
            seen.push(term.clone());
            *term = Term::Existential(1000 + seen.iter().position(|other| other == term).unwrap());
        }
    }
    case
}

#[test]
fn verify_accepts_solutions_and_nothing_else() {
    let generate = |rng: &mut StdRng| match rng.random_bool(0.5) {
        true => EVERYTHING.case(rng),
        false => build(SHAPES.choose(rng).unwrap().1, 4, false, rng),
    };
    let refused = std::cell::Cell::new(0);
    check(20, generate, |case, rng| {
        let smaller = case.smaller();
        // Those that lack a definition come first, and are fewer.
        let definitions = smaller
            .iter()
            .filter(|other| other.rows() == case.rows())
            .count();
        let choice = if rng.random_bool(0.5) {
            &smaller[..definitions]
        } else {
            &smaller
        };
        let Some(made) = choice.choose(rng) else {
            return Ok(());
        };
        let Some((facts, verdict)) = Variant::default().verify_against(made, case)? else {
            return Ok(());
        };
        refused.set(refused.get() + usize::from(verdict.is_err()));
        // Skolem functions are checked one at a time, so `VERIFY` may accept a little more.
        let what = match &verdict {
            Ok(()) if !is_solution(&without_skolem_terms(case), &facts) => {
                "VERIFY missed a violation"
            }
            Err(_) if is_solution(case, &facts) => "VERIFY refused a solution",
            _ => return Ok(()),
        };
        let made = script::sources(made) + &script::definitions(made);
        Err(Fault::new(
            what,
            &format!(
                "{verdict:?} for\n{}which is the result of\n{made}",
                show(&facts)
            ),
        ))
    });
    assert!(refused.get() >= 5);
}
