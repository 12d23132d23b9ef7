//! What the client sends to a scheduler: a plan as bytes, and the settings to run it with.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::Schema;
use ballista_core::serde::protobuf::KeyValuePair;
use datafusion::common::{ScalarValue, not_impl_err};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{AggregateUDF, ColumnarValue, HigherOrderUDF, ScalarUDF, WindowUDF};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::lit;
use datafusion::physical_expr::scalar_subquery::ScalarSubqueryExpr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion_proto::physical_plan::to_proto::serialize_physical_expr_with_converter;
use datafusion_proto::physical_plan::{
    AsExecutionPlan, PhysicalExtensionCodec, PhysicalPlanDecodeContext, PhysicalPlanNodeExt,
    PhysicalProtoConverterExtension,
};
use datafusion_proto::protobuf::{PhysicalExprNode, PhysicalPlanNode};

use super::codec::{ChaseCodec, nested};
use super::{MESSAGE_BYTES, functions};
use crate::error::Error;
use crate::sql::with_stack;

/// Fails for an operator or a function that executors do not have.
pub fn encode(plan: &Arc<dyn ExecutionPlan>) -> Result<Vec<u8>> {
    let codec = ChaseCodec::wrapping(Arc::new(BuiltInOnly));
    with_stack_for(plan, || {
        let mut bytes = Vec::new();
        let message = Encoder.execution_plan_to_proto(plan, &codec)?;
        message.try_encode(&mut bytes)?;
        Ok(bytes)
    })
}

/// Runs `work`, which encodes or decodes `plan`, on a stack that is large enough.
pub fn with_stack_for<T>(plan: &Arc<dyn ExecutionPlan>, work: impl FnOnce() -> T) -> T {
    // Without optimisation, protobuf's code needs more for each operator than planning does.
    with_stack(2 * depth(plan), work)
}

fn depth(plan: &Arc<dyn ExecutionPlan>) -> usize {
    1 + plan.children().into_iter().map(depth).max().unwrap_or(0)
}

/// Only DataFusion's own settings travel, so that no extension's credentials can.
pub fn settings(options: &ConfigOptions) -> Vec<KeyValuePair> {
    let mut options = options.clone();
    // The client has cut the files into partitions, and counts on their number.
    options.optimizer.repartition_file_scans = false;
    let entries = options.entries().into_iter();
    let own = entries.filter(|entry| entry.key.starts_with("datafusion.") && entry.value.is_some());
    let ballista = [
        ("client.grpc_max_message_size", MESSAGE_BYTES.to_string()),
        // A task then has the memory of one thread, which is what the steps count on.
        ("scheduler.max_partitions_per_task", "1".to_owned()),
        // Parcels are packed already, and much of them is hashes.
        ("shuffle.compression.codec", "none".to_owned()),
    ];
    let ballista = ballista.map(|(key, value)| (format!("ballista.{key}"), Some(value)));
    let pairs = own.map(|entry| (entry.key, entry.value)).chain(ballista);
    pairs
        .map(|(key, value)| KeyValuePair { key, value })
        .collect()
}

/// Writes the value of a scalar subquery in its place, and each stage as a message of its own.
struct Encoder;

impl PhysicalProtoConverterExtension for Encoder {
    fn execution_plan_to_proto(
        &self,
        plan: &Arc<dyn ExecutionPlan>,
        codec: &dyn PhysicalExtensionCodec,
    ) -> Result<PhysicalPlanNode> {
        let message =
            PhysicalPlanNode::try_from_physical_plan_with_converter(Arc::clone(plan), codec, self)?;
        if plan.is::<RepartitionExec>() || plan.is::<CoalescePartitionsExec>() {
            return nested(&message);
        }
        Ok(message)
    }

    fn physical_expr_to_proto(
        &self,
        expression: &Arc<dyn PhysicalExpr>,
        codec: &dyn PhysicalExtensionCodec,
    ) -> Result<PhysicalExprNode> {
        if !expression.is::<ScalarSubqueryExpr>() {
            return serialize_physical_expr_with_converter(expression, codec, self);
        }
        let no_rows = RecordBatch::new_empty(Arc::new(Schema::empty()));
        let value = match expression.evaluate(&no_rows) {
            Ok(ColumnarValue::Scalar(value)) => value,
            // A rehearsal comes before the subqueries have run.
            _ => ScalarValue::try_from(expression.data_type(no_rows.schema_ref())?)?,
        };
        serialize_physical_expr_with_converter(&lit(value), codec, self)
    }

    fn proto_to_execution_plan(
        &self,
        _: &PhysicalPlanNode,
        _: &PhysicalPlanDecodeContext<'_>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        not_impl_err!("this converter only encodes")
    }

    fn proto_to_physical_expr(
        &self,
        _: &PhysicalExprNode,
        _: &Schema,
        _: &PhysicalPlanDecodeContext<'_>,
    ) -> Result<Arc<dyn PhysicalExpr>> {
        not_impl_err!("this converter only encodes")
    }
}

/// Is asked about every function in a plan, and every operator that nobody else knows.
#[derive(Debug)]
struct BuiltInOnly;

fn require(built_in: bool, name: &str) -> Result<()> {
    match built_in {
        true => Ok(()),
        false => Err(Error::new(format!("executors do not have this session's {name}")).into()),
    }
}

impl PhysicalExtensionCodec for BuiltInOnly {
    fn try_encode(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &mut Vec<u8>,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        require(false, plan.name())
    }

    fn try_decode(
        &self,
        _: &[u8],
        _: &[Arc<dyn ExecutionPlan>],
        _: &TaskContext,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        not_impl_err!("this codec only encodes")
    }

    fn try_encode_udf(&self, function: &ScalarUDF, _: &mut Vec<u8>) -> Result<()> {
        let name = function.name();
        require(functions::SCALAR.contains(name, function), name)
    }

    fn try_encode_higher_order_function(
        &self,
        function: &HigherOrderUDF,
        _: &mut Vec<u8>,
    ) -> Result<()> {
        let name = function.name();
        require(functions::HIGHER_ORDER.contains(name, function), name)
    }

    fn try_encode_udaf(&self, function: &AggregateUDF, _: &mut Vec<u8>) -> Result<()> {
        let name = function.name();
        require(functions::AGGREGATE.contains(name, function), name)
    }

    fn try_encode_udwf(&self, function: &WindowUDF, _: &mut Vec<u8>) -> Result<()> {
        let name = function.name();
        require(functions::WINDOW.contains(name, function), name)
    }
}
