//! Which columns get a companion for their labels.

use super::determinant;
use super::positions::{self, PerPosition};
use super::reach::Reach;
use crate::model::{ColumnType, Labels, Scenario};

pub fn companions(
    scenario: &Scenario,
    repeated: &PerPosition<bool>,
    labels: Labels,
) -> PerPosition<bool> {
    PerPosition::new(&scenario.tables, |position, column| match labels {
        _ if column.ty == ColumnType::Surrogate => false,
        Labels::Linked => repeated[position],
        Labels::All => true,
        Labels::None => false,
    })
}

/// The positions where one unknown can be that is in another cell too.
pub fn repeated_unknowns(scenario: &Scenario, reach: &Reach) -> PerPosition<bool> {
    let mut repeated = PerPosition::new(&scenario.tables, |position, _| reach[position].joined);
    for (_, cells) in positions::existentials(scenario).filter(|(_, cells)| cells.len() > 1) {
        cells.into_iter().for_each(|cell| repeated[cell] = true);
    }
    // Rows that agree on a key become one row; under any other FD they stay apart and share cells.
    let determinants = determinant::normalize(scenario);
    for determinant in determinants.iter().filter(|it| !it.is_key) {
        for &(column, _) in &determinant.rhs {
            repeated[(determinant.relation, column)] = true;
        }
    }
    for tgd in &scenario.tgds {
        for (body, head) in positions::copies(tgd) {
            let has_identity = |&cell| reach[cell].invented || reach[cell].joined;
            if !tgd.foreign_key || body.iter().any(has_identity) {
                (body.into_iter().chain(head)).for_each(|cell| repeated[cell] = true);
            }
        }
    }
    repeated
}
