//! Bounds on what is parsed. Syntax trees and plans are walked by recursion, so depth is bounded.

use super::lexer::{Kind, Lexeme};
use crate::error::{Error, Result};

pub const SCRIPT_BYTES: usize = 64 << 20;
/// Words, strings and symbols in one statement.
pub const STATEMENT_LEXEMES: usize = 2_000_000;
/// Brackets and `CASE` expressions inside one another.
const NESTING: usize = 64;
/// [`SPECIAL_FORMS`] inside one another.
const SPECIAL_NESTING: usize = 16;
/// Operators, joins and unions on one path through a statement.
const CHAIN: usize = 1000;
/// Atoms on either side of a rule.
pub const ATOMS: usize = 1000;
/// Operators in a plan, with each use of a view or a `WITH` query written out.
pub const PLAN_OPERATORS: usize = 50_000;

const QUERY_OPERATORS: &[&str] = &[
    "UNION",
    "INTERSECT",
    "EXCEPT",
    "MINUS",
    "JOIN",
    "APPLY",
    "PIVOT",
    "UNPIVOT",
    "EXPLAIN",
];
const CONNECTIVES: &[&str] = &["AND", "OR", "XOR"];
const WORD_OPERATORS: &[&str] = &[
    "IS", "IN", "NOT", "NOTNULL", "LIKE", "ILIKE", "RLIKE", "REGEXP", "SIMILAR", "BETWEEN", "AT",
    "COLLATE", "DIV", "OVERLAPS", "OPERATOR", "MEMBER", "INTERVAL", "PRIOR", "MATCH",
];
/// DataFusion's parser reads each of these again as a function if it fails, which doubles the time
/// that a syntax error inside takes.
const SPECIAL_FORMS: &[&str] = &[
    "ARRAY",
    "CASE",
    "CAST",
    "CEIL",
    "CONVERT",
    "EXISTS",
    "EXTRACT",
    "FLOOR",
    "INTERVAL",
    "MAP",
    "MATCH",
    "NOT",
    "OVERLAY",
    "POSITION",
    "SAFE_CAST",
    "STRUCT",
    "SUBSTR",
    "SUBSTRING",
    "TRIM",
    "TRY_CAST",
    "TRY_CONVERT",
];
/// Words after which a new expression starts.
pub const CLAUSES: &[&str] = &[
    "SELECT", "FROM", "WITH", "WHERE", "GROUP", "HAVING", "ORDER", "VALUES",
];
const BRANCHES: &[&str] = &["WHEN", "THEN", "ELSE"];

/// A count that restarts, and remembers its highest value.
#[derive(Default)]
struct Run {
    length: usize,
    longest: usize,
}

impl Run {
    fn extend(&mut self) {
        self.length += 1;
        self.longest = self.longest.max(self.length);
    }
}

/// What has been seen between one pair of brackets, or between `CASE` and `END`.
#[derive(Default)]
struct Group {
    relations: usize,
    connectives: Run,
    operators: Run,
    deepest_inner: usize,
    /// In `FROM` and `WITH`, a comma makes the plan deeper.
    commas_chain: bool,
    is_case: bool,
    /// How many special forms it is inside.
    special_forms: usize,
}

impl Group {
    fn depth(&self) -> usize {
        self.relations + self.connectives.longest + self.operators.longest + self.deepest_inner
    }

    fn start_expression(&mut self) {
        self.connectives.length = 0;
        self.operators.length = 0;
    }

    fn count(&mut self, lexeme: &Lexeme) {
        match lexeme.kind {
            Kind::Symbol(',') => {
                self.relations += usize::from(self.commas_chain);
                self.start_expression();
            }
            Kind::Symbol('.' | '(' | ')' | ']' | '}') => {}
            Kind::Symbol(_) => self.operators.extend(),
            _ if lexeme.is_any_word(WORD_OPERATORS) => self.operators.extend(),
            _ if lexeme.is_any_word(CONNECTIVES) => {
                self.connectives.extend();
                self.operators.length = 0;
            }
            _ if lexeme.is_any_word(QUERY_OPERATORS) => {
                self.relations += 1;
                self.start_expression();
            }
            _ if lexeme.is_any_word(CLAUSES) => {
                self.commas_chain = lexeme.is_any_word(&["FROM", "WITH"]);
                self.start_expression();
            }
            _ if lexeme.is_any_word(BRANCHES) => self.start_expression(),
            _ => {}
        }
    }
}

/// About how deep the syntax tree or plan of these lexemes is, if that is within the limits.
pub fn depth(lexemes: &[Lexeme]) -> Result<usize> {
    let mut outer = Vec::new();
    let mut group = Group::default();
    for (index, lexeme) in lexemes.iter().enumerate() {
        let before = &lexemes[..index];
        if !continues_operator(before, lexeme) {
            group.count(lexeme);
        }
        let is_case = lexeme.is_word("CASE") && !before.last().is_some_and(|last| last.is('.'));
        if lexeme.opens() || is_case {
            let is_special = !is_case
                && before
                    .last()
                    .is_some_and(|last| last.is_any_word(SPECIAL_FORMS));
            let inner = Group {
                is_case,
                special_forms: group.special_forms + usize::from(is_special),
                ..Group::default()
            };
            outer.push(std::mem::replace(&mut group, inner));
        } else if (lexeme.closes() || (group.is_case && lexeme.is_word("END")))
            && let Some(parent) = outer.pop()
        {
            let inner = std::mem::replace(&mut group, parent);
            group.deepest_inner = group.deepest_inner.max(inner.depth() + 1);
        }
        check(&group, outer.len()).map_err(|error| error.at(lexeme.span()))?;
    }
    Ok(group.depth() + outer.iter().map(Group::depth).sum::<usize>())
}

/// Whether `lexeme` is the end of an operator such as `<=`, `||` or `IS DISTINCT FROM`.
fn continues_operator(before: &[Lexeme], lexeme: &Lexeme) -> bool {
    let joins =
        |lexeme: &Lexeme| matches!(lexeme.kind, Kind::Symbol('<' | '>' | '=' | '!' | '|' | ':'));
    match before {
        [.., operand, last] if joins(lexeme) => joins(last) && !joins(operand),
        [.., last] => last.is_word("DISTINCT") && lexeme.is_word("FROM"),
        [] => false,
    }
}

fn check(group: &Group, nesting: usize) -> Result<()> {
    let too_nested = |what: &str, limit| {
        Err(
            Error::new(format!("{what} are nested more than {limit} deep"))
                .hint("move inner parts to a view or a WITH clause"),
        )
    };
    if nesting > NESTING {
        too_nested("brackets and CASE expressions", NESTING)
    } else if group.special_forms > SPECIAL_NESTING {
        too_nested("CAST, TRIM, NOT (...) and the like", SPECIAL_NESTING)
    } else if group.depth() > CHAIN {
        Err(Error::new(format!(
            "a chain of more than {CHAIN} operators, joins or unions"
        ))
        .hint("write IN (...) for a long OR, or split the statement in several"))
    } else {
        Ok(())
    }
}

pub fn plan_too_large() -> Error {
    Error::new(format!(
        "with its views and WITH queries written out, this has more than {PLAN_OPERATORS} steps"
    ))
    .hint("each use of one is computed again; store it with CREATE TABLE name AS SELECT ...")
}

/// Runs `work` on a larger stack if the thread's own may be too small for a tree of this depth.
pub fn with_stack<T>(depth: usize, work: impl FnOnce() -> T) -> T {
    // What one level may need in a build without optimisation.
    const PER_LEVEL: usize = 128 << 10;
    let needed = (depth + 4) * PER_LEVEL;
    stacker::maybe_grow(needed, needed + (2 << 20), work)
}
