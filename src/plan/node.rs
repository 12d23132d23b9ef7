//! The logical nodes of a chase.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::common::{DFSchema, DFSchemaRef};
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, UserDefinedLogicalNodeCore};

use crate::analysis::Analysis;
use crate::error::Result;
use crate::exec::{AssignmentSpec, Envelope};
use crate::output::Staging;

#[derive(Debug)]
pub enum Operator {
    Assignment(Arc<AssignmentSpec>),
    Chase(Arc<Analysis>, Arc<Envelope>),
    Parts(Staging),
}

#[derive(Debug, Clone)]
pub struct ChaseNode {
    pub operator: Arc<Operator>,
    inputs: Vec<LogicalPlan>,
    schema: DFSchemaRef,
}

impl ChaseNode {
    pub fn plan(
        operator: Operator,
        inputs: Vec<LogicalPlan>,
        schema: SchemaRef,
    ) -> Result<LogicalPlan> {
        let schema = Arc::new(DFSchema::try_from(schema)?);
        let node = Self {
            operator: Arc::new(operator),
            inputs,
            schema,
        };
        Ok(LogicalPlan::Extension(Extension {
            node: Arc::new(node),
        }))
    }

    /// An operator is made for one place in one plan, so its address identifies it.
    fn identity(&self) -> (*const Operator, &[LogicalPlan]) {
        (Arc::as_ptr(&self.operator), &self.inputs)
    }
}

impl PartialEq for ChaseNode {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for ChaseNode {}

impl PartialOrd for ChaseNode {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        self.identity().partial_cmp(&other.identity())
    }
}

impl Hash for ChaseNode {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.identity().hash(hasher);
    }
}

impl UserDefinedLogicalNodeCore for ChaseNode {
    fn name(&self) -> &str {
        match *self.operator {
            Operator::Assignment(_) => "Assignment",
            Operator::Chase(..) => "SaturationChase",
            Operator::Parts(..) => "ParquetParts",
        }
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        self.inputs.iter().collect()
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match &*self.operator {
            Operator::Assignment(spec) => write!(f, "Assignment: mapping={}", spec.mapping.name),
            _ => f.write_str(self.name()),
        }
    }

    fn with_exprs_and_inputs(
        &self,
        _: Vec<Expr>,
        inputs: Vec<LogicalPlan>,
    ) -> datafusion::error::Result<Self> {
        let (operator, schema) = (Arc::clone(&self.operator), Arc::clone(&self.schema));
        Ok(Self {
            operator,
            inputs,
            schema,
        })
    }
}
