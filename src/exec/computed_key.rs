//! Link keys that are computed from an assignment's values, such as `soundex(name)`.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, FixedSizeBinaryArray};
use arrow::compute::cast;

use crate::error::Result;
use crate::label;
use crate::model::Formula;

/// The hash of what `formula` gives for each row of `inputs`, or NULL if one of them or that is.
pub fn hashes(formula: &Formula, inputs: Vec<&ArrayRef>, rows: usize) -> Result<ArrayRef> {
    let typed = inputs.into_iter().zip(&formula.inputs);
    let inputs = typed.map(|(array, input)| cast(array, &input.data_type));
    let mut hashes = Vec::with_capacity(rows);
    append(formula, inputs.collect::<Result<_, _>>()?, &mut hashes)?;
    let array = FixedSizeBinaryArray::try_from_sparse_iter_with_size(hashes.into_iter(), 16)?;
    Ok(Arc::new(array))
}

/// A row for which the formula fails gets no key. Another part of the condition may rule it out, and
/// the kernel fails on it if none does.
fn append(formula: &Formula, inputs: Vec<ArrayRef>, out: &mut Vec<Option<[u8; 16]>>) -> Result<()> {
    let rows = inputs[0].len();
    match formula.evaluate(inputs.clone(), rows) {
        Ok(values) => {
            let arrays = inputs.iter().chain([&values]);
            let nulls = Vec::from_iter(arrays.filter_map(|array| array.logical_nulls()));
            let hashes = label::hash_rows(&[], &[values], rows, None)?;
            out.extend(hashes.into_iter().enumerate().map(|(row, hash)| {
                (nulls.iter().all(|nulls| nulls.is_valid(row))).then(|| hash.to_be_bytes())
            }));
        }
        Err(_) if rows <= 1 => out.resize(out.len() + rows, None),
        Err(_) => {
            for (start, count) in [(0, rows / 2), (rows / 2, rows - rows / 2)] {
                let half = inputs.iter().map(|array| array.slice(start, count));
                append(formula, half.collect(), out)?;
            }
        }
    }
    Ok(())
}
