//! Sends this crate's operators between the processes of a cluster.

use std::sync::Arc;

use ballista_core::serde::BallistaPhysicalExtensionCodec;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{AggregateUDF, ScalarUDF, WindowUDF};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::physical_plan::{
    AsExecutionPlan, PhysicalExtensionCodec, PhysicalProtoConverterExtension,
};
use datafusion_proto::protobuf::PhysicalPlanNode;
use serde::{Deserialize, Serialize};

use super::pack::{Cargo, PackExec};
use super::route::RouteExec;
use super::sets::SaturationSetsExec;
use crate::analysis::{Analysis, Description, Route};
use crate::exec::{
    AssignmentExec, AssignmentSpec, Envelope, Exchange, ParquetPartsExec, SaturationChaseExec,
};
use crate::lake::Cover;
use crate::output::Staging;

/// No protobuf message starts with a zero byte. Operators only mean the same within one version.
const MARK: &str = "\0datafusion-chase ";
const VERSION: &str = concat!(env!("CARGO_PKG_VERSION"), "\n");

/// The physical codec that a Ballista scheduler and its executors need to run chases. Set it as
/// `override_physical_codec` in both configurations. What it does not know goes to the codec it wraps.
#[derive(Debug)]
pub struct ChaseCodec {
    inner: Arc<dyn PhysicalExtensionCodec>,
}

impl ChaseCodec {
    /// Wraps a codec of your own, which must handle Ballista's operators.
    pub fn wrapping(inner: Arc<dyn PhysicalExtensionCodec>) -> Self {
        Self { inner }
    }
}

impl Default for ChaseCodec {
    /// Wraps Ballista's codec.
    fn default() -> Self {
        Self::wrapping(Arc::new(BallistaPhysicalExtensionCodec::default()))
    }
}

#[derive(Serialize, Deserialize)]
enum Operator {
    /// The stock scan follows, as protobuf.
    Scan(Cover),
    Assignment(Arc<AssignmentSpec>),
    Pack(Cargo, Vec<Route>),
    Sets,
    Route(Vec<Route>),
    Chase(Box<Description>, Exchange),
    Parts(Staging),
}

fn describe(plan: &dyn ExecutionPlan) -> Option<Operator> {
    None.or_else(|| {
        plan.downcast_ref()
            .map(|it: &AssignmentExec| Operator::Assignment(Arc::clone(&it.spec)))
    })
    .or_else(|| {
        plan.downcast_ref()
            .map(|it: &PackExec| Operator::Pack(it.cargo, it.routes.clone()))
    })
    .or_else(|| {
        plan.downcast_ref()
            .map(|_: &SaturationSetsExec| Operator::Sets)
    })
    .or_else(|| {
        plan.downcast_ref()
            .map(|it: &RouteExec| Operator::Route(it.routes.clone()))
    })
    .or_else(|| {
        plan.downcast_ref().map(|it: &SaturationChaseExec| {
            Operator::Chase(Box::new(it.analysis.description.clone()), it.exchange)
        })
    })
    .or_else(|| {
        plan.downcast_ref()
            .map(|it: &ParquetPartsExec| Operator::Parts(it.staging.clone()))
    })
}

fn write(operator: &Operator, buffer: &mut Vec<u8>) -> Result<()> {
    buffer.extend(MARK.bytes().chain(VERSION.bytes()));
    serde_json::to_writer(buffer, operator).map_err(|error| DataFusionError::External(error.into()))
}

impl PhysicalExtensionCodec for ChaseCodec {
    fn try_encode(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        buffer: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        if let Some((cover, stock)) = Cover::remove(plan.as_ref()) {
            write(&Operator::Scan(cover), buffer)?;
            return converter
                .execution_plan_to_proto(&stock, self)?
                .try_encode(buffer);
        }
        match describe(plan.as_ref()) {
            Some(operator) => write(&operator, buffer),
            None => self.inner.try_encode(plan, buffer, converter),
        }
    }

    fn try_decode(
        &self,
        buffer: &[u8],
        inputs: &[Arc<dyn ExecutionPlan>],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let Some(versioned) = buffer.strip_prefix(MARK.as_bytes()) else {
            return self.inner.try_decode(buffer, inputs, context, converter);
        };
        let mismatch = || {
            crate::Error::new(format!(
                "the cluster runs dfchase {}, and the client another version",
                VERSION.trim()
            ))
        };
        let json = versioned
            .strip_prefix(VERSION.as_bytes())
            .ok_or_else(mismatch)?;
        let mut values = serde_json::Deserializer::from_slice(json).into_iter();
        let operator = values
            .next()
            .and_then(|value| value.ok())
            .ok_or_else(mismatch)?;
        let inputs = inputs.to_vec();
        Ok(match operator {
            Operator::Scan(cover) => cover.apply(
                PhysicalPlanNode::try_decode(&json[values.byte_offset()..])?
                    .try_into_physical_plan(context, self)?,
            ),
            Operator::Assignment(spec) => Arc::new(AssignmentExec::new(spec, inputs)),
            Operator::Pack(cargo, routes) => Arc::new(PackExec::new(cargo, routes, inputs)),
            Operator::Sets => Arc::new(SaturationSetsExec::new(inputs)),
            Operator::Route(routes) => Arc::new(RouteExec::new(routes, inputs)),
            Operator::Chase(description, exchange) => {
                let analysis = Analysis::new(*description)?;
                let envelope = Arc::new(Envelope::new(&analysis));
                Arc::new(SaturationChaseExec::new(
                    Arc::new(analysis),
                    envelope,
                    exchange,
                    inputs,
                ))
            }
            Operator::Parts(staging) => Arc::new(ParquetPartsExec::new(staging, inputs)),
        })
    }

    fn try_decode_udf(&self, name: &str, buffer: &[u8]) -> Result<Arc<ScalarUDF>> {
        self.inner.try_decode_udf(name, buffer)
    }

    fn try_encode_udf(&self, function: &ScalarUDF, buffer: &mut Vec<u8>) -> Result<()> {
        self.inner.try_encode_udf(function, buffer)
    }

    fn try_decode_udaf(&self, name: &str, buffer: &[u8]) -> Result<Arc<AggregateUDF>> {
        self.inner.try_decode_udaf(name, buffer)
    }

    fn try_encode_udaf(&self, function: &AggregateUDF, buffer: &mut Vec<u8>) -> Result<()> {
        self.inner.try_encode_udaf(function, buffer)
    }

    fn try_decode_udwf(&self, name: &str, buffer: &[u8]) -> Result<Arc<WindowUDF>> {
        self.inner.try_decode_udwf(name, buffer)
    }

    fn try_encode_udwf(&self, function: &WindowUDF, buffer: &mut Vec<u8>) -> Result<()> {
        self.inner.try_encode_udwf(function, buffer)
    }
}
