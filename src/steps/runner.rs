//! What the driver needs of the machines that run its tasks.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::physical_plan::ExecutionPlan;
use serde::{Deserialize, Serialize};

use super::dispatch::Dispatch;
use super::grid::Grid;
use super::inbox::Parcels;
use super::task::{Receipt, Work};
use crate::error::Result;

#[async_trait]
pub trait Runner: Sync {
    /// Where some parcels are. They may be removed when its last clone is dropped.
    type Place: Clone + Send + Sync;

    /// Runs a task for each partition of each body.
    async fn dispatch(&self, grid: Grid, bodies: Vec<Body>) -> Result<Done<Self::Place>>;

    async fn run(&self, grid: Grid, orders: Vec<Order<Self::Place>>) -> Result<Done<Self::Place>>;

    fn read(&self, places: Vec<Self::Place>) -> Parcels;
}

/// A mapping's assignments.
pub struct Body {
    /// The number of the task of its first partition.
    pub first: u32,
    pub dispatch: Arc<Dispatch>,
    pub plan: Arc<dyn ExecutionPlan>,
}

/// One task.
#[derive(Serialize, Deserialize)]
pub struct Order<P> {
    pub number: u32,
    pub work: Work,
    pub inputs: Vec<Vec<P>>,
    /// Of all its inputs.
    pub bytes: usize,
}

/// What the tasks of a step have sent, each exactly once.
pub struct Done<P> {
    pub receipts: Vec<Receipt>,
    pub sent: Vec<Sent<P>>,
}

/// Parcels with one address.
pub struct Sent<P> {
    pub address: u32,
    pub bytes: usize,
    pub place: P,
}

impl<P> FromIterator<Self> for Done<P> {
    fn from_iter<Parts: IntoIterator<Item = Self>>(parts: Parts) -> Self {
        let (mut receipts, mut sent) = (Vec::new(), Vec::new());
        for part in parts {
            receipts.extend(part.receipts);
            sent.extend(part.sent);
        }
        Self { receipts, sent }
    }
}
