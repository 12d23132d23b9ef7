//! Text to statements. Nothing else parses.
//!
//! A lenient lexer splits a script and reads this crate's own syntax. Queries, expressions, types
//! and DataFusion's statements are handed to DataFusion's parser as [`Fragment`]s.

mod ast;
mod cursor;
mod decode;
mod fragment;
mod lexer;
mod limits;
mod mapping;
mod mistake;
mod names;
mod options;
mod origin;
mod parameters;
mod policy;
mod redact;
mod rule;
mod script;
mod statement;
mod table;
mod with_queries;

pub use ast::*;
pub use decode::decode;
pub use fragment::{Fragment, Text};
pub use lexer::{Kind as LexemeKind, Lexeme, is_complete, lex};
pub use limits::{PLAN_OPERATORS, SCRIPT_BYTES, plan_too_large, with_stack};
pub use names::{DistinctNames, did_you_mean, find_table, quote_name, quote_text};
pub use options::{option_keys, option_values};
pub use origin::Origin;
pub use parameters::Parameters;
pub use redact::{redact, without_secrets};
pub use script::{Parsed, Script};
