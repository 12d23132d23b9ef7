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
use super::post::{PostExec, keep_shuffle};
use super::relabel::RelabelExec;
use super::task::{Duty, TaskExec};
use super::task_errors::with_readable_errors;
use crate::exec::{AssignmentExec, AssignmentSpec};
use crate::lake::Cover;
use crate::steps::Grid;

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
    Assignment(Arc<AssignmentSpec>),
    Task(Grid, Duty),
    Post(Grid, usize),
}

fn describe(plan: &dyn ExecutionPlan) -> Option<Operator> {
    Some(if plan.is::<DeliveryExec>() {
        Operator::Delivery(plan.schema())
    } else if plan.is::<RelabelExec>() {
        Operator::Relabel(plan.schema())
    } else if let Some(assignments) = plan.downcast_ref::<AssignmentExec>() {
        Operator::Assignment(Arc::clone(&assignments.spec))
    } else if let Some(task) = plan.downcast_ref::<TaskExec>() {
        Operator::Task(task.grid, task.duty.clone())
    } else {
        let post = plan.downcast_ref::<PostExec>()?;
        Operator::Post(post.grid, post.buffer_bytes)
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
            let plan = self.inner.try_decode(buffer, inputs, context, converter)?;
            return with_readable_errors(keep_shuffle(plan)?);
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
            Operator::Assignment(spec) => Arc::new(AssignmentExec::new(spec, inputs)),
            Operator::Task(grid, duty) => Arc::new(TaskExec::new(grid, duty, inputs)),
            Operator::Post(grid, bytes) => Arc::new(PostExec::new(grid, bytes, inputs)),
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
