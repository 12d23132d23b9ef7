//! A formula on its way to the executors of a cluster. It names its functions, so they must be ones
//! that every process has.

use std::sync::LazyLock;

use datafusion::execution::SessionState;
use datafusion::logical_expr::Expr;
use datafusion::prelude::SessionContext;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Formula, Input};
use crate::error::Result;
use crate::matching;

static BUILT_IN: LazyLock<SessionState> = LazyLock::new(|| {
    let context = SessionContext::new();
    matching::install(&context);
    context.state()
});

#[derive(Serialize, Deserialize)]
struct Sent {
    inputs: Vec<Input>,
    /// As protobuf.
    expression: Vec<u8>,
    time_zone: Option<String>,
}

impl Formula {
    /// Whether another process would get the same formula. It lacks a session's own functions.
    pub fn can_be_sent(&self) -> bool {
        let received = encode(&self.folded).and_then(|bytes| decode(&bytes));
        received.is_ok_and(|received| received == self.folded)
    }
}

impl Serialize for Formula {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let sent = Sent {
            inputs: self.inputs.clone(),
            expression: encode(&self.folded).map_err(serde::ser::Error::custom)?,
            time_zone: self.time_zone.clone(),
        };
        sent.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Formula {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (sent, mut state) = (Sent::deserialize(deserializer)?, BUILT_IN.clone());
        state.config_mut().options_mut().execution.time_zone = sent.time_zone;
        state.mark_start_execution();
        decode(&sent.expression)
            .and_then(|expression| Self::new(expression, sent.inputs, &state))
            .map_err(serde::de::Error::custom)
    }
}

#[cfg(feature = "cluster")]
fn encode(expression: &Expr) -> Result<Vec<u8>> {
    Ok(datafusion_proto::bytes::Serializeable::to_bytes(expression)?.to_vec())
}

#[cfg(feature = "cluster")]
fn decode(bytes: &[u8]) -> Result<Expr> {
    use datafusion_proto::bytes::Serializeable;
    Ok(Expr::from_bytes_with_ctx(bytes, &BUILT_IN.task_ctx())?)
}

#[cfg(not(feature = "cluster"))]
fn encode(_: &Expr) -> Result<Vec<u8>> {
    Err(crate::Error::new("this build cannot send a condition"))
}

#[cfg(not(feature = "cluster"))]
fn decode(_: &[u8]) -> Result<Expr> {
    Err(crate::Error::new("this build cannot receive a condition"))
}
