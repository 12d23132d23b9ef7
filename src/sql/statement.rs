//! Tells this crate's statements from DataFusion's, and parses the short ones.

use super::cursor::Cursor;
use super::names::closest;
use super::{
    Chase, ChaseMode, Definition, DefinitionKind, Dependency, DependencyForm, IfDefined,
    ImportFormat, Statement, mapping, options, policy, quote_name, rule, table,
};
use crate::error::Result;
use crate::model::ChaseOptions;

/// The words that follow `CREATE` and `DROP`, and those that follow `SHOW`.
const KINDS: [(DefinitionKind, &str, &str); 3] = [
    (DefinitionKind::Table, "TARGET TABLE", "TARGET TABLES"),
    (DefinitionKind::Dependency, "DEPENDENCY", "DEPENDENCIES"),
    (DefinitionKind::Mapping, "MAPPING", "MAPPINGS"),
];

const KEYWORDS: &[&str] = &[
    "CHASE",
    "TARGET",
    "MAPPING",
    "DEPENDENCY",
    "IMPORT",
    "ATTACH",
    "VERIFY",
    "CERTAIN",
];

pub fn parse(cursor: &mut Cursor) -> Result<Statement> {
    let statement = if let Some(statement) = about_definitions(cursor)? {
        statement
    } else if cursor.eat("CHASE") {
        chase(cursor, ChaseMode::Run)?
    } else if cursor.eat("EXPLAIN CHASE") || cursor.eat("EXPLAIN VERBOSE CHASE") {
        chase(cursor, ChaseMode::Explain)?
    } else if cursor.eat("EXPLAIN ANALYZE CHASE") || cursor.eat("EXPLAIN ANALYZE VERBOSE CHASE") {
        chase(cursor, ChaseMode::Analyze)?
    } else if cursor.eat("EXPLAIN ROW") {
        explain_row(cursor)?
    } else if cursor.eat("IMPORT") {
        import(cursor)?
    } else if cursor.eat("ATTACH") {
        cursor.expect("RESULT")?;
        Statement::Attach(cursor.location("a location")?)
    } else if cursor.eat("VERIFY") {
        Statement::Verify
    } else if cursor.eat("CERTAIN") {
        certain(cursor)?
    } else {
        datafusion(cursor)?
    };
    cursor.expect_end()?;
    Ok(statement)
}

fn about_definitions(cursor: &mut Cursor) -> Result<Option<Statement>> {
    if cursor.eat("SHOW SCRIPT") {
        return Ok(Some(Statement::ShowScript));
    }
    for (kind, one, many) in KINDS {
        let statement = if cursor.eat(&format!("CREATE OR REPLACE {one}")) {
            create(cursor, kind, IfDefined::Replace)?
        } else if cursor.eat(&format!("CREATE {one} IF NOT EXISTS")) {
            create(cursor, kind, IfDefined::Keep)?
        } else if cursor.eat(&format!("CREATE {one}")) {
            create(cursor, kind, IfDefined::Fail)?
        } else if cursor.eat(&format!("DROP {one}")) {
            Statement::Drop {
                kind,
                if_exists: cursor.eat("IF EXISTS"),
                name: cursor.name(&format!("the name of a {}", kind.noun()))?,
            }
        } else if cursor.eat(&format!("SHOW {many}")) {
            Statement::Show(kind)
        } else if cursor.at(&format!("SHOW {one}")) {
            cursor.take(one.split(' ').count());
            return Err(cursor
                .error("SHOW takes a plural")
                .hint(format!("write SHOW {many}")));
        } else {
            continue;
        };
        return Ok(Some(statement));
    }
    Ok(None)
}

fn create(cursor: &mut Cursor, kind: DefinitionKind, if_defined: IfDefined) -> Result<Statement> {
    let definition = match kind {
        DefinitionKind::Table => Definition::Table(table::parse(cursor)?),
        DefinitionKind::Dependency => Definition::Dependency(dependency(cursor)?),
        DefinitionKind::Mapping => Definition::Mapping(Box::new(mapping::parse(cursor)?)),
    };
    Ok(Statement::Create(Box::new(definition), if_defined))
}

fn dependency(cursor: &mut Cursor) -> Result<Dependency> {
    let name = cursor.name("a name for the dependency")?;
    let form = if cursor.eat("AS") {
        rule::dependency(cursor)?
    } else if cursor.eat("ON") {
        let table = cursor.table_name()?;
        let lhs = cursor.columns()?;
        if cursor.eat("ALLOWS") {
            DependencyForm::Limit {
                table,
                lhs,
                most: policy::allowed(cursor)?,
                rhs: cursor.columns()?,
                rejects: policy::rejects(cursor)?,
            }
        } else if cursor.eat("DETERMINES") {
            let rhs = cursor.columns()?;
            policy::refuse(cursor)?;
            DependencyForm::Determines { table, lhs, rhs }
        } else {
            return Err(cursor.expected_one_of(&["DETERMINES", "ALLOWS"]));
        }
    } else {
        return Err(cursor.expected_one_of(&["ON", "AS"]).hint(
            "write CREATE DEPENDENCY name ON table (a) DETERMINES (b), or CREATE DEPENDENCY name AS rule",
        ));
    };
    Ok(Dependency { name, form })
}

fn chase(cursor: &mut Cursor, mut mode: ChaseMode) -> Result<Statement> {
    let (mut into, mut options) = (None, None);
    while !cursor.rest().is_empty() {
        if into.is_none() && cursor.eat("INTO") {
            into = Some(cursor.location("a location")?);
        } else if options.is_none() && cursor.eat("OPTIONS") {
            options = Some(options::parse(cursor)?);
        } else if mode == ChaseMode::Explain && cursor.eat("FORMAT") {
            if !cursor.eat("'graphviz'") {
                cursor.expect("graphviz")?;
            }
            mode = ChaseMode::Graphviz;
        } else {
            return Err(cursor.expected_one_of(&["INTO", "OPTIONS", ";"]));
        }
    }
    let options = options.unwrap_or_else(ChaseOptions::default);
    Ok(Statement::Chase(Chase {
        mode,
        into,
        options,
    }))
}

fn explain_row(cursor: &mut Cursor) -> Result<Statement> {
    cursor.expect("FROM")?;
    let table = cursor.table_name()?;
    cursor.expect("WHERE")?;
    let condition = cursor.take_rest();
    // On its own first, so that no other clause can follow it.
    cursor.expression(condition.clone())?;
    let opening = format!("SELECT * FROM {} WHERE ", quote_name(&table.text));
    let rows = cursor.query_after(&opening, condition)?;
    Ok(Statement::ExplainRow { table, rows })
}

fn import(cursor: &mut Cursor) -> Result<Statement> {
    let (format, what) = if cursor.eat("CHASEBENCH") {
        (ImportFormat::ChaseBench, "the scenario's folder")
    } else if cursor.eat("IBENCH") {
        (ImportFormat::IBench, "the scenario's XML file")
    } else {
        return Err(cursor.expected_one_of(&["CHASEBENCH", "IBENCH"]));
    };
    let path = cursor.location(what)?;
    let data = cursor
        .eat("DATA")
        .then(|| cursor.location("the data's folder"));
    let data = data.transpose()?;
    Ok(Statement::Import { format, path, data })
}

fn certain(cursor: &mut Cursor) -> Result<Statement> {
    if cursor.symbol_at(1, '(') && !cursor.at_any(mapping::QUERY_STARTS) {
        return rule::conjunctive_query(cursor).map(Statement::CertainRule);
    }
    let query = cursor.take_rest();
    cursor.query(query).map(Statement::CertainSql)
}

fn datafusion(cursor: &mut Cursor) -> Result<Statement> {
    let opening = if cursor.at("CREATE OR REPLACE") {
        3
    } else {
        usize::from(cursor.at_any(&["CREATE", "DROP", "EXPLAIN"]))
    };
    let keyword = cursor.rest().get(opening);
    let is_rule = cursor.symbol_at(1, '(') && cursor.symbol_at(2, '?');
    let span = cursor.take_rest();
    let error = match cursor.fragment(span, |sql| sql.parse_statement()) {
        Ok(statement) => return Ok(Statement::DataFusion(Box::new(statement))),
        Err(error) => error,
    };
    Err(match keyword.and_then(|word| closest(word.text, KEYWORDS.iter().copied())) {
        _ if is_rule => error.hint(
            "a rule follows CREATE MAPPING name AS or CREATE DEPENDENCY name AS, and a query CERTAIN",
        ),
        Some("TARGET") => error.hint("did you mean TARGET TABLE?"),
        Some(meant) => error.hint(format!("did you mean {meant}?")),
        None => error,
    })
}
