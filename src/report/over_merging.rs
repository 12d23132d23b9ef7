//! Warns of invented values that absorbed far more firings than is usual, and names the keys to blame.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use serde::{Deserialize, Serialize};

use super::linking_keys::{FEW, Key, MOST_KEYS, linking_keys};
use super::text::Wording;
use crate::analysis::SharedId;
use crate::chase::Node;
use crate::error::Result;
use crate::index::Idx;
use crate::label::Handle;

/// How many times the usual size is suspicious, and how far it must stand out from the next largest.
const FACTOR: u64 = 10;
const GAP: u64 = 4;
const MOST_SUSPECTS: usize = 5;
/// How many parts of shared values are remembered for their keys.
const MOST_PARTS: usize = 32;

/// The sizes of one class's invented values.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Sizes {
    /// How many have each bit length.
    histogram: Vec<u64>,
    /// The largest, in descending order.
    largest: Vec<Value>,
    /// What single units had of shared values, whose whole sizes they could not know. The largest,
    /// in descending order.
    parts: Vec<Value>,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Value {
    firings: u64,
    keys: Vec<Key>,
    name: Name,
}

/// Ties the parts of a shared value to it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum Name {
    None,
    Handle(SharedId, Handle),
    Label(u128),
}

/// Counts values by size, and remembers the largest few.
struct Tally<T> {
    histogram: Vec<u64>,
    largest: Vec<(Reverse<u32>, T)>,
    /// The size to exceed for a place among those.
    least: u32,
}

impl<T> Tally<T> {
    fn new() -> Self {
        Self {
            histogram: vec![0; 33],
            largest: Vec::new(),
            least: 0,
        }
    }

    #[inline]
    fn add(&mut self, value: T, size: u32) {
        self.histogram[(u32::BITS - size.leading_zeros()) as usize] += 1;
        if size > self.least {
            let place = self.largest.partition_point(|other| other.0.0 >= size);
            self.largest.insert(place, (Reverse(size), value));
            self.largest.truncate(MOST_SUSPECTS + 1);
            self.least = self.largest.get(MOST_SUSPECTS).map_or(0, |last| last.0.0);
        }
    }
}

pub fn add_unit(unit: Wording, all: &mut BTreeMap<String, Sizes>) -> Result<()> {
    for (id, class) in unit
        .stage
        .classes
        .indexed()
        .filter(|(_, class)| class.equated)
    {
        let Some(name) = &class.watched else { continue };
        let (values, sizes) = (unit.values(id), all.entry(name.clone()).or_default());
        let (mut whole, mut parts) = (Tally::new(), Tally::new());
        for (root, size) in values.unknowns() {
            match values.handle(root) {
                Handle::NONE => whole.add(root, size),
                _ if size >= FEW => parts.add(root, size),
                _ => {}
            }
        }
        // Looking for keys takes a pass over the unit, so it is only done for a possible suspect.
        let own = whole.largest.iter().map(|it| u64::from(it.0.0));
        let mut known = Vec::from_iter(own.chain(sizes.largest.iter().map(|it| it.firings)));
        known.sort_unstable_by(|a, b| b.cmp(a));
        let least = (GAP * known.get(MOST_SUSPECTS).unwrap_or(&0)).max(FEW.into());
        let least_part = sizes
            .parts
            .get(MOST_PARTS - 1)
            .map_or(0, |it| it.firings + 1);
        let value = |&(Reverse(size), root): &(Reverse<u32>, Node), least: u64| {
            let handle = Some(values.handle(root)).filter(|&it| it != Handle::NONE);
            Ok(Value {
                firings: size.into(),
                keys: match u64::from(size) >= least {
                    true => linking_keys(unit, id, root, size)?,
                    false => Vec::new(),
                },
                name: (class.shared.zip(handle)).map_or(Name::None, |it| Name::Handle(it.0, it.1)),
            })
        };
        sizes.merge(Sizes {
            histogram: whole.histogram,
            largest: whole
                .largest
                .iter()
                .map(|it| value(it, least))
                .collect::<Result<_>>()?,
            parts: parts
                .largest
                .iter()
                .map(|it| value(it, least_part))
                .collect::<Result<_>>()?,
        });
    }
    Ok(())
}

impl Sizes {
    /// Adds whole shared values, each as its label and its firings.
    pub fn add_shared(&mut self, unknowns: impl Iterator<Item = (u128, u32)>) {
        let mut tally = Tally::new();
        unknowns.for_each(|(label, size)| tally.add(label, size));
        let value = |(Reverse(size), label): (Reverse<u32>, u128)| Value {
            firings: size.into(),
            keys: Vec::new(),
            name: Name::Label(label),
        };
        self.merge(Self {
            histogram: tally.histogram,
            largest: tally.largest.into_iter().map(value).collect(),
            parts: Vec::new(),
        });
    }

    pub fn label_handles(&mut self, label: impl Fn(SharedId, Handle) -> u128) {
        for part in &mut self.parts {
            if let Name::Handle(class, handle) = part.name {
                part.name = Name::Label(label(class, handle));
            }
        }
    }

    pub fn merge(&mut self, other: Self) {
        (self.histogram).resize(self.histogram.len().max(other.histogram.len()), 0);
        (self.histogram.iter_mut().zip(other.histogram)).for_each(|(own, other)| *own += other);
        let lists = [
            (&mut self.largest, other.largest, MOST_SUSPECTS + 1),
            (&mut self.parts, other.parts, MOST_PARTS),
        ];
        for (own, others, most) in lists {
            own.extend(others);
            own.sort_by(|a, b| b.cmp(a));
            own.truncate(most);
        }
    }

    /// The size that 99% of the values other than the `suspects` largest do not exceed, rounded up.
    fn usual(&self, suspects: usize) -> u64 {
        let count: u64 = self.histogram.iter().sum();
        let mut above = 0;
        let bits = self.histogram.iter().rposition(|values| {
            above += values;
            above > suspects as u64 + count / 100
        });
        bits.map_or(1, |bits| (1 << bits) - 1)
            .min(self.size(suspects))
    }

    fn size(&self, rank: usize) -> u64 {
        self.largest.get(rank).map_or(1, |value| value.firings)
    }

    pub fn warnings(&self, column: &str) -> Vec<String> {
        let count: u64 = self.histogram.iter().sum();
        let stands_out = |&suspects: &usize| {
            let size = self.size(suspects - 1);
            size >= GAP * self.size(suspects)
                && size >= FACTOR * self.usual(suspects)
                && size >= FEW.into()
        };
        let most = MOST_SUSPECTS.min((count as usize / 2).max(1));
        let suspects = (1..=most).rfind(stands_out).unwrap_or(0);
        let usual = self.usual(suspects);
        let warn = |value: &Value| {
            let parts = self.parts.iter().filter(|part| part.name == value.name);
            let keys = parts.chain([value]).flat_map(|part| &part.keys);
            let mut keys: Vec<&Key> = keys.filter(|key| key.firings >= GAP * usual).collect();
            keys.sort_by(|a, b| b.cmp(a));
            keys.truncate(MOST_KEYS);
            (!keys.is_empty())
                .then(|| warning(column, value.firings, (count > 1).then_some(usual), &keys))
        };
        let mut warnings: Vec<_> = (self.largest.iter().take(suspects))
            .filter_map(|value| Some((Reverse(value.firings), warn(value)?)))
            .collect();
        warnings.sort();
        warnings.into_iter().map(|(_, text)| text).collect()
    }
}

fn warning(column: &str, firings: u64, usual: Option<u64>, keys: &[&Key]) -> String {
    let mut text = format!("{column}: one invented value absorbed {firings} firings");
    (usual.iter()).for_each(|usual| _ = write!(text, ", where up to {usual} is usual"));
    text.push_str("; a placeholder may have merged unrelated rows");
    let mut filters: BTreeMap<&str, BTreeSet<&str>> = BTreeMap::new();
    for key in keys {
        _ = write!(text, "\n  {} links {} rows", key.condition, key.firings);
        for (mapping, conditions) in &key.filters {
            (filters.entry(mapping).or_default()).extend(conditions.iter().map(String::as_str));
        }
    }
    for (mapping, conditions) in filters {
        let conditions = Vec::from_iter(conditions).join(" AND ");
        _ = write!(
            text,
            "\n  to leave them out of mapping {mapping}: WHERE {conditions}"
        );
    }
    text
}
