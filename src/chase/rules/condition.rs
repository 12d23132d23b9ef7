//! Evaluates the conditions of rules on batches of facts or matches, which are given as columns of
//! value ids: one for each input of the formula.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::cast;

use crate::analysis::Calculation;
use crate::chase::ids::ValueId;
use crate::chase::instance::Instance;
use crate::error::Result;
use crate::label;

/// A hash of 128 bits, as so many columns of a join's key.
const KEY_WIDTH: usize = 4;

/// Those of `count` rows in which `test` holds.
pub fn passing(
    instance: &Instance,
    test: &Calculation,
    ids: &[impl AsRef<[ValueId]>],
    count: usize,
) -> Result<Vec<u32>> {
    let Some((rows, values)) = evaluate(instance, test, ids, count)? else {
        return Ok(Vec::new());
    };
    let values = values.as_boolean();
    let holding = values.values().set_indices();
    Ok(holding
        .filter(|&at| values.is_valid(at))
        .map(|at| rows[at])
        .collect())
}

/// Which side of a join a key is for. A row without a key gets this in its place, and so meets none.
#[derive(Clone, Copy)]
pub enum Side {
    Indexed,
    Probing,
}

/// The hash of what `key` gives in each of `count` rows, as columns to join on. Two different values
/// share a hash about as seldom as two unknowns share a label.
pub fn join_key(
    instance: &Instance,
    key: &Calculation,
    ids: &[impl AsRef<[ValueId]>],
    count: usize,
    side: Side,
) -> Result<Vec<Vec<ValueId>>> {
    let mut all = vec![side as u128; count];
    if let Some((rows, values)) = evaluate(instance, key, ids, count)? {
        let nulls = values.logical_nulls();
        let hashes = label::hash_rows(&[], &[values], rows.len(), None)?;
        for (at, (&row, hash)) in rows.iter().zip(hashes).enumerate() {
            if nulls.as_ref().is_none_or(|nulls| nulls.is_valid(at)) {
                all[row as usize] = hash;
            }
        }
    }
    let part = |part| Vec::from_iter(all.iter().map(|hash| ValueId((hash >> (32 * part)) as u32)));
    Ok((0..KEY_WIDTH).map(part).collect())
}

/// The rows whose inputs are all constants, if there are any, and the formula's value in each.
fn evaluate(
    instance: &Instance,
    calculation: &Calculation,
    ids: &[impl AsRef<[ValueId]>],
    count: usize,
) -> Result<Option<(Vec<u32>, ArrayRef)>> {
    let Calculation { formula, cells, .. } = calculation;
    let constants = |&(relation, column): &_| instance.values_at(relation, column).constants();
    let mut rows = Vec::from_iter(0..count as u32);
    for (cell, ids) in cells.iter().zip(ids) {
        let (constants, ids) = (constants(cell), ids.as_ref());
        rows.retain(|&row| constants.is_constant_id(ids[row as usize]));
    }
    if rows.is_empty() {
        return Ok(None);
    }
    let mut columns = Vec::with_capacity(cells.len());
    for ((cell, ids), input) in cells.iter().zip(ids).zip(&formula.inputs) {
        let storage = &instance.stage.relations[cell.0].columns[cell.1].storage;
        let wanted = rows.iter().map(|&row| ids.as_ref()[row as usize]);
        let stored = constants(cell).gather_ids(wanted, storage)?;
        columns.push(match *storage == input.data_type {
            true => stored,
            false => cast(&stored, &input.data_type)?,
        });
    }
    let values = (formula.evaluate(columns, rows.len()))
        .map_err(|error| error.context(&format!("the condition of {}", calculation.rule)))?;
    Ok(Some((rows, values)))
}
