//! Sends this crate's operators between the processes of a cluster.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use ballista_core::serde::BallistaPhysicalExtensionCodec;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{AggregateUDF, HigherOrderUDF, ScalarUDF, WindowUDF};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::physical_plan::{
    AsExecutionPlan, PhysicalExtensionCodec, PhysicalProtoConverterExtension,
};
use datafusion_proto::protobuf::physical_plan_node::PhysicalPlanType;
use datafusion_proto::protobuf::{PhysicalExtensionNode, PhysicalPlanNode};
use serde::{Deserialize, Serialize};

use super::delivery::DeliveryExec;
use super::functions;
use super::pack::{Cargo, PackExec};
use super::receipts::{CountExec, SignExec, Signer};
use super::relabel::RelabelExec;
use super::route::RouteExec;
use super::sets::SaturationSetsExec;
use super::task_errors::with_readable_errors;
use crate::analysis::{Analysis, Description, Route};
use crate::exec::{
    AssignmentExec, AssignmentSpec, Envelope, ParquetPartsExec, SaturationChaseExec,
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
    /// A plan follows, as protobuf.
    Nested,
    Delivery(SchemaRef),
    Relabel(SchemaRef),
    Sign(Signer),
    Count(SchemaRef, bool),
    Assignment(Arc<AssignmentSpec>),
    Pack(Cargo, Vec<Route>),
    Sets,
    Route(Vec<Route>),
    Chase(Box<Description>),
    Parts(Staging),
}

fn describe(plan: &dyn ExecutionPlan) -> Option<Operator> {
    None.or_else(|| {
        plan.downcast_ref()
            .map(|it: &DeliveryExec| Operator::Delivery(it.schema()))
    })
    .or_else(|| {
        plan.downcast_ref()
            .map(|it: &RelabelExec| Operator::Relabel(it.schema()))
    })
    .or_else(|| {
        plan.downcast_ref()
            .map(|it: &SignExec| Operator::Sign(it.signer))
    })
    .or_else(|| {
        plan.downcast_ref()
            .map(|it: &CountExec| Operator::Count(it.schema(), it.whole))
    })
    .or_else(|| {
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
            Operator::Chase(Box::new(it.analysis.description.clone()))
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

/// Protobuf refuses a message that is more than 100 levels deep, but does not look into bytes.
pub fn nested(plan: &PhysicalPlanNode) -> Result<PhysicalPlanNode> {
    let (mut node, inputs) = (Vec::new(), Vec::new());
    write(&Operator::Nested, &mut node)?;
    plan.try_encode(&mut node)?;
    Ok(PhysicalPlanNode {
        physical_plan_type: Some(PhysicalPlanType::Extension(PhysicalExtensionNode {
            node,
            inputs,
        })),
    })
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
            return with_readable_errors(
                self.inner.try_decode(buffer, inputs, context, converter)?,
            );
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
        let following = || {
            PhysicalPlanNode::try_decode(&json[values.byte_offset()..])?
                .try_into_physical_plan(context, self)
        };
        Ok(match operator {
            Operator::Scan(cover) => cover.apply(following()?),
            Operator::Nested => following()?,
            Operator::Delivery(schema) => Arc::new(DeliveryExec::new(schema, inputs)),
            Operator::Relabel(schema) => Arc::new(RelabelExec::new(schema, inputs)),
            Operator::Sign(signer) => Arc::new(SignExec::new(signer, inputs)),
            Operator::Count(schema, whole) => Arc::new(CountExec::new(schema, whole, inputs)),
            Operator::Assignment(spec) => Arc::new(AssignmentExec::new(spec, inputs)),
            Operator::Pack(cargo, routes) => Arc::new(PackExec::new(cargo, routes, inputs)),
            Operator::Sets => Arc::new(SaturationSetsExec::new(inputs)),
            Operator::Route(routes) => Arc::new(RouteExec::new(routes, inputs)),
            Operator::Chase(description) => {
                let analysis = Analysis::new(*description)?;
                let envelope = Arc::new(Envelope::new(&analysis));
                Arc::new(SaturationChaseExec::of_parcels(
                    Arc::new(analysis),
                    envelope,
                    inputs,
                ))
            }
            Operator::Parts(staging) => Arc::new(ParquetPartsExec::new(staging, inputs)),
        })
    }

    /// Ballista's executors lack some of DataFusion's functions, such as those on arrays.
    fn try_decode_udf(&self, name: &str, buffer: &[u8]) -> Result<Arc<ScalarUDF>> {
        let decoded = self.inner.try_decode_udf(name, buffer);
        decoded.or_else(|error| functions::SCALAR.get(name).ok_or(error))
    }

    fn try_encode_udf(&self, function: &ScalarUDF, buffer: &mut Vec<u8>) -> Result<()> {
        self.inner.try_encode_udf(function, buffer)
    }

    fn try_decode_higher_order_function(
        &self,
        name: &str,
        buffer: &[u8],
    ) -> Result<Arc<HigherOrderUDF>> {
        let decoded = self.inner.try_decode_higher_order_function(name, buffer);
        decoded.or_else(|error| functions::HIGHER_ORDER.get(name).ok_or(error))
    }

    fn try_encode_higher_order_function(
        &self,
        function: &HigherOrderUDF,
        buffer: &mut Vec<u8>,
    ) -> Result<()> {
        self.inner
            .try_encode_higher_order_function(function, buffer)
    }

    fn try_decode_udaf(&self, name: &str, buffer: &[u8]) -> Result<Arc<AggregateUDF>> {
        let decoded = self.inner.try_decode_udaf(name, buffer);
        decoded.or_else(|error| functions::AGGREGATE.get(name).ok_or(error))
    }

    fn try_encode_udaf(&self, function: &AggregateUDF, buffer: &mut Vec<u8>) -> Result<()> {
        self.inner.try_encode_udaf(function, buffer)
    }

    fn try_decode_udwf(&self, name: &str, buffer: &[u8]) -> Result<Arc<WindowUDF>> {
        let decoded = self.inner.try_decode_udwf(name, buffer);
        decoded.or_else(|error| functions::WINDOW.get(name).ok_or(error))
    }

    fn try_encode_udwf(&self, function: &WindowUDF, buffer: &mut Vec<u8>) -> Result<()> {
        self.inner.try_encode_udwf(function, buffer)
    }
}
