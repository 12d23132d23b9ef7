//! Facts with unknowns, and the homomorphisms between sets of them.

use std::collections::HashMap;
use std::fmt;

/// The bit that the engine sets in the label of a plain NULL.
pub const PLAIN: u128 = 1 << 127;

#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Value {
    Constant(String),
    Unknown(u128),
    /// An unknown that was written without a label.
    Blank,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Fact {
    pub table: usize,
    pub values: Vec<Value>,
}

/// What each unknown of a pattern stands for.
pub type Binding = HashMap<u128, Value>;

impl Fact {
    pub fn map(&self, change: impl FnMut(&Value) -> Value) -> Self {
        Self {
            table: self.table,
            values: self.values.iter().map(change).collect(),
        }
    }

    fn unknowns(&self) -> impl Iterator<Item = u128> {
        self.values.iter().filter_map(|value| match value {
            Value::Unknown(label) => Some(*label),
            _ => None,
        })
    }

    /// Whether `binding` can be extended to send this pattern to `fact`.
    fn fits(&self, fact: &Self, binding: &Binding) -> bool {
        let fits = |(column, value): (usize, &Value)| {
            let wanted = match value {
                Value::Unknown(label) => binding.get(label).unwrap_or_else(|| {
                    &fact.values[self.values.iter().position(|v| v == value).unwrap()]
                }),
                constant => constant,
            };
            *wanted == fact.values[column]
        };
        self.table == fact.table && self.values.iter().enumerate().all(fits)
    }
}

impl fmt::Display for Fact {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let values = self.values.iter().map(|value| match value {
            Value::Constant(text) => format!("'{text}'"),
            Value::Unknown(label) => format!("#{label:x}").chars().take(9).collect(),
            Value::Blank => "NULL".into(),
        });
        write!(
            f,
            "t{}({})",
            self.table,
            values.collect::<Vec<_>>().join(", ")
        )
    }
}

/// The first facts, a line each.
pub fn show(facts: &[Fact]) -> String {
    facts
        .iter()
        .take(100)
        .map(|fact| format!("  {fact}\n"))
        .collect()
}

/// Offers `accept` each `allowed` extension of `binding` that sends `pattern` into `facts`, until
/// it takes one.
fn search(
    pattern: &[&Fact],
    facts: &[Fact],
    binding: &Binding,
    allowed: &dyn Fn(&Binding) -> bool,
    accept: &mut dyn FnMut(&Binding) -> bool,
) -> bool {
    let images = |atom: &Fact| {
        facts
            .iter()
            .filter(|fact| atom.fits(fact, binding))
            .collect()
    };
    let options = pattern.iter().map(|atom| images(atom)).enumerate();
    let Some((next, images)) = options.min_by_key(|(_, images): &(_, Vec<&Fact>)| images.len())
    else {
        return accept(binding);
    };
    let mut rest = pattern.to_vec();
    let atom = rest.swap_remove(next);
    images.into_iter().any(|image| {
        let mut binding = binding.clone();
        for (value, image) in atom.values.iter().zip(&image.values) {
            if let Value::Unknown(label) = value {
                binding.insert(*label, image.clone());
            }
        }
        allowed(&binding) && search(&rest, facts, &binding, allowed, accept)
    })
}

/// Every homomorphism from `pattern` into `facts`.
pub fn matches(pattern: &[Fact], facts: &[Fact]) -> Vec<Binding> {
    let mut found = Vec::new();
    let pattern: Vec<_> = pattern.iter().collect();
    search(
        &pattern,
        facts,
        &Binding::new(),
        &|_| true,
        &mut |binding| {
            found.push(binding.clone());
            false
        },
    );
    found
}

/// Whether `binding` extends to a homomorphism from `pattern` into `facts`.
pub fn extends(pattern: &[Fact], facts: &[Fact], binding: &Binding) -> bool {
    let pattern: Vec<_> = pattern.iter().collect();
    search(&pattern, facts, binding, &|_| true, &mut |_| true)
}

pub fn homomorphic(from: &[Fact], into: &[Fact]) -> bool {
    (blocks(from).iter()).all(|block| extends(block, into, &Binding::new()))
}

/// Whether the two differ only in the names of their unknowns. A repeated fact counts twice.
pub fn isomorphic(left: &[Fact], right: &[Fact]) -> bool {
    let mut unmatched: HashMap<_, Vec<_>> = HashMap::new();
    for block in blocks(right) {
        unmatched
            .entry(without_labels(&block))
            .or_default()
            .push(block);
    }
    left.len() == right.len()
        && blocks(left).iter().all(|block| {
            let alike = unmatched.entry(without_labels(block)).or_default();
            let twin = alike.iter().position(|other| renames(block, other));
            twin.map(|twin| alike.swap_remove(twin)).is_some()
        })
}

/// Whether a one-to-one renaming of unknowns turns `from` into `into`, which is as long.
fn renames(from: &[Fact], into: &[Fact]) -> bool {
    let (ours, theirs) = (occurrences(from), occurrences(into));
    let one_to_one = |binding: &Binding| {
        binding.iter().all(|(label, image)| {
            matches!(image, Value::Unknown(other) if ours[label].len() == theirs[other].len())
                && binding.values().filter(|value| *value == image).count() == 1
        })
    };
    let pattern: Vec<_> = from.iter().collect();
    search(&pattern, into, &Binding::new(), &one_to_one, &mut |_| true)
}

/// For each unknown, the index of its fact in each place where it occurs.
fn occurrences(facts: &[Fact]) -> HashMap<u128, Vec<usize>> {
    let mut places: HashMap<_, Vec<_>> = HashMap::new();
    for (index, fact) in facts.iter().enumerate() {
        fact.unknowns()
            .for_each(|label| places.entry(label).or_default().push(index));
    }
    places
}

/// The groups of facts that unknowns connect.
fn blocks(facts: &[Fact]) -> Vec<Vec<Fact>> {
    let mut places = occurrences(facts);
    let mut taken = vec![false; facts.len()];
    let block = |first: usize| {
        let (mut block, mut waiting) = (Vec::new(), vec![first]);
        while let Some(index) = waiting.pop() {
            if !std::mem::replace(&mut taken[index], true) {
                block.push(facts[index].clone());
                let labels = facts[index].unknowns();
                waiting.extend(labels.filter_map(|label| places.remove(&label)).flatten());
            }
        }
        block
    };
    (0..facts.len())
        .map(block)
        .filter(|block| !block.is_empty())
        .collect()
}

/// The facts with every unknown blank, sorted.
pub fn without_labels(facts: &[Fact]) -> Vec<Fact> {
    let blank = |value: &Value| match value {
        Value::Unknown(_) => Value::Blank,
        other => other.clone(),
    };
    let mut facts: Vec<_> = facts.iter().map(|fact| fact.map(blank)).collect();
    facts.sort();
    facts
}

/// The facts with a plain NULL of its own in every blank.
pub fn with_labels(facts: &[Fact]) -> Vec<Fact> {
    let mut fresh = PLAIN..;
    let mut label = |value: &Value| match value {
        Value::Blank => Value::Unknown(fresh.next().unwrap()),
        other => other.clone(),
    };
    facts.iter().map(|fact| fact.map(&mut label)).collect()
}

/// Facts of one table, in which a digit is an unknown and a letter is a constant.
fn sketch(text: &str) -> Vec<Fact> {
    let value = |c: char| match c.to_digit(10) {
        Some(label) => Value::Unknown(label.into()),
        None => Value::Constant(c.into()),
    };
    let fact = |word: &str| Fact {
        table: 0,
        values: word.chars().map(value).collect(),
    };
    text.split(' ').map(fact).collect()
}

#[test]
fn isomorphism_allows_renaming_and_nothing_else() {
    let same = |left, right| isomorphic(&sketch(left), &sketch(right));
    assert!(same("a1 12 b3", "b7 54 a5"));
    assert!(!same("a1 b1", "a1 b2"));
    assert!(!same("12", "11"));
    assert!(!same("a1", "ab"));
    assert!(!same("a1 a2", "a1 a1"));
    assert!(!same("12 23 34 41", "12 21 23 32"));
}

#[test]
fn homomorphism_keeps_constants_and_shared_unknowns() {
    let maps = |from, into| homomorphic(&sketch(from), &sketch(into));
    assert!(maps("a1 12 a3", "ab bb"));
    assert!(!maps("ab", "a1"));
    assert!(!maps("a1 b1", "a1 b2"));
    assert!(!maps("11", "12 21"));
}
