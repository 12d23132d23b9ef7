//! Elements that know their line, and that refuse children they do not expect.

use std::sync::Arc;

use encoding_rs::Encoding;
use roxmltree::{Document, Node};

use crate::error::{Error, Result};
use crate::import::script::Place;
use crate::sql::decode;

/// The parser recurses. A scenario is six elements deep, plus its nested terms.
const MAX_DEPTH: usize = 64;

pub struct XmlFile {
    name: Arc<str>,
    text: String,
    line_ends: Vec<usize>,
}

impl XmlFile {
    pub fn new(name: &str, bytes: &[u8]) -> Result<Self> {
        let text = match declared_encoding(bytes) {
            Some(legacy) if legacy.is_single_byte() => legacy.decode(bytes).0.into_owned(),
            _ => decode(name, bytes)?,
        };
        Ok(Self {
            name: name.into(),
            line_ends: text.match_indices('\n').map(|(at, _)| at).collect(),
            text,
        })
    }

    /// A document type is refused, so no entity is ever declared, let alone resolved.
    pub fn parse(&self) -> Result<Document<'_>> {
        self.check_depth()?;
        Document::parse(&self.text).map_err(|error| match error {
            roxmltree::Error::DtdDetected => self
                .place(self.text.find("<!DOCTYPE").unwrap_or_default())
                .error("a DOCTYPE is not supported, because entities are never resolved")
                .hint("remove it, and write out any entities that it declares"),
            _ => Error::new(format!(
                "{}:{}: not valid XML: {error}",
                self.name,
                error.pos().row
            )),
        })
    }

    pub fn root<'a>(&'a self, document: &'a Document<'a>) -> Element<'a> {
        let node = document.root_element();
        Element { node, file: self }
    }

    fn check_depth(&self) -> Result<()> {
        let (mut depth, mut position) = (0_usize, 0);
        while let Some(offset) = self.text[position..].find('<') {
            position += offset;
            let rest = &self.text[position..];
            let verbatim = [
                ("<!--", "-->"),
                ("<![CDATA[", "]]>"),
                ("<?", "?>"),
                ("<!", ">"),
            ];
            if let Some((_, close)) = verbatim.iter().find(|(open, _)| rest.starts_with(open)) {
                position += rest.find(close).unwrap_or(rest.len());
                continue;
            }
            let tag = &rest[..tag_length(rest)];
            if tag.starts_with("</") {
                depth = depth.saturating_sub(1);
            } else if !tag.ends_with('/') {
                depth += 1;
            }
            if depth > MAX_DEPTH {
                let message = format!("elements are nested more than {MAX_DEPTH} deep");
                return Err(self.place(position).error(message));
            }
            position += tag.len();
        }
        Ok(())
    }

    fn place(&self, offset: usize) -> Place {
        Place {
            file: self.name.clone(),
            line: 1 + self.line_ends.partition_point(|&end| end < offset),
        }
    }
}

/// The bytes before the first `>` that is outside the value of an attribute.
fn tag_length(text: &str) -> usize {
    let mut quote = None;
    let closes = |byte| {
        match quote {
            Some(open) if open == byte => quote = None,
            None if matches!(byte, b'"' | b'\'') => quote = Some(byte),
            _ => {}
        }
        quote.is_none() && byte == b'>'
    };
    text.bytes().position(closes).unwrap_or(text.len())
}

fn declared_encoding(bytes: &[u8]) -> Option<&'static Encoding> {
    let declaration = bytes
        .strip_prefix(b"<?xml")?
        .split(|&byte| byte == b'>')
        .next()?;
    let (_, after) = std::str::from_utf8(declaration)
        .ok()?
        .split_once("encoding")?;
    Encoding::for_label(after.split(['"', '\'']).nth(1)?.as_bytes())
}

#[derive(Clone, Copy)]
pub struct Element<'a> {
    node: Node<'a, 'a>,
    file: &'a XmlFile,
}

impl<'a> Element<'a> {
    /// Without its namespace prefix.
    pub fn tag(self) -> &'a str {
        self.node.tag_name().name()
    }

    pub fn place(self) -> Place {
        self.file.place(self.node.range().start)
    }

    pub fn error(self, message: impl std::fmt::Display) -> Error {
        self.place().error(message)
    }

    pub fn children(self) -> impl Iterator<Item = Self> {
        let elements = self.node.children().filter(Node::is_element);
        elements.map(move |node| Self { node, ..self })
    }

    pub fn all(self, tag: &'a str) -> impl Iterator<Item = Self> {
        self.children().filter(move |child| child.tag() == tag)
    }

    pub fn optional(self, tag: &'a str) -> Result<Option<Self>> {
        let mut found = self.all(tag);
        match (found.next(), found.next()) {
            (_, Some(second)) => {
                Err(second.error(format!("<{}> has a second <{tag}>", self.tag())))
            }
            (first, None) => Ok(first),
        }
    }

    pub fn one(self, tag: &'a str) -> Result<Self> {
        let missing = || self.error(format!("<{}> has no <{tag}>", self.tag()));
        self.optional(tag)?.ok_or_else(missing)
    }

    /// Refuses any child that is not one of `tags`.
    pub fn only(self, tags: &[&str]) -> Result<Self> {
        match self.children().find(|child| !tags.contains(&child.tag())) {
            Some(other) => Err(other.error(format!(
                "<{}> in <{}> is not supported",
                other.tag(),
                self.tag()
            ))),
            None => Ok(self),
        }
    }

    pub fn attribute(self, name: &str) -> Option<&'a str> {
        let mut attributes = self.node.attributes();
        Some(attributes.find(|found| found.name() == name)?.value())
    }

    pub fn required(self, name: &str) -> Result<&'a str> {
        let missing = || self.error(format!("<{}> has no attribute {name}", self.tag()));
        self.attribute(name).ok_or_else(missing)
    }

    pub fn text(self) -> Result<String> {
        let texts = self.only(&[])?.node.children().filter(Node::is_text);
        Ok(texts.filter_map(|node| node.text()).collect())
    }

    /// The text without the white space around it, which must leave something.
    pub fn word(self) -> Result<String> {
        match self.text()?.trim() {
            "" => Err(self.error(format!("<{}> is empty", self.tag()))),
            word => Ok(word.to_owned()),
        }
    }
}
