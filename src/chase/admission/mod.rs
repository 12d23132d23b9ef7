//! Decides which firings are rejected: it chases them one at a time, and takes back each that
//! breaks a guard.
//!
//! ```text
//! 1  identity('ada@x', c1), customer(c1, 'A1')       admitted
//! 2  identity('bo@x', c2),  customer(c2, 'B7')       admitted
//! 3  identity('kiosk', c3), identity('ada@x', c3)    admitted: c3 = c1
//! 4  identity('kiosk', c4), identity('bo@x', c4)     c4 = c1 = c2, so 'A1' = 'B7': rejected
//! ```
//!
//! The kernel works on whole columns and cannot go back, so this is a second, smaller chase over a
//! [`state`] with an undo log. It yields verdicts only. A guard that is broken stays broken as the
//! chase goes on, so the order of its steps does not change a verdict.

mod rules;
mod state;
mod trial;

use std::cmp::Reverse;

use super::ids::ValueId;
use super::instance::{Instance, check_count};
use super::journal::Dependency;
use crate::analysis::{BlockId, RelationId};
use crate::error::Result;
use trial::Trial;

/// How a firing would have broken a guard. The values are ids in their classes.
#[derive(Debug)]
pub enum Violation {
    Clash {
        dependency: Dependency,
        place: (RelationId, usize),
        values: [ValueId; 2],
    },
    /// A limit, by its number in the scenario, and the row that would have been one too many.
    Limit(usize, RelationId, Vec<ValueId>),
    /// A denial, by its number in the stage, and the value of each variable in a match.
    Denial(usize, Vec<ValueId>),
}

impl Instance<'_> {
    /// Shows `reject` each firing that is rejected, as its block and its hash. The stage has one
    /// block for each mapping, and all its classes are keyed.
    pub fn screen(
        &self,
        mut reject: impl FnMut(BlockId, u128, Violation) -> Result<()>,
    ) -> Result<()> {
        let mut trial = Trial::new(self);
        for block in self.stage.blocks.indexes() {
            let turns = self.turns(block)?;
            for rows in turns.chunks(1 << 10) {
                check_count(trial.state.count())?;
                self.check_memory(trial.state.memory() + turns.len() * 4)?;
                for &row in rows {
                    if let Some(violation) = trial.admit(block, row)? {
                        let firing = self.blocks[block].firings().get_u128(row as usize);
                        reject(block, firing.unwrap_or_default(), violation)?;
                    }
                }
            }
        }
        Ok(())
    }

    /// One row for each firing of a block: the highest priority first, and then by hash.
    fn turns(&self, block: BlockId) -> Result<Vec<u32>> {
        let assignments = &self.blocks[block];
        let turn = |row: usize| {
            // Most priorities fit one number, which compares without a look at memory.
            let (priority, mut start) = (assignments.priority(row), [0; 16]);
            let (first, rest) = priority.split_at(priority.len().min(16));
            start[..first.len()].copy_from_slice(first);
            let rest = Some(rest).filter(|rest| !rest.is_empty());
            let firing = assignments.firings().get_u128(row).unwrap_or_default();
            (
                Reverse(u128::from_be_bytes(start)),
                Reverse(rest),
                firing,
                row as u32,
            )
        };
        self.check_memory(assignments.rows() * 64)?;
        let mut turns = Vec::from_iter((0..assignments.rows()).map(turn));
        turns.sort_unstable();
        turns.dedup_by_key(|turn| turn.2);
        Ok(turns.iter().map(|turn| turn.3).collect())
    }
}
