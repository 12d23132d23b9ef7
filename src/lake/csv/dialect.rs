//! What a table's options say about its CSV files. What they leave open, each file shows.

use std::collections::HashMap;

use datafusion::common::config::{CatalogOptions, CsvOptions};
use encoding_rs::Encoding;
use regex::Regex;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Dialect {
    pub(super) has_header: bool,
    /// Whether `has_header` was given rather than assumed.
    pub(super) header_stated: bool,
    pub(super) delimiter: Option<u8>,
    pub(super) quote: u8,
    pub(super) escape: Option<u8>,
    pub(super) terminator: Option<u8>,
    pub(super) comment: Option<u8>,
    pub(super) newlines_in_values: bool,
    pub(super) truncated_rows: bool,
    pub(super) null_regex: Option<String>,
    pub(super) encoding: Option<String>,
    pub(super) skip_rows: Option<usize>,
    /// Whether a row of empty cells is dropped.
    pub(super) skip_blank_rows: bool,
    pub(super) decimal_comma: bool,
    pub(super) sample_rows: usize,
    /// Whether the table's columns come from its files rather than from its definition.
    pub(super) inferred: bool,
    /// The first file's header, where declared columns rename it by position.
    pub(super) renamed: Vec<String>,
}

/// The options that DataFusion does not have.
#[derive(Default)]
pub struct Extras {
    encoding: Option<String>,
    skip_rows: Option<usize>,
    skip_blank_rows: Option<bool>,
    decimal_comma: Option<bool>,
    delimiter_stated: bool,
}

impl Dialect {
    /// Removes our own options, so that DataFusion can read the rest.
    pub fn take_extras(options: &mut HashMap<String, String>) -> Result<Extras> {
        if let Some(delimiter) = options.get_mut("format.delimiter").filter(|d| *d == "\\t") {
            *delimiter = "\t".to_owned();
        }
        Ok(Extras {
            encoding: take(options, "encoding", "a name")?,
            skip_rows: take(options, "skip_rows", "a number of lines")?,
            skip_blank_rows: take(options, "skip_blank_rows", "true or false")?,
            decimal_comma: take(options, "decimal_comma", "true or false")?,
            delimiter_stated: options.contains_key("format.delimiter"),
        })
    }

    pub fn new(
        extras: Extras,
        stock: &CsvOptions,
        session: &CatalogOptions,
        inferred: bool,
    ) -> Result<Self> {
        let has_header = stock.has_header.unwrap_or(session.has_header);
        let delimiter_stated = extras.delimiter_stated || stock.delimiter != b',';
        let dialect = Self {
            has_header,
            header_stated: stock.has_header.is_some(),
            delimiter: delimiter_stated.then_some(stock.delimiter),
            quote: stock.quote,
            escape: stock.escape,
            terminator: stock.terminator,
            comment: stock.comment,
            newlines_in_values: (stock.newlines_in_values).unwrap_or(session.newlines_in_values),
            truncated_rows: stock.truncated_rows.unwrap_or(false),
            null_regex: stock.null_regex.clone(),
            encoding: extras.encoding,
            skip_rows: extras.skip_rows,
            skip_blank_rows: extras.skip_blank_rows.unwrap_or(has_header),
            decimal_comma: extras.decimal_comma.unwrap_or(false),
            sample_rows: stock.schema_infer_max_rec.unwrap_or(1000),
            inferred,
            renamed: Vec::new(),
        };
        dialect.stated_encoding()?;
        dialect.null_pattern()?;
        Ok(dialect)
    }

    pub(super) fn stated_encoding(&self) -> Result<Option<&'static Encoding>> {
        let find = |name: &String| {
            let label = name.to_lowercase().replace('_', "-");
            let label = match label.as_str() {
                "latin-1" => "latin1",
                "utf16" => "utf-16",
                "utf-8-sig" => "utf-8",
                "mac-roman" | "macroman" => "macintosh",
                "cp932" => "shift_jis",
                label => label,
            };
            Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
                Error::new(format!("unknown encoding '{name}'")).hint(
                    "use a name such as 'windows-1252', 'iso-8859-2', 'shift_jis' or 'utf-16'",
                )
            })
        };
        self.encoding.as_ref().map(find).transpose()
    }

    pub(super) fn null_pattern(&self) -> Result<Option<Regex>> {
        let pattern = self.null_regex.as_deref().map(Regex::new).transpose();
        pattern.map_err(|error| Error::new(format!("the option null_regex is not valid: {error}")))
    }

    pub(super) fn tokenizer(&self, delimiter: u8) -> csv_core::Reader {
        let terminator = self.terminator.map(csv_core::Terminator::Any);
        csv_core::ReaderBuilder::new()
            .delimiter(delimiter)
            .quote(self.quote)
            .escape(self.escape)
            .comment(self.comment)
            .terminator(terminator.unwrap_or_default())
            .build()
    }

    pub(super) fn line_end(&self) -> u8 {
        self.terminator.unwrap_or(b'\n')
    }
}

fn take<T: std::str::FromStr>(
    options: &mut HashMap<String, String>,
    name: &str,
    wanted: &str,
) -> Result<Option<T>> {
    let parse = |text: String| {
        let wrong = |_| Error::new(format!("the option {name} takes {wanted}, not '{text}'"));
        text.to_lowercase().parse().map_err(wrong)
    };
    options
        .remove(&format!("format.{name}"))
        .map(parse)
        .transpose()
}
