//! The kernel: it chases a union of Saturation Sets in memory.
//!
//! Chasing FDs is congruence closure. Every value of an assignment is a *node* of its class, and a
//! fact is one node per column. Union-find merges nodes ([`values`]), each FD has an index from keys
//! to facts, and a fact whose key changes is looked up again ([`fds`]).

mod constants;
mod facts;
mod fds;
mod groups;
mod instance;
mod interleaved;
mod load;
mod merge;
mod report;
mod rules;
mod solution;
mod threads;
mod tuple_map;
mod values;

pub use report::{CONFLICTS_SCHEMA, Report, TraceLine, conflict_columns};
pub use solution::{Portion, Solution};

use crate::analysis::Analysis;
use crate::error::Result;
use crate::model::Strategy;
use crate::rows::Slice;
use instance::Instance;

/// Lets the caller stop the kernel.
pub trait Supervisor: Sync {
    /// How many threads one large Saturation Set may use.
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

/// A union of Saturation Sets, loaded and ready to be chased.
pub struct Unit<'a>(Instance<'a>);

impl<'a> Unit<'a> {
    /// Copies in the assignments of each of the component's blocks.
    pub fn load(
        analysis: &'a Analysis,
        component: usize,
        blocks: &[Vec<Slice>],
        supervisor: &'a dyn Supervisor,
    ) -> Result<Self> {
        Instance::load(analysis, component, blocks, supervisor).map(Self)
    }

    /// Chases to termination, and adds conflicts and counts to `report`.
    pub fn chase(self, report: &mut Report) -> Result<Solution> {
        let Self(mut instance) = self;
        match instance.analysis.options().strategy {
            Strategy::Interleaved => interleaved::chase(&mut instance)?,
            Strategy::Batched => {
                for block in 0..instance.blocks.len() {
                    let rows = instance.distinct_firings(block);
                    instance.add_assignments(block, &rows)?;
                }
                instance.apply_fds()?;
            }
        }
        if instance.component.has_rules() {
            rules::chase(&mut instance)?;
            instance
                .dirty
                .extend(0..instance.component.determinants.len());
            instance.apply_fds()?;
        }
        Solution::new(instance, report)
    }
}
