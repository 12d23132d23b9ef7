//! `ON CONFLICT` clauses.

use super::Span;
use super::cursor::Cursor;
use crate::error::Result;
use crate::model::{Criterion, Policy};

/// A column's clause, which comes next.
pub fn of_column(cursor: &mut Cursor) -> Result<(Policy, Span)> {
    let start = cursor.start();
    cursor.expect("ON CONFLICT")?;
    let policy = if cursor.eat("FAIL") {
        Policy::Fail
    } else if cursor.eat("KEEP") {
        let mut criteria = vec![criterion(cursor)?];
        while cursor.eat("THEN") {
            criteria.push(criterion(cursor)?);
        }
        Policy::Keep(criteria)
    } else {
        return Err(cursor.expected_one_of(&["FAIL", "KEEP"]));
    };
    Ok((policy, cursor.since(start)))
}

fn criterion(cursor: &mut Cursor) -> Result<Criterion> {
    if let Some(found) = Criterion::ALL.into_iter().find(|it| cursor.eat(it.sql())) {
        return Ok(found);
    }
    let error = cursor.expected_one_of(&Criterion::ALL.map(Criterion::sql));
    Err(
        match cursor.at_any(&["LATEST", "NEWEST", "LAST", "MOST RECENT", "FIRST"]) {
            true => error.hint("write KEEP PRIORITY, and give the mapping PRIORITY (a timestamp)"),
            false => error,
        },
    )
}
