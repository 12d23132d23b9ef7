//! The three forms of `CREATE MAPPING`.

use super::cursor::Cursor;
use super::lexer::Lexeme;
use super::{InsertRow, InsertTarget, Inserted, Mapping, MappingForm, Name, OverVariables, rule};
use crate::error::Result;

pub const QUERY_STARTS: &[&str] = &["SELECT", "WITH", "VALUES", "FROM", "("];

const FORMS: &str = "a mapping is INSERT INTO table query, FOR EACH ... INSERT INTO table VALUES (...), \
                     or a rule such as s(?x) -> t(?x, ?Y)";

pub fn parse(cursor: &mut Cursor) -> Result<Mapping> {
    if cursor.at("AS") && !cursor.at("AS AS") && !cursor.at("AS PRIORITY") {
        return Err(cursor.expected("a name for the mapping"));
    }
    let name = cursor.name("a name for the mapping")?;
    let priority = cursor
        .eat("PRIORITY")
        .then(|| priority(cursor))
        .transpose()?;
    cursor.expect("AS")?;
    let form = if cursor.at("INSERT INTO") {
        insert(cursor)?
    } else if cursor.eat("FOR EACH") {
        for_each(cursor)?
    } else if cursor.at_any(&["- >", "?"]) || cursor.symbol_at(1, '(') || cursor.symbol_at(1, '.') {
        rule::mapping(cursor)?
    } else {
        return Err(cursor
            .expected("INSERT INTO, FOR EACH or a rule")
            .hint(FORMS));
    };
    Ok(Mapping {
        name,
        priority,
        form,
    })
}

fn priority(cursor: &mut Cursor) -> Result<OverVariables> {
    cursor
        .expect("(")
        .map_err(|error| error.hint("write PRIORITY (expression)"))?;
    let span = cursor.take_until(|_| false);
    let priority = cursor.expression_over_variables(span)?;
    cursor.expect(")")?;
    Ok(priority)
}

fn insert(cursor: &mut Cursor) -> Result<MappingForm> {
    let into = insert_target(cursor)?;
    let start = cursor.start();
    while !cursor.rest().is_empty() {
        if cursor.at("INSERT INTO") {
            return Err(cursor
                .error("this form of mapping has one INSERT")
                .hint("to fill several tables, write FOR EACH (query) INSERT ... INSERT ..."));
        }
        cursor.take(1);
    }
    let query = cursor.query(cursor.since(start))?;
    Ok(MappingForm::Insert { into, query })
}

fn insert_target(cursor: &mut Cursor) -> Result<InsertTarget> {
    cursor.expect("INSERT INTO")?;
    let table = cursor.table_name()?;
    let starts_query = |first: &Lexeme| first.is('(') || first.is_any_word(QUERY_STARTS);
    let is_query = cursor.rest().get(1).is_some_and(starts_query)
        && !cursor.symbol_at(2, ',')
        && !cursor.symbol_at(2, ')');
    let columns = (cursor.at("(") && !is_query)
        .then(|| cursor.columns())
        .transpose()?;
    Ok(InsertTarget { table, columns })
}

fn for_each(cursor: &mut Cursor) -> Result<MappingForm> {
    if cursor.rest().is_empty() || cursor.at_any(&["SELECT", "WITH", "EXISTS", "INSERT"]) {
        return Err(cursor.expected("a table, or a query in parentheses"));
    }
    let span =
        cursor.take_until(|lexeme| lexeme.is_any_word(&["EXISTS", "INSERT", "WHERE", "JOIN"]));
    if cursor.at_any(&["WHERE", "JOIN"]) {
        return Err(cursor
            .expected_one_of(&["EXISTS", "INSERT INTO"])
            .hint("to filter or join, write FOR EACH (SELECT * FROM ... WHERE ...)"));
    }
    // On its own first, so that no other clause can follow it.
    cursor.fragment(span.clone(), |sql| sql.parser.parse_table_factor())?;
    let body = cursor.query_after("SELECT * FROM ", span)?;
    let exists = match cursor.eat("EXISTS") {
        true if cursor.at("INSERT INTO") => {
            return Err(cursor.expected("a name for an invented value"));
        }
        true => cursor.separated(|cursor| cursor.name("a name for an invented value"))?,
        false => Vec::new(),
    };
    let mut inserts = Vec::new();
    while inserts.is_empty() || cursor.at("INSERT") {
        let into = insert_target(cursor)?;
        cursor.expect("VALUES").map_err(|error| {
            error.hint("after FOR EACH, each INSERT takes VALUES (...) over the body's columns")
        })?;
        inserts.extend(cursor.separated(|cursor| {
            let start = cursor.start();
            let values = cursor.list(|cursor| inserted(cursor, &exists))?;
            let (into, span) = (into.clone(), cursor.since(start));
            Ok(InsertRow { into, values, span })
        })?);
    }
    Ok(MappingForm::ForEach {
        body,
        exists,
        inserts,
    })
}

fn inserted(cursor: &mut Cursor, exists: &[Name]) -> Result<Inserted> {
    let lexemes = cursor.rest();
    let first = lexemes
        .first()
        .filter(|first| first.is_name())
        .map(|first| cursor.fold(first));
    if exists.iter().any(|name| Some(&name.text) == first.as_ref()) && is_whole_term(&lexemes[1..])
    {
        let name = cursor.name("a name")?;
        let arguments = cursor
            .at("(")
            .then(|| cursor.list(|cursor| inserted(cursor, exists)));
        let arguments = arguments.transpose()?;
        return Ok(Inserted::Invented { name, arguments });
    }
    let span = cursor.take_until(|lexeme| lexeme.is(','));
    if span.is_empty() {
        return Err(cursor.expected("a value"));
    }
    Ok(Inserted::Expression(Box::new(cursor.expression(span)?)))
}

/// Whether at most one list of arguments comes before the value ends.
fn is_whole_term(after_name: &[Lexeme]) -> bool {
    let mut depth = 0;
    for (index, lexeme) in after_name.iter().enumerate() {
        if depth == 0 && !(index == 0 && lexeme.is('(')) {
            return lexeme.is(',') || lexeme.is(')');
        }
        depth += i32::from(lexeme.opens()) - i32::from(lexeme.closes());
    }
    true
}
