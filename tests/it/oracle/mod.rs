//! Seeded property tests, against a plain classical chase that shares no code with the engine.
//!
//! For a longer search, set `DFCHASE_CASES` to the number of cases per property and `DFCHASE_SEED`
//! to the first seed. Every case is also checked by `VERIFY`. `export` writes cases as scripts.

mod case;
mod classical;
mod compare;
mod conditions;
mod cores;
mod engine;
mod export;
mod generate;
mod generate_target;
mod instance;
mod pinned;
mod rejection;
mod resolution;
mod schemas;
mod script;
mod shapes;
mod solutions;
mod spelling;
mod spilling;
mod trials;
mod verifying;
