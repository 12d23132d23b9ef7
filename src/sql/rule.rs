//! Tgds, egds and conjunctive queries in ChaseBench's notation.

use super::cursor::Cursor;
use super::lexer::{Kind, Lexeme};
use super::{Atom, ConjunctiveQuery, Constant, DependencyForm, MappingForm, Name, Term, limits};
use crate::error::{Error, Result};

pub fn mapping(cursor: &mut Cursor) -> Result<MappingForm> {
    let body = match cursor.at("- >") {
        true => Vec::new(),
        false => body(cursor)?,
    };
    arrow(cursor)?;
    if at_equality(cursor) {
        return Err(cursor
            .error("a mapping cannot equate values")
            .hint("an egd is a dependency over target tables: CREATE DEPENDENCY name AS ..."));
    }
    let head = atoms(cursor)?;
    end(cursor)?;
    Ok(MappingForm::Rule { body, head })
}

pub fn dependency(cursor: &mut Cursor) -> Result<DependencyForm> {
    if cursor.at("- >") {
        return Err(cursor
            .error("a dependency needs a body")
            .hint("to add fixed rows, write CREATE MAPPING name AS -> table(...)"));
    }
    let body = body(cursor)?;
    arrow(cursor)?;
    let form = if at_equality(cursor) {
        let equalities = cursor.separated(equality)?;
        DependencyForm::Egd { body, equalities }
    } else {
        let head = atoms(cursor)?;
        DependencyForm::Tgd { body, head }
    };
    end(cursor)?;
    Ok(form)
}

pub fn conjunctive_query(cursor: &mut Cursor) -> Result<ConjunctiveQuery> {
    cursor.exact_name("a name for the query")?;
    let head = cursor.list(term)?;
    if !cursor.eat("< -") {
        return Err(cursor
            .expected("`<-`")
            .hint("write CERTAIN q(?x) <- table(?x, ?y), ..."));
    }
    let body = body(cursor)?;
    end(cursor)?;
    refuse_skolem_terms(&head, "a query")?;
    let in_body = |name: &Name| {
        let mut terms = body.iter().flat_map(|atom| &atom.terms);
        terms.any(|term| matches!(term, Term::Variable(other) if other.text == name.text))
    };
    for term in &head {
        if let Term::Variable(name) = term
            && !in_body(name)
        {
            return Err(
                Error::new(format!("?{} is not in the query's body", name.text))
                    .hint("every answer variable must occur after `<-`, in the same letter case")
                    .at(name.span.clone()),
            );
        }
    }
    Ok(ConjunctiveQuery { head, body })
}

fn arrow(cursor: &mut Cursor) -> Result<()> {
    match cursor.eat("- >") {
        true => Ok(()),
        false => Err(cursor.expected_one_of(&[",", "->"])),
    }
}

fn end(cursor: &mut Cursor) -> Result<()> {
    if cursor.eat(".") || cursor.rest().is_empty() {
        return cursor.expect_end();
    }
    Err(cursor
        .expected("`,` or the end of the rule")
        .hint("commas separate atoms, and a semicolon ends each statement"))
}

fn body(cursor: &mut Cursor) -> Result<Vec<Atom>> {
    let body = atoms(cursor)?;
    cursor.atoms = body.len();
    for atom in &body {
        refuse_skolem_terms(&atom.terms, "a body")?;
    }
    Ok(body)
}

fn refuse_skolem_terms<'a>(terms: impl IntoIterator<Item = &'a Term>, place: &str) -> Result<()> {
    match terms
        .into_iter()
        .find(|term| matches!(term, Term::Skolem { .. }))
    {
        Some(term) => Err(Error::new(format!("{place} cannot hold a Skolem term"))
            .hint("f(...) invents a value, so it belongs in the head of a tgd")
            .at(term.span())),
        None => Ok(()),
    }
}

fn atoms(cursor: &mut Cursor) -> Result<Vec<Atom>> {
    let mut count = 0;
    cursor.separated(|cursor| {
        count += 1;
        if count > limits::ATOMS {
            return Err(cursor
                .error(format!(
                    "more than {} atoms on one side of a rule",
                    limits::ATOMS
                ))
                .hint("split the rule in several"));
        }
        atom(cursor)
    })
}

fn atom(cursor: &mut Cursor) -> Result<Atom> {
    if cursor.at("?") {
        return Err(cursor.expected("an atom such as table(?x, ?y)").hint(
            "a body holds only atoms, and a head holds either atoms or equalities; \
             repeat a variable to join on it",
        ));
    }
    let start = cursor.start();
    let mut qualifiers = Vec::new();
    while cursor.symbol_at(1, '.') && qualifiers.len() < 2 {
        qualifiers.push(cursor.name("a schema")?.text);
        cursor.take(1);
    }
    let table = cursor.exact_name("an atom such as table(?x, ?y)")?;
    let terms = cursor.list(term)?;
    let span = cursor.since(start);
    Ok(Atom {
        qualifiers,
        table,
        terms,
        span,
    })
}

/// Whether `=` comes before any parenthesis or comma.
fn at_equality(cursor: &Cursor) -> bool {
    let mut symbols = cursor.rest().iter();
    let first = symbols.find(|lexeme| matches!(lexeme.kind, Kind::Symbol('=' | '(' | ',')));
    cursor.at("?") || first.is_some_and(|lexeme| lexeme.is('='))
}

fn equality(cursor: &mut Cursor) -> Result<(Term, Term)> {
    if !at_equality(cursor) {
        return Err(cursor
            .expected("an equality such as ?x = ?y")
            .hint("a head holds either atoms or equalities; write two dependencies"));
    }
    let left = term(cursor)?;
    cursor.expect("=")?;
    let right = term(cursor)?;
    refuse_skolem_terms([&left, &right], "an equality")?;
    Ok((left, right))
}

fn term(cursor: &mut Cursor) -> Result<Term> {
    match cursor.rest() {
        [mark, name, ..] if mark.is('?') && name.kind == Kind::Word && mark.end() == name.start => {
            Ok(Term::Variable(Name {
                text: name.text.to_owned(),
                span: cursor.take(2),
            }))
        }
        [function, open, ..] if function.is_name() && open.is('(') => Ok(Term::Skolem {
            function: cursor.name("a function")?,
            arguments: cursor.list(term)?,
        }),
        [text, ..] if text.is_string() || text.text.starts_with('"') => {
            Ok(Term::Constant(Constant {
                text: text.unquoted(),
                quoted: true,
                span: cursor.take(1),
            }))
        }
        lexemes => match bare_word_length(lexemes) {
            0 => Err(cursor.expected("a ?variable or a constant")),
            length => {
                let span = cursor.take(length);
                let text = cursor.text[span.clone()].to_owned();
                Ok(Term::Constant(Constant {
                    text,
                    quoted: false,
                    span,
                }))
            }
        },
    }
}

/// A bare word or number runs to the next gap: `-1.5e3`, `Department0-University0`, `a@b.org`.
fn bare_word_length(lexemes: &[Lexeme]) -> usize {
    let belongs = |(index, lexeme): &(usize, &Lexeme)| {
        let touches = *index == 0 || lexemes[index - 1].end() == lexeme.start;
        let ends_rule = lexeme.is('.') && index + 1 == lexemes.len();
        let is_part = lexeme.kind == Kind::Word
            || matches!(lexeme.kind, Kind::Symbol(symbol) if "-+.:/@#%&~".contains(symbol));
        touches && is_part && !ends_rule
    };
    lexemes.iter().enumerate().take_while(belongs).count()
}
