//! What tasks tell each other about ids. A batch of messages is a chunk, whose first column says
//! where each goes.
//!
//! | Topic | Columns |
//! |---|---|
//! | Equalities | The id in the higher shard, the other |
//! | Offers | Those of [`crate::shuffle::Offers`], with ids for handles |
//! | Requests | The id, the book, the ticket |
//! | Answers | The book, the ticket, the label or set |
//! | Links | The key's hash, the id of the assignment |

use crate::label::Handle;
use crate::rows::{Chunk, Column};
use crate::shuffle::Offers;

/// A column of ids, books or hashes.
pub fn id_column(ids: impl Iterator<Item = u64>) -> Column {
    Column::from_values(ids.map(u64::to_le_bytes).collect())
}

/// The values of such a column.
pub fn ids_in(column: &Column) -> impl ExactSizeIterator<Item = u64> + Clone {
    column.values().iter().map(|&it| u64::from_le_bytes(it))
}

/// Equalities or links.
pub fn pairs(pairs: &[[u64; 2]]) -> Chunk {
    let columns = [0, 1].map(|at| id_column(pairs.iter().map(|pair| pair[at])));
    Chunk {
        columns: columns.into(),
    }
}

/// Puts the `id` of each handle in its place.
pub fn give_ids(handles: &mut Column, id: impl Fn(Handle) -> u64) {
    *handles = id_column(handles.numbers(0..handles.len()).map(id));
}

pub fn offers(
    offers: impl Iterator<Item = (Handle, u128, u32)> + Clone,
    id: impl Fn(Handle) -> u64,
) -> Chunk {
    let mut offers = Offers::chunk(offers);
    give_ids(&mut offers.columns[0], id);
    offers
}

/// Their tickets count up from `first`.
pub fn requests(ids: &[u64], book: u64, first: u32) -> Chunk {
    let columns = vec![
        id_column(ids.iter().copied()),
        id_column(std::iter::repeat_n(book, ids.len())),
        Column::from_numbers(first..first + ids.len() as u32),
    ];
    Chunk { columns }
}

pub fn answers(mut requests: Chunk, labels: Vec<[u8; 16]>) -> Chunk {
    requests.columns.remove(0);
    requests.columns.push(Column::from_values(labels));
    requests
}
