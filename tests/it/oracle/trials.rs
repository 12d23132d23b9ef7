//! Tries a property on seeded cases, and prints the smallest failing one as a script.

use std::env;
use std::ops::Range;

use rand::prelude::*;

use super::case::Case;
use super::classical::solve;
use super::engine::Variant;
use super::script;

/// The oracle is slow to match rules against more.
const MOST_ROWS_TO_CLASSIFY: usize = 200;

/// How a property failed.
#[derive(Debug)]
pub struct Fault {
    /// Stays the same while the case shrinks.
    what: String,
    detail: String,
    runs: String,
}

impl Fault {
    pub fn new(what: &str, detail: &str) -> Self {
        Self {
            what: what.into(),
            detail: detail.into(),
            runs: String::new(),
        }
    }

    pub fn in_run(mut self, variant: &Variant) -> Self {
        self.runs += &variant.script();
        self
    }

    fn is_fair_refusal(&self, case: &Case) -> bool {
        case.mixes_surrogates && self.detail.contains("could reach the")
    }
}

/// How many of the cases that passed were of each kind.
#[derive(Debug, Default)]
pub struct Coverage {
    pub cases: usize,
    pub conflicts: usize,
    pub late_keys: usize,
    pub target_steps: usize,
}

/// `count` seeds, or as many as `DFCHASE_CASES` says if that is more, from `DFCHASE_SEED` or 0 on.
pub fn seeds(count: u64) -> Range<u64> {
    let setting = |name| env::var(name).map_or(0, |value| value.parse::<u64>().expect(name));
    let first = setting("DFCHASE_SEED");
    first..first + setting("DFCHASE_CASES").max(count)
}

/// Checks `property` on a case for each of the [`seeds`].
pub fn check(
    count: u64,
    generate: impl Fn(&mut StdRng) -> Case,
    property: impl Fn(&Case, &mut StdRng) -> Result<(), Fault>,
) -> Coverage {
    let seeds = seeds(count);
    let count = seeds.end - seeds.start;
    let mut coverage = Coverage::default();
    let mut failures = Vec::new();
    for seed in seeds {
        let mut rng = StdRng::seed_from_u64(seed);
        let case = generate(&mut rng);
        match property(&case, &mut rng.clone()) {
            Ok(()) => coverage.add(&case),
            Err(fault) if fault.is_fair_refusal(&case) => {}
            Err(fault) => failures.push((seed, case, rng, fault)),
        }
    }
    let summary: Vec<_> = (failures.iter())
        .map(|(seed, _, _, fault)| format!("seed {seed}: {}", fault.what))
        .collect();
    if let Some((_, case, rng, fault)) = failures.into_iter().next() {
        let (case, fault) = shrink(case, fault, |case| property(case, &mut rng.clone()));
        panic!(
            "{} of {count} cases failed\n{}\n\nthe first, made smaller:\n{}{}{}\n{}\n{}",
            summary.len(),
            summary.join("\n"),
            script::sources(&case),
            script::definitions(&case),
            fault.runs,
            fault.what,
            fault.detail
        );
    }
    assert!(
        coverage.cases as u64 * 10 >= count * 9,
        "too many refusals: {coverage:?}"
    );
    coverage
}

fn shrink(
    mut case: Case,
    mut fault: Fault,
    property: impl Fn(&Case) -> Result<(), Fault>,
) -> (Case, Fault) {
    let mut next = 0;
    while let Some(smaller) = case.smaller().into_iter().nth(next) {
        match property(&smaller) {
            Err(again) if again.what == fault.what => (case, fault) = (smaller, again),
            _ => next += 1,
        }
    }
    (case, fault)
}

impl Coverage {
    fn add(&mut self, case: &Case) {
        self.cases += 1;
        if case.rows() > MOST_ROWS_TO_CLASSIFY {
            return;
        }
        match solve(case) {
            Ok(solution) => {
                self.late_keys += usize::from(solution.late_key);
                self.target_steps += usize::from(solution.target_step);
            }
            Err(_) => self.conflicts += 1,
        }
    }

    /// Checks that `part` is at least `percent` of the cases.
    #[track_caller]
    pub fn expect(&self, part: usize, percent: usize) {
        assert!(part * 100 >= self.cases * percent, "{self:?}");
    }
}
