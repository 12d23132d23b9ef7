//! Foreign keys that need no chase, because whatever writes the child row writes its parent too.

use super::classes::Classes;
use super::positions::{self, positions_of};
use crate::model::{ColumnType, HeadTerm, OnConflict, Scenario, Term, Tgd};

/// Removes the tgds that can never fire, and returns their names.
pub fn remove_implied_tgds(scenario: &mut Scenario, on_conflict: OnConflict) -> Vec<String> {
    if scenario.tgds.is_empty() {
        return Vec::new();
    }
    let classes = Classes::new(scenario);
    let by_mappings = |tgd| holds_for_mappings(scenario, &classes, tgd, on_conflict);
    let mut implied: Vec<bool> = scenario.tgds.iter().map(by_mappings).collect();
    // Rows that another tgd adds come without their parents.
    loop {
        let mut written = vec![false; scenario.tables.len()];
        for (tgd, _) in scenario
            .tgds
            .iter()
            .zip(&implied)
            .filter(|(_, implied)| !**implied)
        {
            tgd.head.iter().for_each(|atom| written[atom.table] = true);
        }
        let mut changed = false;
        for (tgd, implied) in scenario.tgds.iter().zip(&mut implied) {
            changed |= *implied && written[tgd.body[0].table] && std::mem::take(implied);
        }
        if !changed {
            break;
        }
    }
    let mut implied = implied.into_iter();
    let removed = scenario
        .tgds
        .extract_if(.., |_| implied.next() == Some(true));
    removed.map(|tgd| tgd.name).collect()
}

/// The child and parent columns, if `tgd` only says that the one's values occur in the other.
fn inclusion(tgd: &Tgd) -> Option<Vec<(usize, usize)>> {
    let ([child], [parent]) = (&tgd.body[..], &tgd.head[..]) else {
        return None;
    };
    let free = |atoms, term: &Term| match term {
        Term::Constant(_) => false,
        Term::Omitted => true,
        _ => positions_of(atoms, term).len() == 1,
    };
    let unconstrained = child.terms.iter().all(|term| free(&tgd.body, term))
        && parent.terms.iter().all(|term| free(&tgd.head, term));
    let pairs = positions::copies(tgd).map(|(body, head)| (body[0].1, head[0].1));
    unconstrained.then(|| pairs.collect())
}

fn holds_for_mappings(
    scenario: &Scenario,
    classes: &Classes,
    tgd: &Tgd,
    on_conflict: OnConflict,
) -> bool {
    let Some(pairs) = inclusion(tgd) else {
        return false;
    };
    let (child, parent) = (tgd.body[0].table, tgd.head[0].table);
    let type_of = |cell| &positions::column(&scenario.tables, cell).ty;
    let settled = pairs
        .iter()
        .all(|&(column, _)| !classes.at((child, column)).equated);
    let in_egd = scenario
        .egds
        .iter()
        .flat_map(|egd| &egd.body)
        .any(|atom| atom.table == child);
    // Values are separate cells in child and parent. They stay equal unless a conflict changes one,
    // and a NULL asks for nothing unless it is filled with a value that never had a parent.
    let values_stay = tgd.foreign_key
        && pairs
            .iter()
            .all(|&(from, to)| type_of((child, from)) == type_of((parent, to)))
        && (settled || (pairs.len() == 1 && !in_egd && on_conflict == OnConflict::Fail));
    scenario.mappings.iter().all(|mapping| {
        let atoms = |table| mapping.head.iter().filter(move |atom| atom.table == table);
        atoms(child).all(|row| {
            let left_out = pairs.iter().any(|&(from, _)| {
                row.terms[from] == HeadTerm::Omitted
                    && *type_of((child, from)) != ColumnType::Surrogate
            });
            let same = |from: HeadTerm, to: HeadTerm| match from {
                HeadTerm::Existential(_) => from == to,
                HeadTerm::Value(_) => from == to && values_stay,
                HeadTerm::Omitted => false,
            };
            (left_out && values_stay)
                || atoms(parent).any(|other| {
                    pairs
                        .iter()
                        .all(|&(from, to)| same(row.terms[from], other.terms[to]))
                })
        })
    })
}
