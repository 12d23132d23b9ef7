//! One staged file, streamed to its store.

use bytes::Bytes;
use datafusion::execution::runtime_env::RuntimeEnv;
use url::Url;

use crate::error::Result;

/// Dropping an unfinished upload aborts it.
pub struct Upload {}

impl Upload {
    pub fn new(_runtime: &RuntimeEnv, _staging: &Url, _name: &str) -> Result<Self> {
        todo!()
    }

    pub async fn write(&mut self, _bytes: Bytes) -> Result<()> {
        todo!()
    }

    /// The bytes held in memory until the store has taken them.
    pub fn buffered(&self) -> usize {
        todo!()
    }

    pub async fn finish(self) -> Result<()> {
        todo!()
    }
}
