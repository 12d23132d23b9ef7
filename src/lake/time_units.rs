//! Exact comparisons on timestamps that a file stores in a coarser unit than its table has.
//!
//! DataFusion casts such a column, and then moves the cast over to the literal that it is compared
//! with. That cuts the literal's last digits off, so `at < '12:00:00.000000001'` would miss noon.

use std::sync::Arc;

use arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::{BinaryExpr, CastExpr, Literal, case, is_not_null};
use datafusion::physical_expr_adapter::{PhysicalExprAdapter, PhysicalExprAdapterFactory};

use super::parquet::RecodeFactory;

type Expression = Arc<dyn PhysicalExpr>;

#[derive(Debug)]
pub struct ExactComparisons;

impl PhysicalExprAdapterFactory for ExactComparisons {
    fn create(&self, table: SchemaRef, file: SchemaRef) -> Result<Arc<dyn PhysicalExprAdapter>> {
        let stock = RecodeFactory.create(table, Arc::clone(&file))?;
        Ok(Arc::new(Adapter { stock, file }))
    }
}

#[derive(Debug)]
struct Adapter {
    stock: Arc<dyn PhysicalExprAdapter>,
    file: SchemaRef,
}

impl PhysicalExprAdapter for Adapter {
    fn rewrite(&self, expression: Expression) -> Result<Expression> {
        let protect = |expression: Expression| {
            let Some(binary) = expression.downcast_ref::<BinaryExpr>() else {
                return Ok(Transformed::no(expression));
            };
            let (left, right) = (binary.left(), binary.right());
            let operands = match [(left, right), (right, left)]
                .map(|(own, other)| may_cut(own, other, &self.file))
            {
                [true, _] => vec![pinned(left)?, Arc::clone(right)],
                [_, true] => vec![Arc::clone(left), pinned(right)?],
                _ => return Ok(Transformed::no(expression)),
            };
            expression.with_new_children(operands).map(Transformed::yes)
        };
        self.stock.rewrite(expression)?.transform_up(protect).data()
    }
}

/// Whether `own` casts a timestamp to a finer unit, and `other` may have digits in between.
fn may_cut(own: &Expression, other: &Expression, file: &Schema) -> bool {
    let Some(cast) = own.downcast_ref::<CastExpr>() else {
        return false;
    };
    let (Ok(DataType::Timestamp(stored, _)), wanted @ DataType::Timestamp(unit, zone)) =
        (cast.expr().data_type(file), cast.cast_type())
    else {
        return false;
    };
    let is_whole = |literal: &Literal| {
        let coarse = (literal.value()).cast_to(&DataType::Timestamp(stored, zone.clone()));
        (coarse.and_then(|coarse| coarse.cast_to(wanted)))
            .is_ok_and(|back| back == *literal.value())
    };
    stored < *unit && !other.downcast_ref::<Literal>().is_some_and(is_whole)
}

/// The same values, in a form whose cast stays where it is. No row group is skipped by it.
fn pinned(cast: &Expression) -> Result<Expression> {
    let branch = (is_not_null(Arc::clone(cast))?, Arc::clone(cast));
    case(None, vec![branch], None)
}
