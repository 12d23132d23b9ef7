//! What `on_conflict 'resolve'` guarantees.

use std::collections::{BTreeMap, BTreeSet};

use rand::prelude::*;

use super::case::{
    Atom, Case, Egd, Fd, FdForm, ForeignKey, Mapping, MappingForm, Priority, PriorityForm, Source,
    Term, Tgd, Type, terms,
};
use super::classical::{fired, satisfies, solve};
use super::compare::{self, describe};
use super::engine::{Tables, Variant};
use super::generate::{Recipe, constant};
use super::instance::{Fact, Value};
use super::spelling::{Numbers, Spelling};
use super::trials::{Fault, check};

const FDS: Recipe = Recipe {
    tgds: false,
    foreign_keys: false,
    egds: false,
    priorities: true,
    literals: true,
    conflicts: 0.8,
};

/// The places of `table_name`, `column_name`, `value` and `kept` in a row of `_conflicts`.
const TABLE: usize = 1;
const COLUMN: usize = 2;
const VALUE: usize = 4;
const KEPT: usize = 6;

fn field(conflict: &str, place: usize) -> &str {
    conflict.split('|').nth(place).unwrap()
}

/// The oracle's constant for the value in a row of `_conflicts`.
fn listed_value(case: &Case, conflict: &str) -> String {
    let index = |place| field(conflict, place)[1..].parse::<usize>().unwrap();
    let ty = case.tables[index(TABLE)][index(COLUMN)];
    case.spelling.constant(ty, field(conflict, VALUE))
}

pub fn guarantees(case: &Case, rng: &mut StdRng) -> Result<(), Fault> {
    let variant = Variant::default().resolving();
    let outcome = variant.run(case)?;
    let broken = match &outcome {
        Some(tables) => broken_guarantee(case, tables),
        None => Some("resolving found no solution"),
    };
    if let Some(what) = broken {
        return Err(Fault::new(what, &describe(&outcome)).in_run(&variant));
    }
    if solve(case).is_ok() {
        let failing = Variant::default().unverified();
        compare::identical((failing, &failing.run(case)?), (variant, &outcome))?;
    }
    compare::with_other_runs(case, variant, &outcome, rng)
}

fn broken_guarantee(case: &Case, Tables { facts, conflicts }: &Tables) -> Option<&'static str> {
    let listed: BTreeSet<_> = conflicts
        .iter()
        .map(|row| listed_value(case, row))
        .collect();
    let accounts_for = |given: &Fact, found: &Fact| {
        let mut cells = given.values.iter().zip(&found.values).enumerate();
        given.table == found.table
            && cells.all(|(column, (value, kept))| match value {
                Value::Constant(text) if value != kept => {
                    listed.contains(text.as_str()) && can_be_overruled(case, given.table, column)
                }
                _ => true,
            })
    };
    let mut given = fired(case, &case.mappings).into_iter();
    if !satisfies(case, facts) {
        Some("a dependency does not hold")
    } else if facts.windows(2).any(|pair| pair[0] == pair[1]) {
        Some("a row is repeated")
    } else if !given.all(|given| facts.iter().any(|found| accounts_for(&given, found))) {
        Some("a source value vanished")
    } else {
        (conflicts.is_empty() != solve(case).is_ok())
            .then_some("_conflicts is wrongly empty or not")
    }
}

/// Whether some dependency equates this column with something, or makes it follow a copy.
fn can_be_overruled(case: &Case, table: usize, column: usize) -> bool {
    let equates = |egd: &Egd| {
        let mut atoms = egd.body.iter().filter(|atom| atom.table == table);
        atoms.any(|atom| {
            let term = &atom.terms[column];
            egd.equalities.iter().any(|(a, b)| a == term || b == term)
        })
    };
    let determines = |fd: &Fd| fd.table == table && fd.rhs.contains(&column);
    let follows = |key: &ForeignKey| key.table == table && key.columns.contains(&column);
    let copies = |tgd: &Tgd| {
        let mut atoms = tgd.body.iter().filter(|atom| atom.table == table);
        atoms.any(|atom| terms(&tgd.head).any(|term| *term == atom.terms[column]))
    };
    case.fds.iter().any(determines)
        || case.tgds.iter().any(copies)
        || case.egds.iter().any(equates)
        || case.foreign_keys.iter().any(follows)
}

#[test]
fn resolving_fds_keeps_its_guarantees() {
    let coverage = check(25, |rng| FDS.case(rng), guarantees);
    coverage.expect(coverage.conflicts, 60);
    coverage.expect(coverage.cases - coverage.conflicts, 5);
}

#[test]
fn resolving_egds_and_foreign_keys_keeps_its_guarantees() {
    let recipe = Recipe {
        foreign_keys: true,
        egds: true,
        ..FDS
    };
    let coverage = check(20, |rng| recipe.case(rng), guarantees);
    coverage.expect(coverage.conflicts, 60);
}

#[test]
fn resolving_tgds_keeps_its_guarantees() {
    let recipe = Recipe {
        foreign_keys: true,
        tgds: true,
        ..FDS
    };
    let coverage = check(10, |rng| recipe.case(rng), guarantees);
    coverage.expect(coverage.conflicts, 50);
}

/// Sources of (key, value, rank) that are fused by key, each ranked by an expression over its column
/// or a constant, or by nothing.
pub fn ranked_fusion(rng: &mut StdRng) -> Case {
    let columns = vec![Type::Text, Type::Text, Type::Number];
    let atom = |table, width| Atom {
        table,
        terms: (0..width).map(Term::Variable).collect(),
    };
    let mut case = Case {
        tables: vec![vec![Type::Text; 2]],
        fds: vec![Fd {
            table: 0,
            lhs: vec![0],
            rhs: vec![1],
            form: FdForm::Key,
        }],
        spelling: Spelling::random(rng),
        ..Case::default()
    };
    for source in 0..3 {
        let rows = (0..6).map(|_| {
            let cell = |(column, ty): (usize, &Type)| {
                let value = constant(*ty, rng.random_range(0..if column == 0 { 6 } else { 3 }));
                (column == 0 || rng.random_bool(0.8)).then_some(value)
            };
            columns.iter().enumerate().map(cell).collect()
        });
        case.sources.push(Source {
            rows: rows.collect(),
            columns: columns.clone(),
        });
        let priorities = [
            None,
            Some(Term::Constant("1".into())),
            Some(Term::Variable(2)),
        ];
        let term = priorities.choose(rng).unwrap().clone();
        case.mappings.push(Mapping {
            form: MappingForm::ForEachTable,
            body: vec![atom(source, 3)],
            head: vec![atom(0, 2)],
            priority: term.map(|term| Priority::random(term, case.spelling, rng)),
        });
    }
    case
}

/// The value of a priority for a row of a [`ranked_fusion`], in eighths.
fn rank(case: &Case, priority: &Priority, row: &[Option<String>]) -> Option<i64> {
    let number = match &priority.term {
        Term::Constant(number) => Some(number),
        _ => row[2].as_ref(),
    };
    let half = 4 * i64::from(case.spelling.numbers == Numbers::Float);
    let eighths = number.map(|number| 8 * number.parse::<i64>().unwrap() + half);
    match priority.form {
        PriorityForm::Plain => eighths,
        PriorityForm::Negated => eighths.map(|n| -n),
        PriorityForm::Quarter => eighths.map(|n| n / 4),
        PriorityForm::Coalesced => eighths.or(Some(10)),
    }
}

/// For each key of a [`ranked_fusion`], its values and the highest rank of each.
fn candidates(case: &Case) -> BTreeMap<&String, BTreeMap<&String, Option<i64>>> {
    let mut keys: BTreeMap<_, BTreeMap<_, _>> = BTreeMap::new();
    for mapping in &case.mappings {
        for row in &case.sources[mapping.body[0].table].rows {
            let values = keys.entry(row[0].as_ref().unwrap()).or_default();
            let rank = (mapping.priority.as_ref()).and_then(|priority| rank(case, priority, row));
            if let Some(value) = &row[1] {
                let best = values.entry(value).or_insert(rank);
                *best = rank.max(*best);
            }
        }
    }
    keys
}

#[test]
fn the_highest_priority_wins_and_a_tie_is_unknown() {
    check(15, ranked_fusion, |case, rng| {
        let (mut facts, mut listed) = (Vec::new(), BTreeSet::new());
        for (key, ranks) in candidates(case) {
            let top = ranks.values().max();
            let best: Vec<_> = ranks
                .keys()
                .filter(|value| ranks.get(*value) == top)
                .collect();
            let winner = match best[..] {
                [only] => Value::Constant(only.to_string()),
                _ => Value::Blank,
            };
            if ranks.len() > 1 {
                listed.extend(
                    ranks
                        .keys()
                        .map(|value| format!("{value}|{}", best == [value])),
                );
            }
            facts.push(Fact {
                table: 0,
                values: vec![Value::Constant(key.clone()), winner],
            });
        }
        let variant = Variant::default()
            .split(rng)
            .resolving()
            .with_labels("none");
        let outcome = variant.run(case)?;
        let verdict = |row: &String| format!("{}|{}", listed_value(case, row), field(row, KEPT));
        let is_right = outcome.as_ref().is_some_and(|tables| {
            tables.facts == facts && listed == tables.conflicts.iter().map(verdict).collect()
        });
        let fault = || Fault::new("another value won", &describe(&outcome)).in_run(&variant);
        is_right.then_some(()).ok_or_else(fault)
    });
}
