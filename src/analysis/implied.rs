//! Foreign keys that need no chase, because whatever writes the child row writes its parent too.

use super::classes::Classes;
use super::positions::{self, PerPosition, positions_of};
use crate::model::{Atom, ColumnType, Fd, HeadTerm, Mapping, OnConflict, Scenario, Term, Tgd};

/// Removes the tgds that can never fire, and returns their names. The atoms that this adds to a head
/// come after its `own_atoms`, and make a fact only if none of their values is NULL.
pub fn remove_implied_tgds(
    scenario: &mut Scenario,
    own_atoms: &[usize],
    companions: &PerPosition<bool>,
    on_conflict: OnConflict,
) -> Vec<String> {
    if scenario.tgds.is_empty() {
        return Vec::new();
    }
    let classes = Classes::new(scenario);
    // With other rules, adding parents early could change which tgds fire.
    if scenario.egds.is_empty() && scenario.tgds.iter().all(|tgd| tgd.foreign_key) {
        for tgd in scenario.tgds.clone() {
            add_parents(scenario, own_atoms, &classes, companions, &tgd, on_conflict);
        }
    }
    let by_mappings = |tgd| holds_for_mappings(scenario, own_atoms, &classes, tgd, on_conflict);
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

/// Values are separate cells in child and parent. They stay equal unless a conflict changes one,
/// and a NULL asks for nothing unless it is filled with a value that never had a parent.
fn values_stay(
    scenario: &Scenario,
    classes: &Classes,
    tgd: &Tgd,
    pairs: &[(usize, usize)],
    on_conflict: OnConflict,
) -> bool {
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
    tgd.foreign_key
        && pairs
            .iter()
            .all(|&(from, to)| type_of((child, from)) == type_of((parent, to)))
        && (settled || (pairs.len() == 1 && !in_egd && on_conflict == OnConflict::Fail))
}

/// Lets the mappings write the parent of each child row themselves. A parent that exists already
/// absorbs it through its key, and leaves no trace of it if none of its cells has a label.
fn add_parents(
    scenario: &mut Scenario,
    own_atoms: &[usize],
    classes: &Classes,
    companions: &PerPosition<bool>,
    tgd: &Tgd,
    on_conflict: OnConflict,
) {
    let Some(pairs) = inclusion(tgd) else { return };
    let (child, parent) = (tgd.body[0].table, tgd.head[0].table);
    let width = scenario.tables[parent].columns.len();
    let referenced = |column: &usize| pairs.iter().any(|(_, to)| to == column);
    let is_key = |fd: &Fd| {
        fd.table == parent
            && fd.lhs.iter().all(referenced)
            && (0..width).all(|column| referenced(&column) || fd.rhs.contains(&column))
    };
    let unlabelled = (0..width)
        .all(|column| !companions[(parent, column)] && !classes.at((parent, column)).has_invented);
    if !(unlabelled
        && scenario.fds.iter().any(is_key)
        && values_stay(scenario, classes, tgd, &pairs, on_conflict))
    {
        return;
    }
    for (mapping, &own) in scenario.mappings.iter_mut().zip(own_atoms) {
        for row in 0..own {
            let row = &mapping.head[row];
            if row.table != child
                || pairs
                    .iter()
                    .any(|&(from, _)| row.terms[from] == HeadTerm::Omitted)
            {
                continue;
            }
            if !has_parent(mapping, own, row, parent, &pairs) {
                let mut terms = vec![HeadTerm::Omitted; width];
                pairs
                    .iter()
                    .for_each(|&(from, to)| terms[to] = row.terms[from]);
                mapping.head.push(Atom {
                    table: parent,
                    terms,
                });
            }
        }
    }
}

fn has_parent(
    mapping: &Mapping,
    own_atoms: usize,
    row: &Atom<HeadTerm>,
    parent: usize,
    pairs: &[(usize, usize)],
) -> bool {
    mapping.head.iter().enumerate().any(|(index, other)| {
        // An added atom with more values than these could be dropped for a NULL in one of those.
        let certain = index < own_atoms
            || other
                .terms
                .iter()
                .filter(|&&term| term != HeadTerm::Omitted)
                .count()
                == pairs.len();
        other.table == parent
            && certain
            && pairs.iter().all(|&(from, to)| {
                row.terms[from] != HeadTerm::Omitted && row.terms[from] == other.terms[to]
            })
    })
}

fn holds_for_mappings(
    scenario: &Scenario,
    own_atoms: &[usize],
    classes: &Classes,
    tgd: &Tgd,
    on_conflict: OnConflict,
) -> bool {
    let Some(pairs) = inclusion(tgd) else {
        return false;
    };
    let (child, parent) = (tgd.body[0].table, tgd.head[0].table);
    let values_stay = values_stay(scenario, classes, tgd, &pairs, on_conflict);
    let is_surrogate =
        |column| positions::column(&scenario.tables, (child, column)).ty == ColumnType::Surrogate;
    scenario
        .mappings
        .iter()
        .zip(own_atoms)
        .all(|(mapping, &own)| {
            mapping
                .head
                .iter()
                .filter(|row| row.table == child)
                .all(|row| {
                    let left_out = pairs.iter().any(|&(from, _)| {
                        row.terms[from] == HeadTerm::Omitted && !is_surrogate(from)
                    });
                    let invented = pairs
                        .iter()
                        .all(|&(from, _)| matches!(row.terms[from], HeadTerm::Existential(_)));
                    (values_stay && left_out)
                        || ((values_stay || invented)
                            && has_parent(mapping, own, row, parent, &pairs))
                })
        })
}
