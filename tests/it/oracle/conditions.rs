//! Rules with conditions, and denials.

use rand::prelude::*;

use super::case::{Atom, Case, Comparison, Egd, Operator, Scope, Term, Type};
use super::classical::{Failure, solve};
use super::compare;
use super::engine::Variant;
use super::generate::{Recipe, constant};
use super::resolution::guarantees;
use super::spelling::Spelling;
use super::trials::check;

pub fn holds(a: &str, operator: Operator, b: &str) -> bool {
    let [x, y] = [a, b].map(|constant| Spelling::default().text(constant));
    match operator {
        Operator::Equal => a == b,
        Operator::Unequal => a != b,
        Operator::Less => a.parse::<usize>().unwrap() < b.parse().unwrap(),
        Operator::AsLong => x.len() == y.len(),
        Operator::Alike => strsim::damerau_levenshtein(&x, &y) <= 1,
    }
}

fn scope(case: &Case, body: &[Atom]) -> Scope {
    let cells = (body.iter()).flat_map(|atom| atom.terms.iter().zip(&case.tables[atom.table]));
    let variables = cells.filter_map(|(term, ty)| match term {
        Term::Variable(variable) => Some((*variable, *ty)),
        _ => None,
    });
    variables.collect()
}

fn operator(ty: Type, rng: &mut StdRng) -> Option<Operator> {
    use Operator::{Alike, AsLong, Equal, Less, Unequal};
    let fitting: &[Operator] = match ty {
        Type::Text => &[Equal, Unequal, AsLong, AsLong, Alike, Alike],
        Type::Number => &[Equal, Unequal, Less],
        Type::Surrogate => &[],
    };
    fitting.choose(rng).copied()
}

fn condition(case: &Case, body: &[Atom], rng: &mut StdRng) -> Vec<Comparison> {
    let scope = scope(case, body);
    let comparisons = (0..rng.random_range(1..=2)).filter_map(|_| {
        let &(variable, ty) = scope.choose(rng)?;
        let operator = operator(ty, rng)?;
        let others = scope.iter().filter(|it| it.1 == ty && it.0 != variable);
        let other = match others.choose(rng).filter(|_| rng.random_bool(0.8)) {
            Some(other) => Term::Variable(other.0),
            None => Term::Constant(constant(ty, rng.random_range(0..5))),
        };
        Some((Term::Variable(variable), operator, other))
    });
    comparisons.collect()
}

/// Compares two rows of one table column by column, and equates a column.
fn matching_rule(case: &Case, rng: &mut StdRng) -> Egd {
    let table = rng.random_range(0..case.tables.len());
    let (types, width) = (&case.tables[table], case.tables[table].len());
    let mut columns = Vec::from_iter(0..width);
    columns.shuffle(rng);
    let block = columns.get(2).filter(|_| rng.random_bool(0.5));
    let twin = |column| Term::Variable(column + width * usize::from(Some(&column) != block));
    let (equated, compared) = (columns[0], columns[1]);
    let sides = [
        Vec::from_iter((0..width).map(Term::Variable)),
        Vec::from_iter((0..width).map(twin)),
    ];
    let comparison = |operator| (Term::Variable(compared), operator, twin(compared));
    Egd {
        body: sides.map(|terms| Atom { table, terms }).into(),
        condition: Vec::from_iter(operator(types[compared], rng).map(comparison)),
        equalities: vec![(Term::Variable(equated), twin(equated))],
    }
}

/// Up to three atoms, each of which mostly joins the one before.
fn denial(case: &Case, rng: &mut StdRng) -> Egd {
    let (mut body, mut next) = (Vec::<Atom>::new(), 0..);
    for _ in 0..rng.random_range(1..=3) {
        let table = rng.random_range(0..case.tables.len());
        let types = &case.tables[table];
        let mut terms = Vec::from_iter(next.by_ref().take(types.len()).map(Term::Variable));
        let (earlier, column) = (
            scope(case, &body[body.len().saturating_sub(1)..]),
            rng.random_range(0..types.len()),
        );
        if let Some(joined) = earlier
            .iter()
            .filter(|it| it.1 == types[column])
            .choose(rng)
        {
            terms[column] = Term::Variable(joined.0);
        }
        body.push(Atom { table, terms });
    }
    Egd {
        condition: condition(case, &body, rng),
        body,
        equalities: Vec::new(),
    }
}

/// A case with conditions that has a solution, or has none, as `is_solvable` asks.
pub fn case(rng: &mut StdRng, priorities: bool, denials: bool, is_solvable: bool) -> Case {
    loop {
        let plain = Recipe {
            tgds: rng.random_bool(0.5),
            foreign_keys: rng.random_bool(0.3),
            egds: true,
            priorities,
            literals: true,
            ..Recipe::default()
        }
        .case(rng);
        for _ in 0..10 {
            let mut case = plain.clone();
            case.foreign_keys.retain(|key| key.table != key.parent);
            for tgd in &mut case.tgds {
                tgd.condition = condition(&plain, &tgd.body, rng);
            }
            for egd in &mut case.egds {
                egd.condition = condition(&plain, &egd.body, rng);
            }
            case.egds.push(matching_rule(&plain, rng));
            if denials && solve(&case).is_err() {
                continue;
            }
            case.egds.extend(denials.then(|| denial(&plain, rng)));
            match solve(&case) {
                Ok(solution) if is_solvable && solution.target_step => return case,
                Err(Failure::Conflict) if !is_solvable => return case,
                _ => {}
            }
        }
    }
}

fn check_against_oracle(count: u64, denials: bool, solvable: f64) {
    let generate = |rng: &mut StdRng| {
        let is_solvable = rng.random_bool(solvable);
        case(rng, false, denials, is_solvable)
    };
    check(count, generate, |case, rng| {
        let variant = Variant::default();
        let outcome = compare::with_oracle(case, variant)?;
        compare::with_other_runs(case, variant, &outcome, rng)
    });
}

#[test]
fn conditions_give_the_classical_chase() {
    check_against_oracle(16, false, 0.8);
}

#[test]
fn a_denial_fails_exactly_if_the_classical_chase_matches_it() {
    check_against_oracle(16, true, 0.4);
}

#[test]
fn resolving_satisfies_rules_with_conditions() {
    check(8, |rng| case(rng, true, false, false), guarantees);
}
