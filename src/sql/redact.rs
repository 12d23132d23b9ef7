//! Finds credentials in SQL text, which need not parse.

use super::Span;
use super::lexer::{Kind, Lexeme, code, lex};

pub(super) const BLANK: &str = "***";

const SENSITIVE: &[&str] = &[
    "secret",
    "token",
    "password",
    "passwd",
    "credential",
    "signature",
    "access_key",
    "accesskey",
    "account_key",
    "api_key",
    "private_key",
    "sas_key",
    "customer_key",
    "key_as_hex",
];

/// `text` with the values of secret options blanked. It works on text that does not parse, too.
pub fn redact(text: &str) -> String {
    replace(text, &secrets(text), BLANK)
}

/// A statement without its secret options, so that it takes credentials from the environment.
pub fn without_secrets(statement: &str) -> String {
    let lexemes: Vec<_> = code(statement, 0).collect();
    let opens = |pair: &[Lexeme]| pair[0].is_word("OPTIONS") && pair[1].is('(');
    let mut text = statement.to_owned();
    if let Some(at) = lexemes.windows(2).position(opens)
        && let Some(length) = lexemes[at..].iter().position(|lexeme| lexeme.is(')'))
    {
        let (secret, public): (Vec<_>, Vec<_>) = lexemes[at + 2..at + length]
            .split(|lexeme| lexeme.is(','))
            .filter_map(|option| Some((option.split_last()?, option[0].start)))
            .map(|((value, key), start)| (key, &statement[start..value.end()]))
            .partition(|(key, _)| {
                key.last()
                    .is_some_and(|end| is_sensitive(last_key(&statement[..end.end()])))
            });
        if !secret.is_empty() {
            let public: Vec<_> = public.into_iter().map(|(_, option)| option).collect();
            let options = match public.is_empty() {
                true => String::new(),
                false => format!("OPTIONS ({})", public.join(", ")),
            };
            text.replace_range(lexemes[at].start..lexemes[at + length].end(), &options);
        }
    }
    redact(text.trim_end())
}

/// `message` without the secrets of `statement`, which a parser or a store may have quoted.
pub(super) fn scrub(message: &str, statement: &str) -> String {
    let in_word = |c: char| c.is_alphanumeric() || c == '_' || c == '-';
    let mut found = Vec::new();
    for secret in secrets(statement) {
        // A value with broken quotes is reported a piece at a time.
        let whole = &statement[secret];
        let pieces = whole
            .split(|c: char| !c.is_alphanumeric())
            .filter(|piece| piece.len() >= 8);
        for value in pieces.chain([whole]) {
            found.extend(message.match_indices(value).filter_map(|(at, _)| {
                let end = at + value.len();
                let inside =
                    message[..at].ends_with(in_word) || message[end..].starts_with(in_word);
                (value.len() >= 8 || !inside).then_some(at..end)
            }));
        }
    }
    replace(message, &merged(found), BLANK)
}

/// Where the secrets of `text` are, in order and apart from one another.
pub(super) fn secrets(text: &str) -> Vec<Span> {
    let mut found = Vec::new();
    find_secrets(text, 0, &mut found);
    for comment in
        lex(text, 0).filter(|lexeme| matches!(lexeme.kind, Kind::Comment | Kind::Unclosed))
    {
        let inside = comment
            .text
            .trim_start_matches(['-', '/', '*', '\'', '"', '`', '$']);
        find_secrets(
            &text[..comment.end()],
            comment.end() - inside.len(),
            &mut found,
        );
    }
    merged(found)
}

fn find_secrets(text: &str, from: usize, found: &mut Vec<Span>) {
    // Elsewhere `token = 'x'` is about a column, and no secret.
    let mut in_settings = false;
    let mut previous: Option<Lexeme> = None;
    for lexeme in code(text, from) {
        let next = || code(text, lexeme.end()).next();
        let before = previous.replace(lexeme);
        in_settings = (in_settings && !lexeme.is(';') && !lexeme.is(')'))
            || (lexeme.is_word("SET") && before.is_none_or(|before| before.is(';')))
            || (lexeme.is_word("OPTIONS") && next().is_some_and(|next| next.is('(')));
        if matches!(lexeme.kind, Kind::Symbol(_)) {
            continue;
        }
        if lexeme.text.contains("://") || (in_settings && lexeme.kind != Kind::Word) {
            find_in_string(&lexeme, found);
        }
        let key = last_key(&text[..lexeme.end()]);
        if !is_sensitive(key) || next().is_some_and(|next| next.is('.')) {
            continue;
        }
        let starts_option = before.is_some_and(|b| matches!(b.kind, Kind::Symbol('(' | ',' | '.')));
        let is_value = !starts_option && next().is_some_and(|next| next.is(','));
        let is_pair = lexeme.kind == Kind::Text && next().is_some_and(|n| n.kind == Kind::Text);
        if !is_value && (in_settings || is_pair || is_aws(key)) {
            found.extend(value_after(text, lexeme.end()));
        }
    }
}

/// The dotted name that `text` ends with, whatever quotes are around it or missing.
fn last_key(text: &str) -> &str {
    const LONGEST: usize = 100;
    let tail = &text[text.ceil_char_boundary(text.len().saturating_sub(LONGEST))..];
    let outside = |c: char| !c.is_alphanumeric() && !"._-".contains(c);
    let mut pieces = tail.trim_end_matches(['\'', '"', ' ']).rsplit(outside);
    pieces.next().unwrap_or_default()
}

/// The value that follows a key, without its quotes. With broken quotes, all up to a gap.
fn value_after(text: &str, key_end: usize) -> Option<Span> {
    let separates = |lexeme: &Lexeme| {
        matches!(lexeme.kind, Kind::Symbol('=' | ':' | '>' | ',')) || lexeme.is_word("TO")
    };
    let mut lexemes = code(text, key_end).skip_while(separates);
    let ends = |lexeme: &Lexeme| matches!(lexeme.kind, Kind::Symbol(',' | ')' | ';'));
    let mut span = lexemes.next().filter(|first| !ends(first))?.span();
    for lexeme in lexemes.take(256) {
        if lexeme.start > span.end || ends(&lexeme) {
            break;
        }
        span.end = lexeme.end();
    }
    let value = text[span.clone()].trim_start_matches(['\'', '"']);
    let start = span.end - value.len();
    Some(start..start + value.trim_end_matches(['\'', '"']).len())
}

/// The `user:password` of a URL, and the values of parameters such as `token=...`.
fn find_in_string(string: &Lexeme, found: &mut Vec<Span>) {
    let text = string.text;
    let length = |from: usize, ends: &[char]| text[from..].find(ends).unwrap_or(text.len() - from);
    if let Some(start) = text.find("://").map(|at| at + 3) {
        let url = &text[start..start + length(start, &['\'', '"', ' ', '\n'])];
        // A secret key may hold a slash, so a colon before any slash marks credentials.
        let host = &url[..url.find('/').unwrap_or(url.len())];
        let has_port = host
            .rsplit(':')
            .next()
            .is_some_and(|port| port.parse::<u16>().is_ok());
        let authority = if host.contains(':') && !has_port {
            url
        } else {
            host
        };
        if let Some(end) = authority.rfind('@').filter(|end| url[..*end].contains(':')) {
            found.push(string.start + start..string.start + start + end);
        }
    }
    // With no space between them, a quoted key and its value read as one string.
    if let Some((key, _)) = text
        .split_once("''")
        .filter(|(key, _)| is_sensitive(last_key(key)))
    {
        found.push(string.start + key.len() + 2..string.end());
    }
    let mut start = string.start;
    for parameter in text.split(['?', '&', ';', ' ', '\n', '\'', '"']) {
        if let Some((key, value)) = parameter.split_once('=')
            && !key.contains('/')
            && (is_sensitive(key) || key == "sig")
        {
            let value_start = start + key.len() + 1;
            found.push(value_start..value_start + value.len());
        }
        start += parameter.len() + 1;
    }
}

fn is_aws(key: &str) -> bool {
    key.get(..4)
        .is_some_and(|start| start.eq_ignore_ascii_case("aws."))
}

fn is_sensitive(key: &str) -> bool {
    let key = key.to_ascii_lowercase().replace('-', "_");
    let has = |parts: &[&str]| parts.iter().any(|part| key.contains(part));
    // These also catch a misspelt key, whose value an error would show.
    let is_secret = has(SENSITIVE) || (is_aws(&key) && has(&["access", "key", "session"]));
    is_secret && !has(&["skip_signature", "kms_key", "bucket_key"])
}

fn merged(mut spans: Vec<Span>) -> Vec<Span> {
    spans.retain(|span| !span.is_empty());
    spans.sort_by_key(|span| span.start);
    spans.dedup_by(|next, kept| {
        let overlaps = next.start <= kept.end;
        if overlaps {
            kept.end = kept.end.max(next.end);
        }
        overlaps
    });
    spans
}

fn replace(text: &str, spans: &[Span], with: &str) -> String {
    let mut replaced = String::with_capacity(text.len());
    let mut at = 0;
    for span in spans {
        replaced.push_str(&text[at..span.start]);
        replaced.push_str(with);
        at = span.end;
    }
    replaced + &text[at..]
}
