//! The passes of a chase that has limits or `REJECT` guards.
//!
//! ```text
//! hopeful chase ──a guard is broken──► screening ──► chase without the rejected firings
//! ```
//!
//! Mostly no guard is broken, and the first pass is the only one. Each pass is an ordinary chase
//! of some scenario, so it spills, and runs on a cluster, as any other does.

use std::sync::Arc;

use super::rejections::Rejections;
use super::run::{Passed, Run, released};
use crate::analysis::{Analysis, Description, Pass, Screen};
use crate::error::{ErrorKind, Result};
use crate::model::{ChaseOptions, Labels};
use crate::output::Staging;
use crate::progress::Progress;

impl Run {
    /// Chases the firings that the guards admit.
    pub(super) async fn guarded(
        &mut self,
        staging: Option<Staging>,
        rewrites: bool,
    ) -> Result<Passed> {
        if self.analysis.description.pass == Pass::Hopeful {
            if let Some(output) = self.hope(staging.clone(), rewrites).await? {
                return Ok(output);
            }
            // The guards stay on, in case a body gives other rows this time.
            if self.leave_out_rejected().await?
                && let Some(output) = self.hope(staging.clone(), rewrites).await?
            {
                return Ok(output);
            }
            self.revise(|description| description.pass = Pass::Exact)?;
        } else {
            self.leave_out_rejected().await?;
        }
        self.pass(staging, rewrites).await
    }

    /// `None` if the chase has ended at a broken guard or a conflict.
    async fn hope(&mut self, staging: Option<Staging>, rewrites: bool) -> Result<Option<Passed>> {
        let before = self.state.runtime_env().memory_pool.reserved();
        // What fills the memory may be the very merges that a guard would refuse.
        let may_shrink =
            self.analysis.description.scenario.can_reject() && self.rejections.is_none();
        match self.pass(staging, rewrites).await {
            Err(error)
                if error.is_unproven() || may_shrink && error.kind() == ErrorKind::OutOfMemory =>
            {
                released(&self.state, before).await;
                self.restart_progress();
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }

    /// Returns whether any firing is rejected.
    async fn leave_out_rejected(&mut self) -> Result<bool> {
        let Some(rejections) = self.screen().await?.filter(|it| !it.is_empty()) else {
            return Ok(false);
        };
        if self.analysis.description.trace.is_some() {
            self.revise(|it| {
                it.trace
                    .iter_mut()
                    .for_each(|it| it.rejected = rejections.all())
            })?;
        } else {
            let mappings = &self.analysis.description.scenario.mappings;
            for (mapping, body) in mappings.iter().zip(&mut self.bodies) {
                body.rejected = Arc::new(rejections.of_mapping(&mapping.name));
            }
        }
        self.rejections = Some(Arc::new(rejections));
        Ok(true)
    }

    async fn screen(&self) -> Result<Option<Rejections>> {
        let whole = &self.analysis.description;
        let Some(Screen { scenario, mappings }) =
            Screen::new(&whole.scenario, whole.options.on_conflict)?
        else {
            return Ok(None);
        };
        let numbered = || mappings.iter().enumerate();
        let body_row = |(number, mapping)| Some((number, whole.body_rows.get(mapping)?.clone()));
        let analysis = Analysis::new(Description {
            scenario,
            options: ChaseOptions {
                labels: Labels::None,
                max_rounds: whole.options.max_rounds,
                ..ChaseOptions::default()
            },
            ranked: (numbered()
                .filter(|it| whole.ranked.contains(it.1))
                .map(|it| it.0))
            .collect(),
            body_rows: numbered().filter_map(body_row).collect(),
            trace: None,
            pass: Pass::Screen,
            ..whole.clone()
        })?;
        let bodies = mappings.iter().map(|&it| self.bodies[it].clone()).collect();
        let mut run = self.beside(analysis, bodies);
        let found = run.pass(None, false).await?.0.into_held().pop();
        self.restart_progress();
        match found {
            Some(table) => Rejections::read(&self.state, &*table.provider)
                .await
                .map(Some),
            None => Ok(None),
        }
    }

    fn revise(&mut self, change: impl FnOnce(&mut Description)) -> Result<()> {
        let mut description = self.analysis.description.clone();
        change(&mut description);
        self.analysis = Arc::new(Analysis::new(description)?);
        Ok(())
    }

    fn restart_progress(&self) {
        if let Some(progress) = self.state.config().get_extension::<Progress>() {
            progress.reset();
        }
    }
}
