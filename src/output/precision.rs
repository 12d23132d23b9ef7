//! Which columns can get a time that is finer than a microsecond, going by types. No row is read.

use std::collections::BTreeSet;

use arrow::array::AsArray;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Int64Type, TimeUnit};
use datafusion::common::DFSchema;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan};

use crate::analysis::{Position, columns_reached, occurrences, positions_of};
use crate::error::Result;
use crate::model::{Constant, HeadTerm, Scenario, Term, plain_type};
use crate::program::{Body, Program};

pub fn is_in_nanoseconds(data_type: &DataType) -> bool {
    matches!(
        data_type,
        DataType::Timestamp(TimeUnit::Nanosecond, _) | DataType::Time64(TimeUnit::Nanosecond)
    )
}

/// Every position that such a value can reach, and perhaps some more.
pub fn finer_than_microseconds(program: &Program) -> Result<BTreeSet<Position>> {
    let origins = origins(program);
    match origins.is_empty() {
        true => Ok(origins),
        false => columns_reached(&program.scenario, &origins),
    }
}

/// Where a mapping's value or a rule's constant may bring one in.
fn origins(Program { scenario, bodies }: &Program) -> BTreeSet<Position> {
    let mut origins = BTreeSet::new();
    for (mapping, body) in scenario.mappings.iter().zip(bodies) {
        for (position, term) in occurrences(&mapping.head) {
            if let HeadTerm::Value(value) = *term
                && is_in_nanoseconds(type_at(scenario, position))
                && listed_is_fine(body, value)
                    .unwrap_or_else(|| is_fine(&mapping.values[value].data_type))
            {
                origins.insert(position);
            }
        }
    }
    let inserted = scenario.tgds.iter().flat_map(|tgd| occurrences(&tgd.head));
    let equated = scenario.egds.iter().flat_map(|egd| {
        egd.equalities.iter().flat_map(|(variable, other)| {
            let positions = positions_of(&egd.body, &Term::Variable(*variable));
            positions.into_iter().map(move |position| (position, other))
        })
    });
    for (position, term) in inserted.chain(equated) {
        if let Term::Constant(constant) = term
            && is_in_nanoseconds(type_at(scenario, position))
            && nanoseconds(constant, type_at(scenario, position))
                .is_none_or(|ticks| ticks % 1000 != 0)
        {
            origins.insert(position);
        }
    }
    origins
}

/// Text may have nine decimals, and a number is cast as a count of nanoseconds.
fn is_fine(data_type: &DataType) -> bool {
    use DataType::*;
    match plain_type(data_type) {
        Null | Date32 | Date64 | Time32(_) => false,
        Timestamp(unit, _) | Time64(unit) => unit == TimeUnit::Nanosecond,
        _ => true,
    }
}

/// For a column of a `VALUES` list, whose type hides those of the cells that were cast to it.
fn listed_is_fine(body: &Body, value: usize) -> Option<bool> {
    let LogicalPlan::Values(list) = &body.plan else {
        return None;
    };
    let column = (list.schema).maybe_index_of_column(body.values[value].try_as_col()?)?;
    let has_fine_type = |cell: &Expr| {
        let data_type = cell.get_type(&DFSchema::empty());
        data_type.map_or(true, |data_type| is_fine(&data_type))
    };
    Some(list.values.iter().any(|row| match &row[column] {
        Expr::Literal(value, _) if value.is_null() => false,
        cell @ Expr::Cast(cast) => has_fine_type(cell) && has_fine_type(&cast.expr),
        cell => has_fine_type(cell),
    }))
}

fn nanoseconds(constant: &Constant, data_type: &DataType) -> Option<i64> {
    let time = cast(&constant.array().ok()?, data_type).ok()?;
    let ticks = cast(&time, &DataType::Int64).ok()?;
    Some(ticks.as_primitive::<Int64Type>().value(0))
}

fn type_at(scenario: &Scenario, (table, column): Position) -> &DataType {
    scenario.tables[table].columns[column].ty.data_type()
}
