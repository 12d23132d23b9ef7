//! The kernel: it chases one unit, a union of Saturation Sets, in memory.
//!
//! Chasing FDs is congruence closure. Every value of an assignment is a *node* of its class, and a
//! *fact* is one node per column. Take `person(email PRIMARY KEY, name)` and two assignments:
//!
//! ```text
//! nodes of email    0 'a@x'   1 'a@x'        fact 0 = (0, 0)
//! nodes of name     0 NULL    1 'Ada'        fact 1 = (1, 1)
//! ```
//!
//! Both emails have one value id, so the key pairs the facts ([`fds`]). Fact 1 is merged into fact
//! 0, and the names are united ([`values`]). The root of that group is the constant, and the
//! [`Solution`] has the row `('a@x', 'Ada')`. If a key reads a value that changes, the fact goes
//! back on the [`agenda`]. Target rules ([`rules`]) add facts and unite nodes in the same way.

mod admission;
mod agenda;
mod assignments;
mod check;
mod facts;
mod fds;
mod findings;
mod ids;
mod instance;
mod interleaved;
mod interner;
mod journal;
mod limits;
mod load;
mod rules;
mod solution;
#[cfg(test)]
mod tests;
mod tuple_map;
mod values;

pub use admission::Violation;
pub use findings::Findings;
pub use ids::{EMPTY, Fact, Node, ValueId};
pub use instance::Instance;
pub use interner::Interner;
pub use journal::{Dependency, History, Maker, Matched, Step};
pub use limits::Excess;
pub use solution::{Portion, Solution};
pub use values::Candidate;

use crate::error::Result;
use crate::model::Strategy;

/// Lets the caller stop the kernel.
pub trait Supervisor: Sync {
    /// How many threads the unit may use.
    fn threads(&self) -> usize;

    /// Fails if the chase is cancelled, or may not hold `bytes` in all.
    fn check(&self, bytes: usize) -> Result<()>;
}

/// What one run of the kernel did.
#[derive(Debug, Default, Clone, Copy)]
pub struct Statistics {
    /// Egd steps that made two facts agree.
    pub merges: usize,
    /// Known for the interleaved strategy only.
    pub sets: usize,
    pub largest_set: usize,
    pub tgd_firings: usize,
}

impl Instance<'_> {
    /// Chases a loaded unit to termination, and returns what other stages need to know.
    pub fn chase(&mut self) -> Result<Vec<Findings>> {
        match self.analysis.options().strategy {
            Strategy::Interleaved => interleaved::chase(self)?,
            Strategy::Batched => {
                for block in self.stage.blocks.indexes() {
                    let rows = self.distinct_firings(block);
                    self.add_assignments(block, &rows)?;
                }
                self.apply_fds()?;
            }
        }
        if self.stage.has_rules() {
            rules::chase(self)?;
        }
        if self.stage.has_rules() || self.stage.has_elections() {
            (self.classes.iter_mut()).for_each(|values| values.elect(&self.blocks));
            self.agenda
                .wake_determinants(self.stage.determinants.indexes());
            self.apply_fds()?;
            self.journal.breaches = rules::breaches(self)?;
        }
        if cfg!(debug_assertions) {
            self.check_invariants();
        }
        let findings = self.finish()?;
        self.journal.counts = self.count_limits();
        Ok(findings)
    }

    /// Whether the chased unit has a conflict that no policy settles, or breaks a denial or a limit.
    pub fn is_broken(&self) -> bool {
        self.has_failed() || !self.breaches().is_empty() || !self.counts().excesses.is_empty()
    }
}
