//! The policy of each column. Columns of one class share theirs.

use super::classes::Classes;
use super::positions::{self, PerPosition, Position, occurrences};
use super::reach::Reach;
use super::skolem::{UNTYPED, with_hidden_tables};
use crate::error::{Error, Result};
use crate::model::{ColumnType, Criterion, Policy, Scenario, Term, common_type};

/// Refuses policies that cannot work, whatever the options of a chase.
pub fn check_policies(scenario: &Scenario) -> Result<()> {
    let mut columns = scenario.tables.iter().flat_map(|table| &table.columns);
    if columns.all(|column| column.policy.is_none()) {
        return Ok(());
    }
    let scenario = with_hidden_tables(scenario)?;
    resolve(&scenario, &Reach::new(&scenario)?, &Policy::Fail).map(drop)
}

/// `scenario` has all its foreign keys, so that the outcome does not depend on how they are chased.
pub fn resolve(
    scenario: &Scenario,
    reach: &Reach,
    default: &Policy,
) -> Result<PerPosition<Policy>> {
    let tables = &scenario.tables;
    let declared = |position| {
        Some((
            position,
            positions::column(tables, position).policy.as_ref()?,
        ))
    };
    let declared = Vec::from_iter(positions::all(tables).filter_map(declared));
    if declared.is_empty() {
        return Ok(PerPosition::new(tables, |_, _| default.clone()));
    }
    let classes = Classes::new(scenario, reach);
    let mut named: Vec<Option<(Position, &Policy)>> = vec![None; classes.all.len()];
    for (position, policy) in declared {
        let (first, shared) = *named[classes.of[position]].get_or_insert((position, policy));
        if shared != policy {
            let [first, second] = [first, position].map(|it| positions::name(tables, it));
            return Err(Error::new(format!(
                "{first} has ON CONFLICT {shared} and {second} has ON CONFLICT {policy}, but they can hold one and the same value"
            ))
            .hint("columns that an invented value, a foreign key or a rule connects share a policy; name it on one of them"));
        }
    }
    let readers = readers(scenario);
    for position in positions::all(tables) {
        let Some((owner, policy)) = named[classes.of[position]] else {
            continue;
        };
        check_type(scenario, owner, policy, position)?;
        let class = classes.at(position);
        if let Some(reader) = readers[position]
            && policy.uses(Criterion::MostFrequent)
            && class.equated
            && class.has_constants
        {
            let [owner, read] = [owner, position].map(|it| positions::name(tables, it));
            return Err(Error::new(format!(
                "{owner} cannot keep the MOST FREQUENT value, because {reader} reads {read}"
            ))
            .hint("the votes would depend on the merges that their winner causes; use PRIORITY, MIN, MAX or LONGEST here"));
        }
    }
    Ok(PerPosition::new(tables, |position, _| {
        named[classes.of[position]]
            .map_or(default, |it| it.1)
            .clone()
    }))
}

/// Values are ranked in one order for the whole class.
fn check_type(
    scenario: &Scenario,
    owner: Position,
    policy: &Policy,
    other: Position,
) -> Result<()> {
    let types = [owner, other].map(|it| &positions::column(&scenario.tables, it).ty);
    let ranks_values = (policy.criteria().iter())
        .any(|it| matches!(it, Criterion::Min | Criterion::Max | Criterion::Longest));
    match types {
        [ColumnType::Scalar(own), ColumnType::Scalar(theirs)]
            if ranks_values && *theirs != UNTYPED && common_type(own, theirs).is_none() =>
        {
            let [owner, other] = [owner, other].map(|it| positions::name(&scenario.tables, it));
            Err(Error::new(format!(
                "{other} ({theirs}) shares an invented value with {owner} ({own}), but cannot share its ON CONFLICT {policy}"
            ))
            .hint("give both columns one type, or invent a separate value for each"))
        }
        _ => Ok(()),
    }
}

/// For each column, a dependency whose left-hand side or body depends on its values.
fn readers(scenario: &Scenario) -> PerPosition<Option<&str>> {
    let mut readers = PerPosition::new(&scenario.tables, |_, _| None);
    for fd in &scenario.fds {
        (fd.lhs.iter()).for_each(|&column| readers[(fd.table, column)] = Some(&fd.name[..]));
    }
    for tgd in &scenario.tgds {
        let copied = positions::copies(tgd).flat_map(|(body, head)| [body, head].concat());
        let of_head = occurrences(&tgd.head).filter(|it| *it.1 != Term::Omitted);
        let tested = positions::tested(&tgd.body, &tgd.condition);
        for cell in copied.chain(of_head.map(|it| it.0)).chain(tested) {
            readers[cell] = Some(&tgd.name[..]);
        }
    }
    // A denial sees only the end of the chase.
    for egd in scenario.egds.iter().filter(|egd| !egd.is_denial()) {
        for cell in positions::tested(&egd.body, &egd.condition) {
            readers[cell] = Some(&egd.name[..]);
        }
    }
    readers
}
