//! Writes seeded cases as scripts, on which two builds of `dfchase` can be compared.
//!
//! ```sh
//! DFCHASE_SCRIPTS=folder DFCHASE_CASES=600 cargo test --test it oracle::export -- --ignored
//! ```

use std::path::PathBuf;
use std::{env, fs};

use rand::prelude::*;

use super::case::Case;
use super::engine::Variant;
use super::generate::Recipe;
use super::resolution::ranked_fusion;
use super::script;
use super::shapes::{SHAPES, build};
use super::trials::seeds;

/// The name of the generator whose turn it is, and a case. A `dirty` one likely has conflicts.
fn generate(turn: usize, dirty: bool, rng: &mut StdRng) -> (&'static str, Case) {
    let recipe = |tgds, foreign_keys, egds| Recipe {
        tgds,
        foreign_keys,
        egds,
        priorities: dirty,
        literals: true,
        conflicts: if dirty { 0.8 } else { 0.05 },
    };
    let recipes = [
        ("fds", recipe(false, false, false)),
        ("foreign-keys", recipe(false, true, false)),
        ("egds", recipe(false, true, true)),
        ("tgds", recipe(true, true, false)),
        ("everything", recipe(true, true, true)),
    ];
    let rows = *[7, 7, 30, 30, 200, 2_000].choose(rng).unwrap();
    // Stars vary most, so they get two turns.
    let shapes = [&SHAPES[..], &SHAPES[..1]].concat();
    match turn % (recipes.len() + shapes.len() + 1) {
        0 => ("ranked", ranked_fusion(rng)),
        turn if turn <= recipes.len() => (recipes[turn - 1].0, recipes[turn - 1].1.case(rng)),
        turn => {
            let (name, shape) = shapes[turn - 1 - recipes.len()];
            (name, build(shape, rows, dirty, rng))
        }
    }
}

#[test]
#[ignore = "needs DFCHASE_SCRIPTS"]
fn cases_are_written_as_scripts() {
    let folder = PathBuf::from(env::var_os("DFCHASE_SCRIPTS").expect("DFCHASE_SCRIPTS is not set"));
    fs::create_dir_all(&folder).unwrap();
    for seed in seeds(100) {
        let rng = &mut StdRng::seed_from_u64(seed);
        let dirty = rng.random_bool(0.4);
        let (name, case) = generate(seed as usize, dirty, rng);
        let labels = ["linked", "linked", "all", "none"].choose(rng).unwrap();
        let mut variant = Variant::default().with_labels(labels);
        if dirty || name == "ranked" {
            variant = variant.resolving();
        }
        if rng.random_bool(0.2) {
            variant = variant.interleaved();
        }
        if case.rows() < 100 && rng.random_bool(0.5) {
            variant = variant.split(rng);
            variant.setup.memory_limit = None;
        }
        let text = script::sources(&case) + &script::definitions(&case) + &variant.script();
        fs::write(folder.join(format!("{seed:04}-{name}.sql")), text).unwrap();
    }
}
