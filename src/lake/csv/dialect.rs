//! What a table's options say about its CSV files. What they leave open, each file shows.

use std::collections::HashMap;

use datafusion::common::config::{CatalogOptions, CsvOptions};
use regex::Regex;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::lake::text::{encoding, is_legacy, take_option};

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Dialect {
    pub(super) has_header: bool,
    /// Whether `has_header` was given rather than assumed.
    pub(super) header_stated: bool,
    pub(super) delimiter: Option<u8>,
    /// `None` if the files never quote.
    pub(super) quote: Option<u8>,
    pub(super) escape: Option<u8>,
    pub(super) terminator: Option<u8>,
    pub(super) comment: Option<u8>,
    pub(super) newlines_in_values: bool,
    pub(super) truncated_rows: bool,
    pub(super) null_regex: Option<String>,
    pub(super) encoding: Option<String>,
    pub(super) skip_rows: Option<usize>,
    /// Whether a row of empty cells is dropped.
    pub(super) skip_blank_rows: Option<bool>,
    pub(super) decimal_comma: bool,
    pub(super) sample_rows: usize,
    /// The first file's header, where declared columns rename it by position.
    pub(super) renamed: Vec<String>,
}

impl Dialect {
    /// Takes from `options` what DataFusion would refuse. [`Self::complete`] adds the rest.
    pub fn take(options: &mut HashMap<String, String>) -> Result<Self> {
        if let Some(delimiter) = options.get_mut("format.delimiter").filter(|d| *d == "\\t") {
            *delimiter = "\t".to_owned();
        }
        let never_quotes = options.get("format.quote").is_some_and(String::is_empty);
        if never_quotes {
            options.remove("format.quote");
        }
        Ok(Self {
            delimiter: options.contains_key("format.delimiter").then_some(b','),
            quote: (!never_quotes).then_some(b'"'),
            encoding: take_option(options, "encoding", "a name")?,
            skip_rows: take_option(options, "skip_rows", "a number of lines")?,
            skip_blank_rows: take_option(options, "skip_blank_rows", "true or false")?,
            decimal_comma: take_option(options, "decimal_comma", "true or false")?.unwrap_or(false),
            ..Self::default()
        })
    }

    pub fn complete(self, stock: &CsvOptions, session: &CatalogOptions) -> Result<Self> {
        let delimiter_stated = self.delimiter.is_some() || stock.delimiter != b',';
        let dialect = Self {
            has_header: stock.has_header.unwrap_or(session.has_header),
            header_stated: stock.has_header.is_some(),
            delimiter: delimiter_stated.then_some(stock.delimiter),
            quote: self.quote.and(Some(stock.quote)),
            escape: stock.escape,
            terminator: stock.terminator,
            comment: stock.comment,
            newlines_in_values: (stock.newlines_in_values).unwrap_or(session.newlines_in_values),
            truncated_rows: stock.truncated_rows.unwrap_or(false),
            null_regex: stock.null_regex.clone(),
            sample_rows: stock.schema_infer_max_rec.unwrap_or(1000),
            ..self
        };
        let marks = [
            ("delimiter", dialect.delimiter),
            ("quote", dialect.quote),
            ("escape", dialect.escape),
            ("terminator", dialect.terminator),
            ("comment", dialect.comment),
        ];
        if let Some((name, _)) = marks.iter().find(|(_, mark)| *mark > Some(0x7f)) {
            return Err(Error::new(format!(
                "the option {name} takes an ASCII character"
            )));
        }
        encoding(dialect.encoding.as_deref())?;
        dialect.null_pattern()?;
        Ok(dialect)
    }

    /// The option, if any, that DataFusion's writer cannot follow.
    pub fn reading_only(&self) -> Option<&'static str> {
        let options = [
            ("skip_rows", self.skip_rows > Some(0)),
            ("quote", self.quote.is_none()),
            ("encoding", is_legacy(self.encoding.as_deref())),
        ];
        (options.into_iter()).find_map(|(name, is_set)| is_set.then_some(name))
    }

    pub(super) fn null_pattern(&self) -> Result<Option<Regex>> {
        let pattern = self.null_regex.as_deref().map(Regex::new).transpose();
        pattern.map_err(|error| Error::new(format!("the option null_regex is not valid: {error}")))
    }
}
