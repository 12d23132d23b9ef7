//! The terms of a mapping, reduced to those that a statement can express.

use std::collections::{HashMap, HashSet};

use super::xml::Element;
use crate::error::Result;
use crate::import::script::free_name;

pub const TERM_TAGS: [&str; 4] = ["Var", "Constant", "SKFunction", "Function"];

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Term {
    /// A variable of the body.
    Variable(String),
    Constant(String),
    /// One invented value per firing.
    Existential(String),
    /// Its arguments are known values: neither existentials nor Skolem terms.
    Skolem(String, Vec<Term>),
    /// A text, the offset of a part from 0, and the part's length.
    Extract(Vec<Term>),
    Concat(Vec<Term>),
}

/// The name of each Skolem function by its name in the document and its arity, which may vary.
#[derive(Default)]
pub struct SkolemNames {
    given: HashMap<(String, usize), String>,
    taken: HashSet<String>,
}

impl SkolemNames {
    fn name(&mut self, written: String, arity: usize) -> String {
        let taken = &mut self.taken;
        let entry = self.given.entry((written, arity));
        let name = entry.or_insert_with_key(|(written, _)| {
            free_name(written, |name| taken.insert(name.to_owned()))
        });
        name.clone()
    }
}

/// Reads the terms of one mapping: those of its body first.
pub struct TermReader<'a> {
    skolems: &'a mut SkolemNames,
    variables: HashMap<String, Term>,
    /// The existentials that stand for functions of unknowns.
    undefined: HashMap<(String, Vec<Term>), Term>,
    taken: HashSet<String>,
}

impl<'a> TermReader<'a> {
    pub fn new(skolems: &'a mut SkolemNames) -> Self {
        Self {
            skolems,
            variables: HashMap::new(),
            undefined: HashMap::new(),
            taken: HashSet::new(),
        }
    }

    pub fn body_term(&mut self, element: Element) -> Result<Term> {
        match element.tag() {
            "Var" => self.variable(element, Term::Variable),
            "Constant" => Ok(Term::Constant(element.text()?)),
            other => Err(element.error(format!("<{other}> in <Foreach> is not supported"))),
        }
    }

    pub fn head_term(&mut self, element: Element) -> Result<Term> {
        let name = match element.tag() {
            "Var" => return self.variable(element, Term::Existential),
            "Constant" => return Ok(Term::Constant(element.text()?)),
            "SKFunction" => element.required("skname")?,
            _ => element.required("fname")?,
        };
        let arguments = element.only(&TERM_TAGS)?.children();
        let arguments = arguments.map(|argument| self.head_term(argument));
        let arguments: Vec<_> = arguments.collect::<Result<_>>()?;
        let unknown = |term: &Term| matches!(term, Term::Existential(_));
        let invented = |term: &Term| matches!(term, Term::Skolem(..));
        if element.tag() == "SKFunction" {
            return Ok(if arguments.iter().any(unknown) {
                self.undefined(name, arguments)
            } else {
                self.skolem(name, arguments)
            });
        }
        let function = match (name.to_lowercase().as_str(), arguments.len()) {
            ("extract", 3) => Term::Extract,
            ("concat", 1..) => Term::Concat,
            (_, arity) => {
                let message =
                    format!("the function {name} with {arity} arguments is not supported");
                let hint = "the functions are concat(text, ...) and extract(text, offset, length)";
                return Err(element.error(message).hint(hint));
            }
        };
        Ok(if arguments.iter().any(unknown) {
            self.undefined(name, arguments)
        } else if arguments.iter().any(invented) {
            self.skolem(&format!("{name}_of"), arguments)
        } else {
            function(arguments)
        })
    }

    /// Whether some function has an argument that the body does not bind.
    pub fn has_undefined(&self) -> bool {
        !self.undefined.is_empty()
    }

    fn variable(&mut self, element: Element, kind: fn(String) -> Term) -> Result<Term> {
        let entry = self.variables.entry(element.word()?);
        Ok(entry
            .or_insert_with_key(|name| kind(plain_name(name, &mut self.taken)))
            .clone())
    }

    fn undefined(&mut self, function: &str, arguments: Vec<Term>) -> Term {
        let entry = self.undefined.entry((function.to_owned(), arguments));
        let mut name = || plain_name(&format!("unknown_{function}"), &mut self.taken);
        entry.or_insert_with(|| Term::Existential(name())).clone()
    }

    /// `f(g(x), y)` is a function of `x` and `y` alone, whose name spells out the nesting.
    fn skolem(&mut self, function: &str, arguments: Vec<Term>) -> Term {
        let (mut name, mut flat) = (function.to_owned(), Vec::new());
        for (position, argument) in arguments.into_iter().enumerate() {
            match argument {
                Term::Skolem(inner, terms) => {
                    name = format!("{name}[{position}:{inner}]");
                    flat.extend(terms);
                }
                known => flat.push(known),
            }
        }
        Term::Skolem(self.skolems.name(name, flat.len()), flat)
    }
}

/// A name that can follow the question mark of a variable.
fn plain_name(written: &str, taken: &mut HashSet<String>) -> String {
    let plain = written.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
    free_name(&plain, |name| taken.insert(name.to_owned()))
}
