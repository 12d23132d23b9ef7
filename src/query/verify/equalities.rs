//! The checks that cells are equal: FDs, general egds, and that a table is a set.

use datafusion::functions_aggregate::expr_fn::{bool_or, count, max, min};
use datafusion::logical_expr::utils::disjunction;
use datafusion::prelude::{Expr, col, concat, lit, not};

use super::report::Finding;
use super::target::Target;
use crate::error::Result;
use crate::model::{Egd, Fd, Term};
use crate::query::facts::{Facts, SCAN, has_rows};
use crate::query::joins::evaluate;
use crate::query::pattern::{Binding, identify, self_joined};
use crate::query::relation::{self, Variables, variable};
use crate::query::term::{self, tuple};

/// Counts the values of the left-hand side whose rows disagree.
pub async fn fd(target: &Target, fd: &Fd) -> Result<Finding> {
    let facts = &target.tables[fd.table];
    let terms = |columns: &[usize]| tuple(columns.iter().map(|&c| facts.term(SCAN, c)));
    let names = |columns: &[usize]| {
        let names = columns.iter().map(|&c| &facts.table.columns[c].name[..]);
        names.collect::<Vec<_>>().join(", ")
    };
    let unlabelled = |columns: &[usize]| {
        let each = columns.iter().map(|&c| facts.is_unlabelled(SCAN, c));
        disjunction(each).unwrap_or(lit(false))
    };
    let (mut opaque, mut plain) = (Vec::new(), Vec::new());
    for &column in &fd.rhs {
        // Rows that agree on a key are one row, so there even equal unknowns are a violation.
        if !facts.is_key(&fd.lhs) && target.is_opaque(facts, column).await? {
            opaque.push(column);
        } else {
            plain.push(column);
        }
    }
    let groups = facts
        .scan(SCAN)?
        .filter(not(unlabelled(&fd.lhs)))?
        .project([
            terms(&fd.lhs).alias("lhs"),
            terms(&fd.rhs).alias("rhs"),
            unlabelled(&plain).alias("alone"),
            unlabelled(&opaque).alias("opaque"),
        ])?
        .aggregate(
            [col("lhs")],
            [
                count(lit(1)).alias("size"),
                min(col("rhs")).alias("first"),
                max(col("rhs")).alias("last"),
                bool_or(col("alone")).alias("any_alone"),
                bool_or(col("opaque")).alias("any_opaque"),
            ],
        )?
        .filter(col("size").gt(lit(1_i64)))?;
    let differ = col("first").not_eq(col("last")).or(col("any_alone"));
    let sample = concat(vec![
        lit(format!("{} ({}) = (", facts.table.name, names(&fd.lhs))),
        col("lhs"),
        lit(format!(") has ({}) = (", names(&fd.rhs))),
        col("first"),
        lit(") and ("),
        col("last"),
        lit(")"),
    ]);
    let mut finding =
        Finding::count(&target.context, groups.clone().filter(differ)?, sample).await?;

    if let Some(&column) = opaque.first()
        && has_rows(&target.context, groups.filter(col("any_opaque"))?).await?
    {
        finding.add(Finding::needs_labels(&facts.describe(column)));
    }
    for &column in &fd.lhs {
        if target.is_opaque(facts, column).await? {
            finding.add(Finding::needs_labels(&facts.describe(column)));
        }
    }
    Ok(finding)
}

/// Counts the distinct combinations of equated values that are not equal.
pub async fn egd(target: &Target, egd: &Egd) -> Result<Finding> {
    let mut body = target.patterns(&egd.body, egd.variables.len())?;
    let mut equated = Variables::new();
    for (left, right) in &egd.equalities {
        equated.insert(*left);
        if let Term::Variable(right) = right {
            equated.insert(*right);
        }
    }
    let identified = &self_joined(&body) | &equated;
    identify(&mut body, &identified, Binding::NumberedIdentity).await?;
    let matches = evaluate(&body, &equated).await?;

    let mut finding = Finding::default();
    for (number, other) in &egd.equalities {
        let left = variable(*number);
        let mut opaque = None;
        let right = match other {
            Term::Variable(other) => {
                opaque = target.opaque_place(&body, *number).await?;
                opaque = opaque.or(target.opaque_place(&body, *other).await?);
                variable(*other)
            }
            Term::Constant(constant) => term::constant(lit(constant.value()?)),
            Term::Existential(_) | Term::Omitted => continue,
        };
        let differ = left.clone().eq(right.clone()).is_not_true();
        let mut unequal = matches.plan.clone().filter(differ)?;
        if let Some(column) = opaque {
            let known = term::is_constant(left.clone()).or(term::is_constant(right.clone()));
            if has_rows(&target.context, unequal.clone().filter(not(known.clone()))?).await? {
                finding.add(Finding::needs_labels(&column));
            }
            unequal = unequal.filter(known)?;
        }
        let start = lit(format!("?{} is ", egd.variables[*number]));
        let sample = concat(vec![start, left, lit(" but must equal "), right]);
        finding.add(Finding::count(&target.context, unequal, sample).await?);
    }
    if let Some(column) = target.opaque_join(&body).await? {
        finding.add(Finding::needs_labels(&column));
    }
    Ok(finding)
}

/// Counts repeated rows, and rows with a cell that is not one constant or one unknown.
pub async fn table(target: &Target, facts: &Facts) -> Result<Finding> {
    let columns = 0..facts.arity();
    let malformed = columns.clone().filter_map(|column| {
        let label = facts.label(SCAN, column)?;
        Some(if facts.is_surrogate(column) {
            label.is_null()
        } else {
            let constant = facts.value(SCAN, column).is_not_null();
            constant.and(label.is_not_null())
        })
    });
    let describe = |row, fault| concat(vec![lit("the row ("), row, lit(fault)]);
    let mut finding = Finding::default();
    if let Some(malformed) = disjunction(malformed) {
        let fault = ") has a NULL in a SURROGATE column, or a label beside a constant";
        let rows = facts.scan(SCAN)?.filter(malformed)?;
        finding = Finding::count(&target.context, rows, describe(facts.row(SCAN), fault)).await?;
    }
    let identified = columns.map(|column| not(facts.is_unlabelled(SCAN, column)));
    let repeated = relation::filter(facts.scan(SCAN)?, identified)?
        .project([facts.row(SCAN).alias("row")])?
        .aggregate([col("row")], [count(lit(1)).alias("size")])?
        .filter(col("size").gt(lit(1_i64)))?;
    let sample = describe(col("row"), ") occurs more than once");
    finding.add(Finding::count(&target.context, repeated, sample).await?);
    Ok(finding)
}
