//! Casts the priorities of mappings that can conflict to one type.

use arrow::datatypes::DataType;
use datafusion::logical_expr::binary::comparison_coercion;
use datafusion::logical_expr::{Expr, ExprSchemable, cast};

use crate::analysis::{Analysis, connected};
use crate::error::{Error, Result};
use crate::model::{Criterion, plain_type};
use crate::program::Body;

/// Each mapping's priority, if the chase uses it.
pub fn comparable(analysis: &Analysis, bodies: &[Body]) -> Result<Vec<Option<Expr>>> {
    // A screening only orders the firings within each mapping.
    if analysis.description.screens() {
        return Ok(bodies.iter().map(|body| body.priority.clone()).collect());
    }
    let mut priorities = vec![None; bodies.len()];
    let incomparable = |(first, a): (usize, &DataType), (second, b): (usize, &DataType)| {
        let name = |mapping: usize| &analysis.scenario.mappings[mapping].name;
        Error::new(format!(
            "the priorities of the mappings {} ({a}) and {} ({b}) cannot be compared",
            name(first),
            name(second)
        ))
        .hint("give all mappings that write the same columns numbers, or all timestamps")
    };
    let rivals = rivals(analysis);
    let is_used = |mapping: &usize| rivals.iter().any(|mappings| mappings.contains(mapping));
    for mut mappings in connected(bodies.len(), rivals.iter().map(|it| it.iter().copied())) {
        mappings.retain(is_used);
        let (mut first, mut common) = (0, DataType::Null);
        for &mapping in &mappings {
            let Some(priority) = &bodies[mapping].priority else {
                continue;
            };
            let own = plain_type(&priority.get_type(bodies[mapping].plan.schema())?);
            match common {
                DataType::Null => (first, common) = (mapping, own),
                _ => {
                    common = widen(&common, &own)
                        .ok_or_else(|| incomparable((first, &common), (mapping, &own)))?
                }
            }
        }
        for mapping in mappings {
            priorities[mapping] = bodies[mapping]
                .priority
                .clone()
                .map(|priority| cast(priority, common.clone()));
        }
    }
    Ok(priorities)
}

/// For each class that ranks by priority, the mappings that give it constants and have one.
fn rivals(analysis: &Analysis) -> Vec<Vec<usize>> {
    let mut rivals = Vec::new();
    for stage in &analysis.stages {
        let mut by_class = stage.classes.map(|_| Vec::new());
        for block in stage
            .blocks
            .iter()
            .filter(|it| it.priority_column.is_some())
        {
            for slot in block
                .slots
                .iter()
                .filter(|it| it.source.value_column().is_some())
            {
                if stage.classes[slot.class].ranks_by(Criterion::Priority) {
                    by_class[slot.class].push(block.mapping);
                }
            }
        }
        rivals.extend(by_class.into_iter().filter(|it| !it.is_empty()));
    }
    rivals
}

fn widen(a: &DataType, b: &DataType) -> Option<DataType> {
    let is_date = |t: &DataType| matches!(t, DataType::Date32 | DataType::Date64);
    match (a, b) {
        (a, DataType::Null) => Some(a.clone()),
        (DataType::Timestamp(x, zone), DataType::Timestamp(y, other)) => Some(DataType::Timestamp(
            *x.max(y),
            zone.clone().or(other.clone()),
        )),
        (stamp @ DataType::Timestamp(..), date) | (date, stamp @ DataType::Timestamp(..)) => {
            is_date(date).then(|| stamp.clone())
        }
        _ if a == b => Some(a.clone()),
        _ if a.is_numeric() && b.is_numeric() && (a.is_floating() || b.is_floating()) => {
            Some(DataType::Float64)
        }
        _ if (a.is_numeric() && b.is_numeric()) || (is_date(a) && is_date(b)) => {
            comparison_coercion(a, b)
        }
        _ => None,
    }
}
