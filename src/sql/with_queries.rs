//! Bounds what the `WITH` queries of a statement add up to. Each use of one is planned anew, so forty
//! that each read the last twice make a plan that no machine holds.

use std::collections::HashMap;

use super::lexer::Lexeme;
use super::limits::{CLAUSES, PLAN_OPERATORS, plan_too_large};
use crate::error::Result;

/// What has been seen between one pair of brackets.
#[derive(Default)]
struct Scope {
    /// How many tables it reads, with every `WITH` query written out.
    reads: usize,
    /// The same for each query that its `WITH` clause has defined.
    defined: HashMap<String, usize>,
    /// The query that is being defined.
    defining: Option<String>,
    in_with: bool,
    in_from: bool,
}

pub fn check(lexemes: &[Lexeme]) -> Result<()> {
    let (mut scope, mut outer) = (Scope::default(), Vec::<Scope>::new());
    for (index, lexeme) in lexemes.iter().enumerate() {
        let follows = |words: &[&str], symbols: &[char]| {
            let last = lexemes[..index].last();
            last.is_some_and(|last| {
                last.is_any_word(words) || symbols.iter().any(|symbol| last.is(*symbol))
            })
        };
        let name = || lexeme.unquoted().to_lowercase();
        if lexeme.opens() {
            let inner = Scope {
                in_from: scope.in_from,
                ..Scope::default()
            };
            outer.push(std::mem::replace(&mut scope, inner));
        } else if lexeme.closes()
            && let Some(parent) = outer.pop()
        {
            let reads = std::mem::replace(&mut scope, parent).reads;
            match scope.defining.clone().filter(|_| scope.in_with) {
                Some(name) => _ = scope.defined.insert(name, reads),
                None => scope.reads += reads,
            }
        } else if lexeme.is_any_word(CLAUSES) {
            (scope.in_with, scope.in_from) = (lexeme.is_word("WITH"), lexeme.is_word("FROM"));
        } else if scope.in_with && follows(&["WITH", "RECURSIVE"], &[',']) {
            scope.defining = Some(name());
        } else if scope.in_from && lexeme.is_name() && follows(&["FROM", "JOIN"], &[',', '(']) {
            let (name, mut scopes) = (name(), std::iter::once(&scope).chain(outer.iter().rev()));
            let defined = scopes.find_map(|scope| scope.defined.get(&name).copied());
            scope.reads += defined.map_or(usize::from(follows(&["FROM", "JOIN"], &[])), |reads| {
                reads.max(1)
            });
        }
        if scope.reads > PLAN_OPERATORS {
            return Err(plan_too_large().at(lexeme.span()));
        }
    }
    Ok(())
}
