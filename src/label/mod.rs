//! Labels: the identities of unknowns, derived from names and values alone. They are stored in
//! results, so nothing here may change; docs/meaning.md specifies it.

mod encode;
mod hex;
mod stored;

use arrow::array::{ArrayRef, AsArray, BooleanArray, FixedSizeBinaryArray};
use arrow::compute::nullif;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128;

pub use encode::hash_rows;
pub use hex::{from_hex, parse, respell, spelled_in, to_hex};
pub use stored::{Stored, hash_stored};

use crate::error::Result;
use crate::model::Existential;

/// Set in the label of a plain NULL, so that the smallest label of a merged unknown is plain only
/// if all its parts were.
const PLAIN: u128 = 1 << 127;

crate::index::index_types! {
    /// Stands for an unknown that is in several blocks, until its final label is known. Handles are
    /// counted out within one run, and never reach a result.
    Handle;
}

/// Tells the unknowns of one firing apart.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Salt(u128);

impl Salt {
    fn new(parts: &[&str], plain: bool) -> Self {
        let hash = xxh3_128(&prefix(parts)) & !PLAIN;
        Self(if plain { hash | PLAIN } else { hash })
    }

    pub fn label(self, firing: u128) -> u128 {
        invented(firing) ^ self.0
    }
}

/// The label of the Skolem term with this hash.
pub fn invented(hash: u128) -> u128 {
    hash & !PLAIN
}

/// The label of a plain NULL that stands where `label` would.
pub fn plain(label: u128) -> u128 {
    label | PLAIN
}

/// A column of labels as a `SURROGATE OPTIONAL` column holds them.
pub fn without_plain_nulls(labels: &ArrayRef) -> Result<ArrayRef> {
    let is_null = |label: &[u8]| {
        label
            .try_into()
            .map(u128::from_be_bytes)
            .is_ok_and(is_plain)
    };
    let nulls = BooleanArray::from_unary(labels.as_fixed_size_binary(), is_null);
    Ok(nullif(labels, &nulls)?)
}

pub fn is_plain(label: u128) -> bool {
    label & PLAIN != 0
}

/// The cells of an array of labels. Those of NULLs hold anything.
pub fn cells(labels: &ArrayRef) -> &[[u8; 16]] {
    &labels.as_fixed_size_binary().value_data().as_chunks().0[..labels.len()]
}

/// An array of labels that is NULL where `like` is.
pub fn array(cells: Vec<[u8; 16]>, like: &ArrayRef) -> ArrayRef {
    let bytes = cells.into_flattened().into();
    std::sync::Arc::new(FixedSizeBinaryArray::new(16, bytes, like.logical_nulls()))
}

pub fn existential_salt<T>(existentials: &[Existential<T>], index: usize) -> Salt {
    let name = &existentials[index].name;
    let repeat = existentials[..index]
        .iter()
        .filter(|other| other.name == *name)
        .count();
    Salt::new(&["exists", name, &repeat.to_string()], false)
}

/// For a NULL or a column left out, in the head's atom on `table` that has `repeat` such before it.
pub fn cell_salt(table: &str, column: &str, repeat: usize, surrogate: bool) -> Salt {
    Salt::new(&["cell", table, column, &repeat.to_string()], !surrogate)
}

/// What comes before the body row in the hash of a firing.
pub fn firing_prefix(mapping: &str) -> Vec<u8> {
    prefix(&["mapping", mapping])
}

/// Names as the start of a hashed message.
pub fn prefix(parts: &[&str]) -> Vec<u8> {
    let mut bytes = Vec::new();
    parts
        .iter()
        .for_each(|part| push_sized(&mut bytes, part.as_bytes()));
    bytes
}

pub fn push_sized(message: &mut Vec<u8>, bytes: &[u8]) {
    message.extend_from_slice(&(bytes.len() as u32).to_le_bytes());
    message.extend_from_slice(bytes);
}
