//! The columns and constraints of `CREATE TARGET TABLE`.

use super::cursor::Cursor;
use super::lexer::Lexeme;
use super::{ColumnDefinition, Constraint, ConstraintKind, Name, TargetTable, policy};
use crate::error::{Error, Result};

/// The words that end a column's type.
const AFTER_TYPE: &[&str] = &[
    "CONSTRAINT",
    "PRIMARY",
    "UNIQUE",
    "REFERENCES",
    "NOT",
    "NULL",
    "DEFAULT",
    "CHECK",
    "ON",
    "OPTIONAL",
];

pub fn parse(cursor: &mut Cursor) -> Result<TargetTable> {
    let mut table = TargetTable {
        name: cursor.table_name()?,
        columns: Vec::new(),
        constraints: Vec::new(),
    };
    if !cursor.at("(") {
        return Err(cursor
            .expected("the table's columns in parentheses")
            .hint("a target table lists its columns, and CREATE MAPPING fills it"));
    }
    cursor.list(|cursor| {
        if cursor.at_any(&[
            "CONSTRAINT",
            "PRIMARY KEY",
            "UNIQUE (",
            "FOREIGN KEY",
            "CHECK (",
        ]) {
            table.constraints.push(constraint(cursor, None)?);
            return Ok(());
        }
        let mut column = column(cursor)?;
        while !cursor.rest().is_empty() && !cursor.at_any(&[",", ")"]) {
            if cursor.at("ON") && column.policy.is_some() {
                return Err(cursor
                    .error("a column has one ON CONFLICT")
                    .hint("join several criteria with THEN, as in KEEP PRIORITY THEN MIN"));
            } else if cursor.at("ON") {
                column.policy = Some(policy::of_column(cursor)?);
            } else if !cursor.eat("NULL") {
                table
                    .constraints
                    .push(constraint(cursor, Some(&column.name))?);
            }
        }
        table.columns.push(column);
        Ok(())
    })?;
    if table.columns.is_empty() {
        return Err(Error::new("a target table needs at least one column").at(table.name.span));
    }
    Ok(table)
}

fn column(cursor: &mut Cursor) -> Result<ColumnDefinition> {
    let name = cursor.name("a column name")?;
    if cursor.eat("SURROGATE") {
        return Ok(ColumnDefinition {
            name,
            data_type: None,
            optional: cursor.eat("OPTIONAL"),
            policy: None,
        });
    }
    if cursor.at("STRUCT") {
        return Err(cursor
            .error("a target column cannot have a nested type")
            .hint("give each field a column of its own"));
    }
    let span =
        cursor.take_until(|lexeme: &Lexeme| lexeme.is(',') || lexeme.is_any_word(AFTER_TYPE));
    if span.is_empty() {
        return Err(cursor
            .expected(&format!("a type for the column {}", name.text))
            .hint("such as VARCHAR, BIGINT, DOUBLE, DATE or SURROGATE"));
    }
    let data_type = Some(cursor.fragment(span, |sql| sql.parser.parse_data_type())?);
    Ok(ColumnDefinition {
        name,
        data_type,
        optional: false,
        policy: None,
    })
}

/// A constraint that follows `column`, or one that lists its own columns.
fn constraint(cursor: &mut Cursor, column: Option<&Name>) -> Result<Constraint> {
    let start = cursor.start();
    let name = cursor
        .eat("CONSTRAINT")
        .then(|| cursor.name("a name for the constraint"));
    let name = name.transpose()?;
    let columns = |cursor: &mut Cursor| match column {
        Some(column) => Ok(vec![column.clone()]),
        None => cursor.columns(),
    };
    let (columns, kind) = if cursor.eat("PRIMARY") {
        cursor.expect("KEY")?;
        (columns(cursor)?, ConstraintKind::PrimaryKey)
    } else if cursor.eat("UNIQUE") {
        (columns(cursor)?, ConstraintKind::Unique)
    } else if (column.is_none() && cursor.eat("FOREIGN KEY"))
        || (column.is_some() && cursor.at("REFERENCES"))
    {
        (columns(cursor)?, references(cursor)?)
    } else {
        return Err(unsupported(cursor, column.is_some()));
    };
    let span = cursor.since(start);
    Ok(Constraint {
        name,
        columns,
        kind,
        span,
    })
}

fn references(cursor: &mut Cursor) -> Result<ConstraintKind> {
    cursor.expect("REFERENCES")?;
    let parent = cursor.table_name()?;
    let columns = cursor.at("(").then(|| cursor.columns()).transpose()?;
    if cursor.at_any(&["ON DELETE", "ON UPDATE"]) {
        return Err(cursor
            .error("a target's foreign key takes no ON DELETE or ON UPDATE")
            .hint("leave it out: a chase only ever adds the rows that a foreign key asks for"));
    }
    Ok(ConstraintKind::ForeignKey { parent, columns })
}

fn unsupported(cursor: &Cursor, after_column: bool) -> Error {
    if cursor.at("NOT NULL") {
        cursor
            .error("a target column cannot be NOT NULL, since any cell may stay unknown")
            .hint("leave it out, and add WHERE ... IS NOT NULL to a mapping to skip such rows")
    } else if cursor.at("DEFAULT") {
        cursor
            .error("a target column cannot have a DEFAULT, since a column left out is an unknown")
            .hint("insert the value in the mapping, or use coalesce when you query the result")
    } else if cursor.at("CHECK") {
        cursor
            .error("a target table cannot have a CHECK, since a chase cannot make one hold")
            .hint("put the condition in the WHERE clause of a mapping")
    } else if cursor.at("OPTIONAL") {
        cursor
            .error("OPTIONAL comes directly after SURROGATE")
            .hint("a column of any other type can be NULL as it is")
    } else if after_column {
        cursor.expected_one_of(&[
            "PRIMARY KEY",
            "UNIQUE",
            "REFERENCES",
            "ON CONFLICT",
            ",",
            ")",
        ])
    } else {
        cursor.expected_one_of(&["PRIMARY KEY", "UNIQUE", "FOREIGN KEY"])
    }
}
