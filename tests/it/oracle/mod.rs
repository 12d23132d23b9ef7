//! Seeded property tests, against a plain classical chase that shares no code with the engine.
//!
//! For a longer search, set `DFCHASE_CASES` to the number of cases per property and `DFCHASE_SEED`
//! to the first seed.

mod case;
mod classical;
mod compare;
mod engine;
mod generate;
mod generate_target;
mod instance;
mod resolution;
mod script;
mod solutions;
mod spilling;
mod trials;
