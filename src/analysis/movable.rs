//! Which unknowns a core could do without.
//!
//! A row is redundant if its unknowns can be mapped to other values so that it becomes another row.
//! An unknown that a key of constants determines cannot: the row that it maps to has that key too.
//! Nor can one that such a key determines in another cell:
//!
//! ```text
//! identity(email PRIMARY KEY, ?C), customer(?C PRIMARY KEY, name)     every email is known: nothing moves
//! ```

use super::positions::{self, PerPosition, Position, occurrences, positions_of};
use crate::model::{HeadTerm, Scenario, Term};

/// The positions that may hold an unknown which can be mapped to another value.
pub fn movable(scenario: &Scenario, has_unknowns: impl Fn(Position) -> bool) -> PerPosition<bool> {
    let mut movable = PerPosition::new(&scenario.tables, |position, _| has_unknowns(position));
    let writers = writers(scenario);
    let mut changed = true;
    while std::mem::take(&mut changed) {
        for fd in &scenario.fds {
            if fd.lhs.iter().all(|&column| !movable[(fd.table, column)]) {
                for &column in &fd.rhs {
                    changed |= std::mem::take(&mut movable[(fd.table, column)]);
                }
            }
        }
        for position in positions::all(&scenario.tables) {
            let is_held = |cells: &Vec<Position>| cells.iter().any(|&cell| !movable[cell]);
            if movable[position] && writers[position].iter().all(is_held) {
                (movable[position], changed) = (false, true);
            }
        }
    }
    movable
}

/// For each term that may put an unknown in a position, the positions that have that unknown too.
fn writers(scenario: &Scenario) -> PerPosition<Vec<Vec<Position>>> {
    let mut writers = PerPosition::new(&scenario.tables, |_, _| Vec::new());
    for mapping in &scenario.mappings {
        for (cell, term) in occurrences(&mapping.head) {
            writers[cell].push(match term {
                HeadTerm::Existential(_) => positions_of(&mapping.head, term),
                HeadTerm::Value(_) | HeadTerm::Omitted => Vec::new(),
            });
        }
    }
    for tgd in &scenario.tgds {
        let atoms = [&tgd.body[..], &tgd.head].concat();
        for (cell, term) in occurrences(&tgd.head) {
            writers[cell].push(match term {
                Term::Variable(_) | Term::Existential(_) => positions_of(&atoms, term),
                Term::Constant(_) | Term::Omitted => Vec::new(),
            });
        }
    }
    writers
}
