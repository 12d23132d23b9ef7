//! The denials that a hopeful chase leaves to a query over its finished rows.

use super::conflict_graph::connected;
use super::positions::{self, PerPosition, occurrences, positions_of};
use crate::model::{ColumnType, Egd, Table, Term};

/// Whether `egd` is a rejecting denial that an ordinary join of its tables decides: it joins them
/// all, and only on ids or on columns in which a NULL equals no other cell.
pub fn can_defer(egd: &Egd, tables: &[Table], linked: &PerPosition<bool>) -> bool {
    let body = &egd.body;
    let holders =
        |term: &Term| Vec::from_iter((0..body.len()).filter(|&it| body[it].terms.contains(term)));
    let is_plain_join = |term: &Term| {
        let cells = positions_of(body, term);
        let first = positions::column(tables, cells[0]);
        let joins = |cell| {
            let column = positions::column(tables, cell);
            let is_once = cells.iter().filter(|&&other| other == cell).count() == 1;
            column.ty == first.ty
                && match column.ty {
                    ColumnType::Surrogate => !column.optional,
                    ColumnType::Scalar(_) => is_once && !linked[cell],
                }
        };
        matches!(term, Term::Variable(_))
            && holders(term).len() == cells.len()
            && (cells.len() == 1 || cells.iter().copied().all(joins))
    };
    let links = occurrences(body).map(|(_, term)| holders(term).into_iter());
    egd.rejects
        && egd.condition.is_empty()
        && body.len() > 1
        && occurrences(body).all(|(_, term)| is_plain_join(term))
        && connected(body.len(), links).len() == 1
}
