//! Warns of invented values that absorbed far more firings than is usual, and names the keys to blame.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use serde::{Deserialize, Serialize};

use super::histogram::{GAP, Histogram};
use super::linking_keys::{FEW, Key, MOST_KEYS, linking_keys};
use super::text::Wording;
use crate::analysis::{Routing, SharedId};
use crate::chase::Node;
use crate::error::Result;
use crate::index::Idx;
use crate::label::Handle;

/// How many values get a warning of their own.
const NAMED: usize = 5;
/// How many values, and how many parts of shared values, are remembered.
const KEPT: usize = 64;

/// The sizes of one class's invented values.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Sizes {
    histogram: Histogram,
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

/// Counts values by size, and remembers the largest.
struct Tally<T> {
    histogram: Histogram,
    largest: Vec<(u32, T)>,
}

impl<T: Ord> Tally<T> {
    fn new() -> Self {
        Self {
            histogram: Histogram::new(),
            largest: Vec::new(),
        }
    }

    #[inline]
    fn add(&mut self, value: T, size: u32) {
        self.histogram.add(size);
        if size >= FEW {
            self.largest.push((size, value));
            if self.largest.len() == 16 * KEPT {
                keep_largest(&mut self.largest);
            }
        }
    }
}

fn keep_largest<T: Ord>(all: &mut Vec<T>) {
    all.sort_unstable_by(|a, b| b.cmp(a));
    all.truncate(KEPT);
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
                _ => parts.add(root, size),
            }
        }
        // Looking for keys takes a pass over the unit, so it is only done for possible suspects.
        let searches = ((1 << 20) / values.len().max(1)).max(NAMED);
        let is_all = unit.stage.routing == Routing::Whole && class.shared.is_none();
        let describe = |tally: &mut Tally<Node>, known: &[Value]| {
            let least = match tally.histogram.count() {
                _ if is_all => (tally.histogram.suspects()).map_or(u64::MAX, |it| it.least),
                ..64 => 0,
                _ => GAP * tally.histogram.median(),
            };
            let least = least.max(known.get(KEPT - 1).map_or(0, |it| it.firings));
            keep_largest(&mut tally.largest);
            let largest = tally.largest.iter().take(searches);
            let value = |&(size, root): &(u32, Node)| {
                let handle = Some(values.handle(root)).filter(|&it| it != Handle::NONE);
                Ok(Value {
                    firings: size.into(),
                    keys: linking_keys(unit, id, root, size)?,
                    name: (class.shared.zip(handle))
                        .map_or(Name::None, |it| Name::Handle(it.0, it.1)),
                })
            };
            // A unit may have nothing but suspects, so the very largest are searched in any case.
            let beaten = known.get(NAMED - 1).map_or(0, |it| it.firings);
            let possible = largest.enumerate().take_while(|&(place, it)| {
                u64::from(it.0) >= least || (!is_all && place < NAMED && u64::from(it.0) > beaten)
            });
            possible.map(|it| value(it.1)).collect::<Result<Vec<_>>>()
        };
        let found = Sizes {
            largest: describe(&mut whole, &sizes.largest)?,
            parts: describe(&mut parts, &sizes.parts)?,
            histogram: whole.histogram,
        };
        sizes.merge(found);
    }
    Ok(())
}

impl Sizes {
    /// Adds whole shared values, each as its label and its firings.
    pub fn add_shared(&mut self, unknowns: impl Iterator<Item = (u128, u32)>) {
        let mut tally = Tally::new();
        unknowns.for_each(|(label, size)| tally.add(label, size));
        let value = |(size, label): (u32, u128)| Value {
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
        self.histogram.merge(other.histogram);
        for (own, others) in [
            (&mut self.largest, other.largest),
            (&mut self.parts, other.parts),
        ] {
            own.extend(others);
            keep_largest(own);
        }
    }

    /// One warning for each of the worst values, and one for all the rest. A value is only named
    /// if one key links far more rows than is usual; a long chain may well be right.
    pub fn warnings(&self, column: &str) -> Vec<String> {
        let Some(suspects) = self.histogram.suspects() else {
            return Vec::new();
        };
        let is_to_blame = |key: &&Key| key.firings >= GAP * suspects.usual.unwrap_or(1);
        let usual = suspects
            .usual
            .map(|it| format!(", where up to {it} is usual"));
        let usual = usual.unwrap_or_default();
        let mut named = Vec::new();
        for value in (self.largest.iter()).filter(|it| it.firings >= suspects.least) {
            let parts = self.parts.iter().filter(|part| part.name == value.name);
            let keys = parts.chain([value]).flat_map(|part| &part.keys);
            let keys = worst(keys.filter(is_to_blame));
            named.extend((!keys.is_empty()).then_some((Reverse(value.firings), keys)));
        }
        named.sort();
        named.truncate(NAMED);
        let warning = |(Reverse(firings), keys): &(Reverse<u64>, Vec<&Key>)| {
            format!(
                "{column}: one invented value absorbed {firings} firings{usual}; a placeholder may have merged unrelated rows{}",
                blame(keys)
            )
        };
        let mut warnings = Vec::from_iter(named.iter().map(warning));
        let is_new = |key: &&Key| !named.iter().any(|it| it.1.contains(key));
        let keys = self
            .largest
            .iter()
            .chain(&self.parts)
            .flat_map(|it| &it.keys);
        let keys = worst(keys.filter(is_to_blame).filter(is_new));
        let rest = suspects.count.saturating_sub(named.len() as u64);
        if rest > 0 && !(named.is_empty() && keys.is_empty()) {
            let more = if named.is_empty() { "" } else { "more " };
            let values = if rest == 1 { "value" } else { "values" };
            warnings.push(format!(
                "{column}: {rest} {more}invented {values} absorbed at least {} firings{usual}{}",
                suspects.least,
                blame(&keys)
            ));
        }
        let culprit = named.first().map_or(&keys, |it| &it.1).first();
        let limit = culprit.and_then(|key| key.limit.as_ref());
        if let (Some(last), Some([ids, keys])) = (warnings.last_mut(), limit) {
            let most = GAP * suspects.usual.unwrap_or(1).max(5);
            _ = write!(
                last,
                "\nhint: a limit refuses such links whatever their key: \
                 CREATE DEPENDENCY plausible ON {ids} ALLOWS {most} ({keys}) ON CONFLICT REJECT"
            );
        }
        warnings
    }
}

fn worst<'a>(keys: impl Iterator<Item = &'a Key>) -> Vec<&'a Key> {
    let mut keys = Vec::from_iter(keys);
    keys.sort_by_key(|&key| (Reverse(key.firings), &key.condition));
    keys.truncate(MOST_KEYS);
    keys
}

/// Lines that name the keys, and say how to leave them out.
fn blame(keys: &[&Key]) -> String {
    let mut text = String::new();
    let mut filters: BTreeMap<&str, BTreeSet<&str>> = BTreeMap::new();
    for key in keys {
        _ = write!(text, "\n  {} links {} rows", key.condition, key.firings);
        for (mapping, conditions) in &key.filters {
            (filters.entry(mapping).or_default()).extend(conditions.iter().map(String::as_str));
        }
    }
    for (mapping, conditions) in filters {
        let conditions = match Vec::from_iter(conditions)[..] {
            [only] => only.to_owned(),
            ref several => format!("({})", several.join(") AND (")),
        };
        _ = write!(
            text,
            "\n  to leave them out of mapping {mapping}: WHERE {conditions}"
        );
    }
    text
}
