//! Lets a query compare an id with text: `id = '61a9…'`, in full or cut short as the REPL prints it.
//! DataFusion by itself refuses to compare the two types.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::execution::FunctionRegistry;
use datafusion::logical_expr::expr::InList;
use datafusion::logical_expr::expr_rewriter::FunctionRewrite;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{BinaryExpr, ExprSchemable, Operator, binary_expr};
use datafusion::prelude::{Expr, SessionContext, lit, not};
use datafusion::sql::sqlparser::ast::BinaryOperator;

use crate::error::Error;
use crate::label;
use crate::model::{LABEL_TYPE, plain_type};

pub fn install(context: &SessionContext) {
    let state = context.state_ref();
    let mut state = state.write();
    // Both only add to a list.
    _ = state.register_expr_planner(Arc::new(PastedIds));
    _ = state.register_function_rewrite(Arc::new(PastedIds));
}

#[derive(Debug)]
struct PastedIds;

/// The type of a selected comparison is asked for as it is planned, before any rewrite.
impl ExprPlanner for PastedIds {
    fn plan_binary_op(
        &self,
        raw: RawBinaryExpr,
        schema: &DFSchema,
    ) -> Result<PlannerResult<RawBinaryExpr>> {
        let op = match raw.op {
            BinaryOperator::Eq => Operator::Eq,
            BinaryOperator::NotEq => Operator::NotEq,
            _ => return Ok(PlannerResult::Original(raw)),
        };
        Ok(match compare(&raw.left, op, &raw.right, schema)? {
            Some(comparison) => PlannerResult::Planned(comparison),
            None => PlannerResult::Original(raw),
        })
    }
}

impl FunctionRewrite for PastedIds {
    fn name(&self) -> &str {
        "pasted_ids"
    }

    fn rewrite(
        &self,
        expr: Expr,
        schema: &DFSchema,
        _: &ConfigOptions,
    ) -> Result<Transformed<Expr>> {
        use Operator::{Eq, Gt, GtEq, IsDistinctFrom, IsNotDistinctFrom, Lt, LtEq, NotEq};
        let rewritten = match &expr {
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
                Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom => {
                    compare(left, *op, right, schema)?
                }
                _ => None,
            },
            Expr::InList(list) if is_id(&list.expr, schema) => is_among(list, schema)?,
            Expr::InSubquery(among) if is_id(&among.expr, schema) => {
                let column = among.subquery.subquery.schema().fields().first();
                let is_text = column.is_some_and(|it| plain_type(it.data_type()).is_string());
                is_text.then(|| {
                    let mut among = among.clone();
                    *among.expr = label::respell((*among.expr).clone(), &LABEL_TYPE);
                    Expr::InSubquery(among)
                })
            }
            _ => None,
        };
        Ok(rewritten.map_or(Transformed::no(expr), Transformed::yes))
    }
}

/// What text stands for beside an id.
enum Pasted {
    Whole(Expr),
    /// The least and the greatest id that start with some digits.
    Start(Expr, Expr),
}

impl Pasted {
    /// `None` if `expr` is not text.
    fn new(expr: &Expr, schema: &DFSchema) -> Result<Option<Self>> {
        let data_type = expr.get_type(schema).ok();
        let Some(data_type) = data_type.filter(|it| plain_type(it).is_string()) else {
            return Ok(None);
        };
        let Some(text) = expr
            .as_literal()
            .and_then(ScalarValue::try_as_str)
            .flatten()
        else {
            return Ok(Some(Self::Whole(label::respell(expr.clone(), &data_type))));
        };
        let id = |digits: &str| {
            let bytes = label::parse(digits)?.to_be_bytes().to_vec();
            Some(lit(ScalarValue::FixedSizeBinary(16, Some(bytes))))
        };
        let pasted = match text.strip_suffix('…').or(text.strip_suffix("...")) {
            Some("") => None,
            Some(start) => (id(&format!("{start:0<32}")).zip(id(&format!("{start:f<32}"))))
                .map(|(least, greatest)| Self::Start(least, greatest)),
            None => id(text).map(Self::Whole),
        };
        let invalid = || {
            Error::new(format!("'{text}' is not an id"))
                .hint("give all its 32 hex digits, or the first ones followed by … or ...")
        };
        Ok(Some(pasted.ok_or_else(invalid)?))
    }
}

fn is_id(expr: &Expr, schema: &DFSchema) -> bool {
    expr.get_type(schema).is_ok_and(|it| it == LABEL_TYPE)
}

/// `None` unless one side is an id and the other is text.
fn compare(left: &Expr, op: Operator, right: &Expr, schema: &DFSchema) -> Result<Option<Expr>> {
    let (id, op, text) = match op.swap() {
        _ if is_id(left, schema) => (left.clone(), op, right),
        Some(swapped) if is_id(right, schema) => (right.clone(), swapped, left),
        _ => return Ok(None),
    };
    Ok(match (Pasted::new(text, schema)?, op) {
        (None, _) => None,
        (Some(Pasted::Whole(other)), _) => Some(binary_expr(id, op, other)),
        (Some(Pasted::Start(low, high)), Operator::Eq) => Some(id.between(low, high)),
        (Some(Pasted::Start(low, high)), Operator::NotEq) => Some(id.not_between(low, high)),
        (Some(Pasted::Start(..)), _) => {
            let error = Error::new(format!("{op} needs all 32 digits of an id"));
            return Err(error.into());
        }
    })
}

/// `None` if the list has no text.
fn is_among(list: &InList, schema: &DFSchema) -> Result<Option<Expr>> {
    let (id, mut has_text) = (&*list.expr, false);
    let (mut whole, mut conditions) = (Vec::new(), Vec::new());
    for item in &list.list {
        let pasted = Pasted::new(item, schema)?;
        has_text |= pasted.is_some();
        match pasted.unwrap_or_else(|| Pasted::Whole(item.clone())) {
            Pasted::Whole(other) => whole.push(other),
            Pasted::Start(low, high) => conditions.push(id.clone().between(low, high)),
        }
    }
    conditions.extend((!whole.is_empty()).then(|| id.clone().in_list(whole, false)));
    let any = conditions.into_iter().reduce(Expr::or).filter(|_| has_text);
    Ok(any.map(|any| if list.negated { not(any) } else { any }))
}
