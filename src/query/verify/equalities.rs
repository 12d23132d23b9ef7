//! The checks that cells are equal: FDs, general egds, and that a table is a set.

use datafusion::functions_aggregate::expr_fn::{bool_or, count, max, min};
use datafusion::logical_expr::utils::disjunction;
use datafusion::prelude::{col, lit, not};

use super::condition;
use super::report::Finding;
use super::sample::{self, Origin, Origins, quoted};
use super::target::Target;
use crate::error::Result;
use crate::model::{Egd, Fd, Term};
use crate::query::facts::{Facts, SCAN};
use crate::query::pattern::{Binding, identify, is_optional, self_joined};
use crate::query::relation::{Relation, Variables, variable};
use crate::query::term::{self, tuple};

/// Counts the values of the left-hand side whose rows disagree.
pub async fn fd(target: &Target, fd: &Fd) -> Result<Finding> {
    let facts = &target.tables[fd.table];
    let mut finding = match facts.is_key(&fd.lhs) && facts.is_unique(&fd.lhs).await? {
        true => Finding::default(),
        false => disagreements(target, facts, fd).await?,
    };
    for &column in &fd.lhs {
        if target.is_opaque(facts, column).await? {
            finding.add(Finding::needs_labels(&facts.describe(column)));
        }
    }
    Ok(finding)
}

async fn disagreements(target: &Target, facts: &Facts, fd: &Fd) -> Result<Finding> {
    let runner = &target.runner;
    let unlabelled = |columns: &[usize]| {
        let each = columns.iter().map(|&c| facts.is_unlabelled(SCAN, c));
        disjunction(each).unwrap_or(lit(false))
    };
    let (mut opaque, mut plain) = (Vec::new(), Vec::new());
    for &column in &fd.rhs {
        // Rows that agree on a key are one row, so there even equal unknowns are a violation.
        if !facts.is_key(&fd.lhs) && target.is_opaque(facts, column).await? {
            opaque.push(column);
        } else if facts.is_key(&fd.lhs) || !facts.is_optional(column) {
            plain.push(column);
        }
    }
    let (lhs, rhs) = (
        term::key(facts.terms(SCAN, &fd.lhs)),
        tuple(facts.terms(SCAN, &fd.rhs)),
    );
    let groups = facts
        .scan(SCAN)?
        .filter(not(unlabelled(&fd.lhs)))?
        .project([
            lhs.clone().alias("lhs"),
            rhs.clone().alias("rhs"),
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
    let columns = ["lhs", "first", "last"].map(col).into_iter().enumerate();
    let violations = Relation::new(groups.clone().filter(differ)?, columns)?;

    let mut finding = Finding::default();
    if let Some((count, row)) = sample::count(runner, violations).await? {
        let names = |columns: &[usize]| {
            let names = columns.iter().map(|&c| &facts.table.columns[c].name[..]);
            names.collect::<Vec<_>>().join(", ")
        };
        let key = Origin::columns(facts, &fd.lhs)?
            .show(runner, lhs, row[&0])
            .await?;
        let values = Origin::columns(facts, &fd.rhs)?;
        let mut both = [
            values.show(runner, rhs.clone(), row[&1]).await?,
            values.show(runner, rhs, row[&2]).await?,
        ];
        both.sort();
        let ([first, last], table) = (both, &facts.table.name);
        let (lhs, rhs) = (names(&fd.lhs), names(&fd.rhs));
        let sample = format!("{table} ({lhs}) = ({key}) has ({rhs}) = ({first}) and ({last})");
        finding = Finding::violated(count, &sample);
    }
    if let Some(&column) = opaque.first()
        && runner.has_rows(groups.filter(col("any_opaque"))?).await?
    {
        finding.add(Finding::needs_labels(&facts.describe(column)));
    }
    Ok(finding)
}

/// Counts the distinct combinations of equated values that are not equal.
pub async fn egd(target: &Target, egd: &Egd) -> Result<Finding> {
    let runner = &target.runner;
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
    let matches = condition::matches(target, &body, &egd.condition, &equated).await?;
    let origins = Origins::of_body(&body)?;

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
        let mut unequal = matches.clone().filter([differ])?;
        // Two NULLs in optional columns may well be one unknown.
        if matches!(other, Term::Variable(it) if is_optional(&body, *it) || is_optional(&body, *number))
        {
            let [a, b] = [left.clone(), right.clone()].map(term::is_not_plain_null);
            unequal = unequal.filter([a.or(b)])?;
        }
        if let Some(column) = opaque {
            let known = term::is_constant(left).or(term::is_constant(right));
            if runner
                .has_rows(unequal.plan.clone().filter(not(known.clone()))?)
                .await?
            {
                finding.add(Finding::needs_labels(&column));
            }
            unequal = unequal.filter([known])?;
        }
        if let Some((count, row)) = sample::count(runner, unequal.distinct(&equated)?).await? {
            let left = origins.show(runner, &row, *number).await?;
            let right = match other {
                Term::Constant(constant) => quoted(&constant.array()?)?,
                Term::Variable(other) => origins.show(runner, &row, *other).await?,
                Term::Existential(_) | Term::Omitted => continue,
            };
            let sample = format!(
                "?{} is {left} but must equal {right}",
                egd.variables[*number]
            );
            finding.add(Finding::violated(count, &sample));
        }
    }
    if let Some(column) = target.opaque_join(&body).await? {
        finding.add(Finding::needs_labels(&column));
    }
    Ok(finding)
}

/// Counts repeated rows, and rows with a cell that is not one constant or one unknown.
pub async fn table(target: &Target, facts: &Facts) -> Result<Finding> {
    let columns = facts.all_columns();
    let malformed = columns.iter().filter_map(|&column| {
        let label = facts
            .label(SCAN, column)
            .filter(|_| !facts.is_optional(column))?;
        Some(if facts.is_surrogate(column) {
            label.is_null()
        } else {
            let constant = facts.value(SCAN, column).is_not_null();
            constant.and(label.is_not_null())
        })
    });
    let terms = facts.terms(SCAN, &columns);
    let mut faults = Vec::new();
    if let Some(malformed) = disjunction(malformed) {
        let (rows, row) = (facts.scan(SCAN)?.filter(malformed)?, tuple(terms.clone()));
        // This reads only the columns that have labels.
        if target.runner.has_rows(rows.clone()).await? {
            let rows = Relation::new(rows, [(0, row.clone())])?;
            faults.push((
                rows,
                row,
                "has a NULL in a SURROGATE column, or a label beside a constant",
            ));
        }
    }
    // A repeated row repeats its key, which has been looked at already.
    if !facts
        .is_unique(facts.keys.first().unwrap_or(&columns))
        .await?
    {
        let rows = Relation::new(facts.repeats(&columns)?, [(0, col("key"))])?;
        faults.push((rows, term::key(terms), "occurs more than once"));
    }
    let (runner, mut finding) = (&target.runner, Finding::default());
    for (rows, term, fault) in faults {
        if let Some((count, row)) = sample::count(runner, rows).await? {
            let row = Origin::columns(facts, &columns)?
                .show(runner, term, row[&0])
                .await?;
            finding.add(Finding::violated(
                count,
                &format!("the row ({row}) {fault}"),
            ));
        }
    }
    Ok(finding)
}
