//! Tgds, egds, denials and conjunctive queries in ChaseBench's notation.

use super::cursor::Cursor;
use super::lexer::{Kind, Lexeme};
use super::{
    Atom, Body, ConjunctiveQuery, Constant, DependencyForm, MappingForm, Name, Term, limits, policy,
};
use crate::error::{Error, Result};

const IN_A_RULE: &str = "a condition follows the last atom: s(?a, ?b) WHERE ?a < ?b -> head";
const IN_A_QUERY: &str = "a query with a condition is written in SQL: CERTAIN SELECT ... WHERE ...";

pub fn mapping(cursor: &mut Cursor) -> Result<MappingForm> {
    let body = match cursor.at("- >") {
        true => Body::default(),
        false => body(cursor)?,
    };
    arrow(cursor)?;
    if at_false(cursor) {
        return Err(cursor
            .error("a mapping cannot be a denial")
            .hint("a denial is a dependency over target tables: CREATE DEPENDENCY name AS ..."));
    }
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
    let form = if at_false(cursor) {
        cursor.take(1);
        let rejects = policy::rejects(cursor)?;
        DependencyForm::Denial { body, rejects }
    } else if at_equality(cursor) {
        let equalities = cursor.separated(equality)?;
        DependencyForm::Egd { body, equalities }
    } else {
        let head = atoms(cursor)?;
        DependencyForm::Tgd { body, head }
    };
    policy::refuse(cursor)?;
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
    let body = body_atoms(cursor, IN_A_QUERY)?;
    if cursor.at("WHERE") {
        return Err(cursor.error("this query holds only atoms").hint(IN_A_QUERY));
    }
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
        false if cursor.at("AND") => Err(cursor
            .expected("`,`, `WHERE` or `->`")
            .hint(format!("commas separate atoms, and {IN_A_RULE}"))),
        false => Err(cursor.expected_one_of(&[",", "WHERE", "->"])),
    }
}

fn end(cursor: &mut Cursor) -> Result<()> {
    if cursor.eat(".") || cursor.rest().is_empty() {
        return cursor.expect_end();
    }
    if cursor.at("WHERE") {
        return Err(cursor.error("a head has no condition").hint(IN_A_RULE));
    }
    Err(cursor
        .expected("`,` or the end of the rule")
        .hint("commas separate atoms, and a semicolon ends each statement"))
}

fn body(cursor: &mut Cursor) -> Result<Body> {
    let atoms = body_atoms(cursor, IN_A_RULE)?;
    let mut condition = None;
    if cursor.eat("WHERE") {
        let rest = cursor.rest();
        // A lambda in the condition has an arrow too, but a head has none.
        let arrow = rest.windows(2).rposition(is_arrow);
        let span = cursor.take(arrow.unwrap_or(rest.len()));
        if span.is_empty() {
            return Err(cursor.expected("a condition"));
        }
        if let Some(comma) = outside_brackets(&rest[..arrow.unwrap_or(0)]).find(|it| it.is(',')) {
            return Err(Error::new("a body has one condition, after all its atoms")
                .hint("join the parts of a condition with AND")
                .at(comma.span()));
        }
        condition = Some(Box::new(cursor.expression_over_variables(span)?));
    }
    Ok(Body { atoms, condition })
}

fn is_arrow(pair: &[Lexeme]) -> bool {
    (pair[0].is('-') || pair[0].is('=')) && pair[1].is('>')
}

fn outside_brackets<'a>(lexemes: &'a [Lexeme<'a>]) -> impl Iterator<Item = &'a Lexeme<'a>> {
    let mut depth = 0;
    lexemes.iter().filter(move |lexeme| {
        let was_outside = depth == 0;
        depth += i32::from(lexeme.opens()) - i32::from(lexeme.closes());
        was_outside
    })
}

/// `hint` says where a comparison belongs.
fn body_atoms(cursor: &mut Cursor, hint: &str) -> Result<Vec<Atom>> {
    let body = list_of_atoms(cursor, |cursor| match at_comparison(cursor) {
        true if cursor.at("NOT") && !cursor.symbol_at(1, '?') => {
            Err(cursor.error("an atom cannot be negated").hint(
                "a mapping's query can have NOT EXISTS, and a condition after WHERE can have NOT",
            ))
        }
        true => Err(cursor.error("a comparison is not an atom").hint(hint)),
        false => atom(cursor),
    })?;
    cursor.atoms = body.len();
    for atom in &body {
        refuse_skolem_terms(&atom.terms, "a body")?;
    }
    Ok(body)
}

/// Whether what stands in the place of an atom reads as a condition: `?a < 5`, `f(?a) LIKE 'x%'`.
fn at_comparison(cursor: &Cursor) -> bool {
    let rest: Vec<Lexeme> = outside_brackets(cursor.rest()).take(8).copied().collect();
    let is_operator = |at: usize| {
        let is_part_of_arrow = rest.get(at..at + 2).is_some_and(|pair| {
            is_arrow(pair) || (pair[0].is('<') && pair[1].is('-') && pair[0].end() == pair[1].start)
        });
        rest.get(at).is_some_and(|it| {
            (matches!(it.kind, Kind::Symbol('=' | '<' | '>' | '!')) && !is_part_of_arrow)
                || it.is_any_word(&["LIKE", "ILIKE", "IN", "IS", "BETWEEN", "NOT"])
        })
    };
    match &rest[..] {
        [first, ..] if first.is('?') => true,
        [_, open, ..] if open.is('(') => is_operator(2),
        [_, dot, ..] if dot.is('.') => is_operator(3),
        [first, _, ..] if first.is_any_word(&["WHERE", "NOT"]) => true,
        _ => is_operator(1),
    }
}

/// Whether the head is `FALSE`, which can also begin an atom or an equality.
fn at_false(cursor: &Cursor) -> bool {
    match cursor.rest() {
        [word, after @ ..] if word.is_word("FALSE") => match after {
            [] => true,
            [stop] if stop.is('.') => true,
            [next, ..] => next.kind == Kind::Word,
        },
        _ => false,
    }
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
    list_of_atoms(cursor, atom)
}

fn list_of_atoms(
    cursor: &mut Cursor,
    atom: impl Fn(&mut Cursor) -> Result<Atom>,
) -> Result<Vec<Atom>> {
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
        return Err(cursor
            .expected("an atom such as table(?x, ?y)")
            .hint("a head holds either atoms or equalities; write two dependencies"));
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
    cursor.expect("=").map_err(|error| {
        error.hint("a head only equates; to forbid something, write atom, ... WHERE it -> FALSE")
    })?;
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
