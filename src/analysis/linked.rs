//! Which columns get a companion for their labels.

use super::determinant;
use super::positions::{self, PerPosition};
use crate::model::{ColumnType, Labels, Scenario};

pub fn companions(scenario: &Scenario, labels: Labels) -> PerPosition<bool> {
    let linked = linked(scenario);
    PerPosition::new(&scenario.tables, |position, column| match labels {
        _ if column.ty == ColumnType::Surrogate => false,
        Labels::Linked => linked[position],
        Labels::All => true,
        Labels::None => false,
    })
}

/// The positions where one unknown can be that is in another cell too.
fn linked(scenario: &Scenario) -> PerPosition<bool> {
    let tables = &scenario.tables;
    let mut linked = PerPosition::new(tables, |_, _| false);
    let mut invented = PerPosition::new(tables, |_, column| column.ty == ColumnType::Surrogate);
    for (_, cells) in positions::existentials(scenario) {
        for &cell in &cells {
            invented[cell] = true;
            linked[cell] |= cells.len() > 1;
        }
    }
    // Rows that agree on a key become one row; under any other FD they stay apart and share cells.
    for fd in determinant::normalize(scenario)
        .iter()
        .filter(|fd| !fd.is_key)
    {
        for &(column, _) in &fd.rhs {
            linked[(fd.relation, column)] = true;
        }
    }
    for (cells, _) in scenario.egds.iter().flat_map(positions::equalities) {
        for &cell in &cells {
            linked[cell] |= cells.len() > 1;
            invented[cell] |= cells.len() > 1;
        }
    }
    let mut changed = true;
    while std::mem::take(&mut changed) {
        for tgd in &scenario.tgds {
            for (body, head) in positions::copies(tgd) {
                let copies_invented = body.iter().any(|&cell| invented[cell]);
                if tgd.foreign_key && !copies_invented {
                    continue;
                }
                body.iter()
                    .chain(&head)
                    .for_each(|&cell| linked[cell] = true);
                for &cell in head.iter().filter(|_| copies_invented) {
                    changed |= !std::mem::replace(&mut invented[cell], true);
                }
            }
        }
    }
    linked
}
