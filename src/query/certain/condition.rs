//! The expressions of a certain query: `=` sees which unknown a cell holds, and nothing else does.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchemaRef};
use datafusion::logical_expr::binary::comparison_coercion;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{BinaryExpr, ExprSchemable, Operator, binary_expr};
use datafusion::prelude::{Expr, cast, when};

use super::select::{Cell, Place, Select, Translator};
use crate::error::{Error, Result};
use crate::query::term;

pub const NEGATION: &str =
    "what is absent or unequal here can be present or equal in another solution";

pub fn refuse(what: &str, reason: &str) -> Error {
    Error::new(format!("CERTAIN cannot answer a query with {what}: {reason}"))
        .hint("use selections, projections, inner joins and UNION, or leave CERTAIN out to query the stored rows")
}

/// The columns that an expression can name, and the cell behind each.
#[derive(Clone)]
pub struct Scope {
    schema: DFSchemaRef,
    cells: Arc<[Cell]>,
}

impl Scope {
    /// The scope of `select`, whose columns are named by `schema`, and then those of `outer`.
    pub fn enter(schema: &DFSchemaRef, select: &Select, outer: &[Self]) -> Vec<Self> {
        let own = Self {
            schema: schema.clone(),
            cells: select.cells.as_slice().into(),
        };
        [&[own], outer].concat()
    }
}

fn resolve<'a>(column: &Column, scopes: &'a [Scope]) -> Result<&'a Cell> {
    let find = |scope: &'a Scope| Some(&scope.cells[scope.schema.maybe_index_of_column(column)?]);
    let missing = || {
        refuse(
            &column.flat_name(),
            "a UNION cannot refer to the query around it",
        )
    };
    scopes.iter().find_map(find).ok_or_else(missing)
}

/// The cell that `expr` names, if it is just a column.
fn named<'a>(expr: &Expr, scopes: &'a [Scope]) -> Result<Option<&'a Cell>> {
    match expr {
        Expr::Alias(alias) => named(&alias.expr, scopes),
        Expr::Column(column) => resolve(column, scopes).map(Some),
        Expr::OuterReferenceColumn(_, column) => resolve(column, &scopes[1..]).map(Some),
        _ => Ok(None),
    }
}

impl Cell {
    pub fn operand(expr: &Expr, scopes: &[Scope]) -> Result<Self> {
        Self::of(expr, &expr.get_type(&scopes[0].schema)?, scopes)
    }

    /// Anything computed from an unknown is unknown, even by a function such as `coalesce`.
    pub fn of(expr: &Expr, data_type: &DataType, scopes: &[Scope]) -> Result<Self> {
        if let Some(cell) = named(expr, scopes)? {
            return Ok(cell.clone());
        }
        let mut known = Vec::new();
        let mut strict = true;
        let rewritten = expr.clone().unalias().transform_up(|part| {
            if let Some(cell) = named(&part, scopes)? {
                known.push(cell.value.clone().is_not_null());
                return Ok(Transformed::yes(cell.value.clone()));
            }
            check_positive(&part)?;
            strict &= keeps_null(&part);
            Ok(Transformed::no(part))
        })?;
        let value = match conjunction(known) {
            Some(known) if !strict => when(known, rewritten.data).end()?,
            _ => rewritten.data,
        };
        Ok(Self {
            value,
            data_type: data_type.clone(),
            label: None,
            stand_in: term::null(),
            places: Vec::new(),
        })
    }
}

fn keeps_null(expr: &Expr) -> bool {
    match expr {
        Expr::BinaryExpr(binary) => !binary.op.is_logic_operator(),
        other => matches!(
            other,
            Expr::Literal(..) | Expr::Cast(_) | Expr::Like(_) | Expr::Negative(_)
        ),
    }
}

fn check_positive(expr: &Expr) -> Result<()> {
    use Operator::{IsDistinctFrom, IsNotDistinctFrom, NotEq};
    use Operator::{NotILikeMatch, NotLikeMatch, RegexNotIMatch, RegexNotMatch};
    let null_test = || {
        let reason = "an unknown stands for a value that differs between solutions, not for NULL";
        Err(refuse("a test for NULL", reason))
    };
    let negated = match expr {
        Expr::IsNull(_) | Expr::IsNotNull(_) | Expr::IsUnknown(_) | Expr::IsNotUnknown(_) => {
            return null_test();
        }
        Expr::BinaryExpr(binary) => match binary.op {
            IsDistinctFrom | IsNotDistinctFrom => return null_test(),
            NotEq | NotLikeMatch | NotILikeMatch | RegexNotMatch | RegexNotIMatch => true,
            _ => false,
        },
        Expr::Not(_) | Expr::IsFalse(_) | Expr::IsNotTrue(_) | Expr::IsNotFalse(_) => true,
        Expr::Like(like) | Expr::SimilarTo(like) => like.negated,
        Expr::Between(between) => between.negated,
        Expr::InList(list) => list.negated,
        Expr::Exists(exists) if exists.negated => true,
        Expr::InSubquery(member) if member.negated => true,
        Expr::Exists(_)
        | Expr::InSubquery(_)
        | Expr::ScalarSubquery(_)
        | Expr::SetComparison(_) => {
            let reason = "only EXISTS and IN, joined to the other conditions by AND, are joins";
            return Err(refuse("this subquery", reason));
        }
        _ => false,
    };
    if negated {
        return Err(refuse("negation (NOT or <>)", NEGATION));
    }
    Ok(())
}

impl Translator {
    /// Adds a `WHERE` clause to `select`. Answers are a set, so `EXISTS` and `IN` are plain joins.
    pub fn restrict(
        &mut self,
        mut select: Select,
        predicate: &Expr,
        scopes: &[Scope],
    ) -> Result<Select> {
        for part in split_conjunction(predicate) {
            let mut inner = match part {
                Expr::Exists(exists) if !exists.negated => {
                    self.select(&exists.subquery.subquery, scopes)?
                }
                Expr::InSubquery(member) if !member.negated => {
                    let mut inner = self.select(&member.subquery.subquery, scopes)?;
                    let (left, right) =
                        (Cell::operand(&member.expr, scopes)?, inner.cells[0].clone());
                    inner.conditions.push(self.equality(left, right));
                    inner
                }
                _ => {
                    select.conditions.push(self.condition(part, scopes)?);
                    continue;
                }
            };
            inner.cells.clear();
            select = select.times(inner)?;
        }
        Ok(select)
    }

    fn condition(&mut self, expr: &Expr, scopes: &[Scope]) -> Result<Expr> {
        match expr {
            Expr::BinaryExpr(BinaryExpr { left, op, right }) if op.is_logic_operator() => {
                let left = self.condition(left, scopes)?;
                Ok(binary_expr(left, *op, self.condition(right, scopes)?))
            }
            Expr::BinaryExpr(BinaryExpr { left, op, right }) if *op == Operator::Eq => {
                Ok(self.equality(Cell::operand(left, scopes)?, Cell::operand(right, scopes)?))
            }
            _ => Ok(Cell::of(expr, &DataType::Boolean, scopes)?.value),
        }
    }

    /// Compares plain values where no unknown can be on both sides, and terms otherwise.
    pub fn equality(&mut self, left: Cell, right: Cell) -> Expr {
        let same = |a: &Place, b: &Place| Arc::ptr_eq(&a.0, &b.0) && a.1 == b.1;
        let mut self_join = false;
        for a in &left.places {
            for b in &right.places {
                self_join |= same(a, b);
                self.joined.push([a.clone(), b.clone()]);
            }
        }
        let labelled = left.label.is_some() && right.label.is_some();
        let common = comparison_coercion(&left.data_type, &right.data_type);
        let Some(common) = common.filter(|_| labelled || self_join) else {
            return left.value.eq(right.value);
        };
        let [left, right] = [left, right].map(|cell| {
            let label = cell.label.unwrap_or_else(term::null);
            let stand_in = if self_join {
                cell.stand_in
            } else {
                term::null()
            };
            term::term(cast(cell.value, common.clone()), label, stand_in)
        });
        left.eq(right)
    }
}
