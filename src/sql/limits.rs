//! Bounds on what is parsed. Syntax trees and plans are walked by recursion, so depth is bounded.

use super::lexer::{Kind, Lexeme};
use crate::error::{Error, Result};

pub const SCRIPT_BYTES: usize = 64 << 20;
/// Words, strings and symbols in one statement.
pub const STATEMENT_LEXEMES: usize = 2_000_000;
/// Brackets inside one another.
pub const NESTING: usize = 64;
/// Operators, joins and unions on one path through a statement.
pub const CHAIN: usize = 1000;
/// Atoms on either side of a rule.
pub const ATOMS: usize = 1000;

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
    "COLLATE", "DIV", "OVERLAPS", "OPERATOR", "MEMBER", "MATCH",
];
/// Words after which a new expression starts.
const CLAUSES: &[&str] = &[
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

/// What has been seen between one pair of brackets.
#[derive(Default)]
struct Group {
    relations: usize,
    connectives: Run,
    operators: Run,
    deepest_inner: usize,
    /// In `FROM` and `WITH`, a comma makes the plan deeper.
    commas_chain: bool,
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
        // The second symbol of `<=` or `||` is no operator of its own.
        let continues = matches!(lexeme.kind, Kind::Symbol('=' | '>' | '|' | ':'))
            && index > 0
            && matches!(
                lexemes[index - 1].kind,
                Kind::Symbol('<' | '>' | '!' | '|' | ':')
            )
            && group.operators.length > 0
            && lexemes
                .get(index + 1)
                .is_none_or(|next| next.kind != lexeme.kind);
        // `IS DISTINCT FROM` is an operator, not a clause.
        let distinct_from =
            lexeme.is_word("FROM") && index > 0 && lexemes[index - 1].is_word("DISTINCT");
        if !continues && !distinct_from {
            group.count(lexeme);
        }
        if lexeme.opens() {
            outer.push(std::mem::take(&mut group));
        } else if lexeme.closes()
            && let Some(parent) = outer.pop()
        {
            let inner = std::mem::replace(&mut group, parent);
            group.deepest_inner = group.deepest_inner.max(inner.depth());
        }
        if outer.len() > NESTING {
            return Err(too_nested().at(lexeme.span()));
        }
        if group.depth() > CHAIN {
            return Err(Error::new(format!(
                "a chain of more than {CHAIN} operators, joins or unions"
            ))
            .hint("write IN (...) for a long OR, or split the statement in several")
            .at(lexeme.span()));
        }
    }
    Ok(group.depth())
}

fn too_nested() -> Error {
    Error::new(format!("brackets are nested more than {NESTING} deep"))
        .hint("move inner parts to a view or a WITH clause")
}
