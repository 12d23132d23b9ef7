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
    } else if cursor.eat("REJECT") {
        Policy::Reject
    } else if cursor.eat("KEEP") {
        let mut criteria = vec![criterion(cursor)?];
        while cursor.eat("THEN") {
            criteria.push(criterion(cursor)?);
        }
        Policy::Keep(criteria)
    } else {
        return Err(cursor.expected_one_of(&["FAIL", "REJECT", "KEEP"]));
    };
    Ok((policy, cursor.since(start)))
}

/// Whether a limit or a denial goes on with `ON CONFLICT REJECT`.
pub fn rejects(cursor: &mut Cursor) -> Result<bool> {
    if !cursor.eat("ON") {
        return Ok(false);
    }
    cursor.expect("CONFLICT")?;
    if cursor.at("KEEP") {
        return Err(cursor
            .error("a limit or a denial equates nothing, so there is no value to keep")
            .hint("write ON CONFLICT REJECT or ON CONFLICT FAIL"));
    }
    let rejects = cursor.eat("REJECT");
    match rejects || cursor.eat("FAIL") {
        true => Ok(rejects),
        false => Err(cursor.expected_one_of(&["FAIL", "REJECT"])),
    }
}

/// Refuses a clause after any other dependency.
pub fn refuse(cursor: &Cursor) -> Result<()> {
    match cursor.at("ON CONFLICT") {
        true => Err(cursor
            .error("of the dependencies, only a limit and a denial take ON CONFLICT")
            .hint("put it after the type of the column whose values may differ, in CREATE TARGET TABLE")),
        false => Ok(()),
    }
}

/// The number after `ALLOWS`.
pub fn allowed(cursor: &mut Cursor) -> Result<u32> {
    let number = cursor
        .rest()
        .first()
        .and_then(|it| it.unquoted().parse::<u32>().ok());
    let Some(number) = number.filter(|&number| number > 0) else {
        return Err(cursor
            .expected("a whole number from 1 to 4294967295")
            .hint("write ON table (a) ALLOWS 50 (b); to allow no row at all, write a denial"));
    };
    cursor.take(1);
    Ok(number)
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
