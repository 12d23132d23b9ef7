//! Adapters to the steps in which DataFusion opens and decodes a file.

use std::fmt;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::error::ArrowError;
use datafusion::common::{DataFusionError, Result};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::FileOpener;
use datafusion_datasource::morsel::{Morsel, MorselPlan, MorselPlanner, Morselizer};
use futures::stream::BoxStream;
use futures::{StreamExt, TryFutureExt, TryStreamExt};
use object_store::ObjectStore;
use object_store::path::Path;

use super::location::file_name;
use crate::error::Error;

/// Adds the file's name to the errors of every step.
#[derive(Debug)]
pub struct Naming {
    pub inner: Box<dyn Morselizer>,
    pub store: Arc<dyn ObjectStore>,
}

#[derive(Debug, Clone)]
struct File(Arc<dyn ObjectStore>, Path);

impl File {
    /// A fault in a pushed-down expression, or a lack of memory, is not the file's.
    fn blame(&self, error: DataFusionError) -> DataFusionError {
        match error.find_root() {
            DataFusionError::ResourcesExhausted(_) => error,
            DataFusionError::External(inner) if inner.is::<Error>() => error,
            DataFusionError::ArrowError(inner, _)
                if matches!(**inner, ArrowError::DivideByZero) =>
            {
                error
            }
            _ => unreadable(&self.0, &self.1, &error).into(),
        }
    }

    fn name<T>(&self, step: T) -> Box<Named<T>> {
        Box::new(Named(step, self.clone()))
    }
}

pub fn unreadable(store: &dyn ObjectStore, path: &Path, error: &DataFusionError) -> Error {
    let (name, cause) = (file_name(store, path), error.find_root().strip_backtrace());
    Error::new(format!("cannot read {name}: {cause}"))
}

#[derive(Debug)]
struct Named<T>(T, File);

impl Morselizer for Naming {
    fn plan_file(&self, part: PartitionedFile) -> Result<Box<dyn MorselPlanner>> {
        let file = File(Arc::clone(&self.store), part.path().clone());
        Ok(file.name(self.inner.plan_file(part).map_err(|e| file.blame(e))?))
    }
}

impl MorselPlanner for Named<Box<dyn MorselPlanner>> {
    fn plan(self: Box<Self>) -> Result<Option<MorselPlan>> {
        let Self(planner, file) = *self;
        let Some(mut plan) = planner.plan().map_err(|error| file.blame(error))? else {
            return Ok(None);
        };
        let morsels = plan.take_morsels().into_iter().map(|m| file.name(m) as _);
        let planners = plan
            .take_ready_planners()
            .into_iter()
            .map(|p| file.name(p) as _);
        let mut named =
            (MorselPlan::new().with_morsels(morsels.collect())).with_planners(planners.collect());
        if let Some(pending) = plan.take_pending_planner() {
            named.set_pending_planner(async move {
                Ok(file.name(pending.await.map_err(|error| file.blame(error))?) as _)
            });
        }
        Ok(Some(named))
    }
}

impl Morsel for Named<Box<dyn Morsel>> {
    fn into_stream(self: Box<Self>) -> BoxStream<'static, Result<RecordBatch>> {
        let Self(morsel, file) = *self;
        (morsel.into_stream().map_err(move |error| file.blame(error))).boxed()
    }
}

/// Reads each file as one morsel.
pub struct Opening(pub Arc<dyn FileOpener>);

struct Opened(BoxStream<'static, Result<RecordBatch>>);

impl Morselizer for Opening {
    fn plan_file(&self, part: PartitionedFile) -> Result<Box<dyn MorselPlanner>> {
        Ok(Box::new(Opened(
            self.0.open(part)?.try_flatten_stream().boxed(),
        )))
    }
}

impl MorselPlanner for Opened {
    fn plan(self: Box<Self>) -> Result<Option<MorselPlan>> {
        Ok(Some(MorselPlan::new().with_morsels(vec![self])))
    }
}

impl Morsel for Opened {
    fn into_stream(self: Box<Self>) -> BoxStream<'static, Result<RecordBatch>> {
        self.0
    }
}

impl fmt::Debug for Opening {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Opening")
    }
}

impl fmt::Debug for Opened {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Opened")
    }
}
