//! Larger cases that spill under a tiny memory limit, and still give the oracle's result.

use rand::prelude::*;

use super::case::Term::{Existential, Omitted, Skolem, Variable};
use super::case::Type::{Number, Surrogate, Text};
use super::case::{
    Atom, Case, Fd, FdForm, Mapping, MappingForm, Priority, PriorityForm, Row, Source, Term, Type,
};
use super::compare;
use super::engine::Variant;
use crate::support::Setup;

const ROWS: usize = 10_000;
const MEMORY_LIMIT: usize = 1 << 20;

/// Two sources of [`ROWS`] rows, where `row` makes a row of a source from a random number.
fn sources(row: impl Fn(usize, usize) -> [String; 3]) -> Vec<Source> {
    let mut rng = StdRng::seed_from_u64(0);
    let mut source = |index| {
        let rows = (0..ROWS).map(|_| -> Row {
            let cells = row(index, rng.random_range(0..ROWS));
            cells
                .into_iter()
                .map(|cell| rng.random_bool(0.97).then_some(cell))
                .collect()
        });
        Source {
            columns: vec![Text, Text, Number],
            rows: rows.collect(),
        }
    };
    vec![source(0), source(1)]
}

/// Every table is keyed by its first column, and each source has a mapping with the given head.
fn case(sources: Vec<Source>, tables: &[&[Type]], heads: [&[(usize, &[Term])]; 2]) -> Case {
    let atom = |&(table, terms): &(usize, &[Term])| Atom {
        table,
        terms: terms.to_vec(),
    };
    let key = |(table, columns): (usize, &&[Type])| Fd {
        table,
        lhs: vec![0],
        rhs: (1..columns.len()).collect(),
        form: FdForm::Key,
    };
    let mapping = |(source, head): (usize, &[_])| Mapping {
        form: MappingForm::ForEachTable,
        body: vec![atom(&(source, &[0, 1, 2].map(Variable)))],
        head: head.iter().map(atom).collect(),
        priority: None,
    };
    Case {
        sources,
        tables: tables.iter().map(|columns| columns.to_vec()).collect(),
        fds: tables.iter().enumerate().map(key).collect(),
        mappings: heads.into_iter().enumerate().map(mapping).collect(),
        ..Case::default()
    }
}

fn limited(variant: Variant) -> Variant {
    let setup = Setup {
        partitions: 2,
        batch_size: 256,
        memory_limit: Some(MEMORY_LIMIT),
    };
    Variant { setup, ..variant }
}

fn assert_spills_and_agrees(case: &Case, variant: Variant) {
    let (limited, variant) = (limited(variant), variant.unverified());
    let unlimited = match variant.on_conflict {
        "fail" => compare::with_oracle(case, variant).unwrap(),
        _ => variant.run(case).unwrap(),
    };
    assert!(unlimited.as_ref().unwrap().facts.len() > ROWS / 2);
    compare::identical(
        (variant, &unlimited),
        (limited, &limited.run(case).unwrap()),
    )
    .unwrap();

    let plan = limited.analyze(case);
    let spilled = |line: &str| {
        line.split("spill_count=")
            .skip(1)
            .any(|n| !n.starts_with('0'))
    };
    let mut ours = plan
        .lines()
        .filter(|line| !line.contains("RepartitionExec"));
    assert!(ours.any(spilled), "{plan}");
}

fn fusion(name: impl Fn(usize, usize) -> String) -> Case {
    let [key, text, number] = [0, 1, 2].map(Variable);
    case(
        sources(|source, n| [format!("customer {n}"), name(source, n), n.to_string()]),
        &[&[Text, Text, Number]],
        [
            &[(0, &[key.clone(), text.clone(), Omitted])],
            &[(0, &[key, text, number])],
        ],
    )
}

#[test]
fn fusion_spills() {
    assert_spills_and_agrees(&fusion(|_, n| format!("name {n}")), Variant::default());
}

#[test]
fn resolving_spills() {
    let mut case = fusion(|source, n| format!("name {}", if n % 20 == 0 { source } else { n }));
    case.mappings[1].priority = Some(Priority {
        term: Variable(2),
        form: PriorityForm::Plain,
    });
    assert_spills_and_agrees(&case, Variant::default().resolving());
}

#[test]
fn stitching_spills() {
    // Identifiers link only within a group of eight, so no set is large.
    let row = |source, n: usize| {
        let other = n / 8 * 8 + (n * 3 + source) % 8;
        [
            format!("email {n}"),
            format!("device {other}"),
            (n / 8).to_string(),
        ]
    };
    let head: &[(usize, &[Term])] = &[
        (0, &[Variable(0), Existential(0)]),
        (0, &[Variable(1), Existential(0)]),
        (1, &[Existential(0), Variable(2)]),
    ];
    let case = case(
        sources(row),
        &[&[Text, Surrogate], &[Surrogate, Number]],
        [head, &head[..2]],
    );
    assert_spills_and_agrees(&case, Variant::default());
}

#[test]
fn vertical_partitioning_spills() {
    let row = |_, n: usize| {
        [
            format!("person {n}"),
            format!("firm {}", n / 3),
            n.to_string(),
        ]
    };
    let firm = || Skolem(0, vec![Variable(1)]);
    let case = case(
        sources(row),
        &[
            &[Text, Surrogate],
            &[Surrogate, Number, Surrogate],
            &[Surrogate, Text],
        ],
        [
            &[
                (0, &[Variable(0), Existential(0)]),
                (1, &[Existential(0), Variable(2), Omitted]),
            ],
            &[
                (0, &[Variable(0), Existential(0)]),
                (1, &[Existential(0), Omitted, firm()]),
                (2, &[firm(), Variable(1)]),
            ],
        ],
    );
    assert_spills_and_agrees(&case, Variant::default().interleaved());
}
