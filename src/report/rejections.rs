//! The firings that a screened unit rejects, and why, in words.

use std::fmt::Write;
use std::sync::Arc;

use arrow::array::{ArrayBuilder, ArrayRef, RecordBatch, StringBuilder};

use super::text::{Place, Wording};
use crate::analysis::RelationId;
use crate::chase::{Instance, ValueId, Violation};
use crate::error::Result;
use crate::index::Idx;
use crate::model::{Limit, SideTable, Term};

const BATCH_ROWS: usize = 1 << 13;

/// Gives `keep` rows with the columns of `_rejected`. A unit does not have the source rows, so in
/// the place of each is its firing's hash, in hexadecimal.
pub fn list_rejections(
    instance: &Instance,
    keep: &mut dyn FnMut(RecordBatch) -> Result<()>,
) -> Result<()> {
    let unit = Wording(instance);
    let mut columns: [StringBuilder; 4] = Default::default();
    let mut flush = |columns: &mut [StringBuilder; 4]| {
        let arrays = columns
            .iter_mut()
            .map(|it| Arc::new(it.finish()) as ArrayRef);
        keep(RecordBatch::try_new(
            SideTable::Rejected.schema(),
            arrays.collect(),
        )?)
    };
    instance.screen(|block, firing, violation| {
        let (dependency, reason) = explain(unit, &violation)?;
        let texts: [&str; 4] = [
            &unit.mapping(block).name,
            &format!("{firing:x}"),
            dependency,
            &reason,
        ];
        (columns.iter_mut().zip(texts)).for_each(|(column, text)| column.append_value(text));
        match columns[0].len() {
            BATCH_ROWS => flush(&mut columns),
            _ => Ok(()),
        }
    })?;
    match columns[0].is_empty() {
        true => Ok(()),
        false => flush(&mut columns),
    }
}

/// The dependency, and the reason.
fn explain<'a>(unit: Wording<'a>, violation: &Violation) -> Result<(&'a str, String)> {
    let scenario = &unit.0.analysis.scenario;
    match violation {
        &Violation::Clash {
            dependency,
            place,
            values,
        } => {
            let mut texts = [
                literal(unit, place, values[0])?,
                literal(unit, place, values[1])?,
            ];
            texts.sort();
            let [first, second] = texts.map(Option::unwrap_or_default);
            let (table, column) = (&unit.table(place.0).name, &unit.column(place).name);
            Ok((
                unit.dependency_name(dependency).unwrap_or_default(),
                format!("{table}.{column} would be both {first} and {second}"),
            ))
        }
        Violation::Limit(limit, relation, values) => {
            let limit = &scenario.limits[*limit];
            Ok((&limit.name, too_many(unit, limit, *relation, values)?))
        }
        Violation::Denial(denial, values) => {
            let rule = &unit.stage.rules.denials[*denial];
            let (denial, mut atoms) = (&scenario.egds[rule.declared], Vec::new());
            for (atom, declared) in rule.body.atoms.iter().zip(&denial.body) {
                let mut terms = Vec::new();
                for (column, (number, term)) in atom.terms.iter().zip(&declared.terms).enumerate() {
                    let id = number.map_or(ValueId::NONE, |it| values[it.index()]);
                    terms.push(match (literal(unit, (atom.relation, column), id)?, term) {
                        (None, Term::Variable(it)) => format!("?{}", denial.variables[*it]),
                        (text, _) => text.unwrap_or_default(),
                    });
                }
                atoms.push(format!(
                    "{}({})",
                    unit.table(atom.relation).name,
                    terms.join(", ")
                ));
            }
            Ok((&denial.name, format!("there would be {}", atoms.join(", "))))
        }
    }
}

fn too_many(unit: Wording, limit: &Limit, relation: RelationId, row: &[ValueId]) -> Result<String> {
    let constants = |columns: &[usize]| {
        let texts = columns
            .iter()
            .map(|&it| literal(unit, (relation, it), row[it]));
        let texts = texts.collect::<Result<Option<Vec<_>>>>()?;
        Result::<_>::Ok(texts.map(|texts| match &texts[..] {
            [only] => only.clone(),
            _ => format!("({})", texts.join(", ")),
        }))
    };
    let [left, right] = [&limit.lhs, &limit.rhs].map(|it| unit.column_names(relation, it));
    let values = if limit.most == 1 { "value" } else { "values" };
    let table = &unit.table(relation).name;
    let mut text = format!(
        "{table} would have more than {} {values} of {right}",
        limit.most
    );
    _ = match constants(&limit.lhs)? {
        Some(key) => write!(text, " where {left} = {key}"),
        None => write!(text, " for one {left}"),
    };
    _ = write!(
        text,
        ", among them {}",
        constants(&limit.rhs)?.unwrap_or_default()
    );
    Ok(text)
}

/// The value as SQL, if it is a constant.
fn literal(unit: Wording, place: Place, id: ValueId) -> Result<Option<String>> {
    let is_constant = unit
        .values_at(place.0, place.1)
        .constants()
        .is_constant_id(id);
    is_constant
        .then(|| unit.literal_of_id(place, id))
        .transpose()
}
