//! Finds invented values that absorbed far more firings than is usual, and the keys to blame.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use hashbrown::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use super::Report;
use crate::analysis::Source;
use crate::chase::facts::EMPTY;
use crate::chase::instance::Instance;
use crate::error::Result;

/// Fewer firings than this are never suspicious, in a value or behind a key.
const FEW: u32 = 20;
/// How many times the usual size is suspicious, and how far it must stand out from the next largest.
const FACTOR: u64 = 10;
const GAP: u64 = 4;
const MOST_SUSPECTS: usize = 5;
const MOST_KEYS: usize = 3;
/// Keys that link a good share of a value's firings show up in a sample of this size.
const SAMPLE: u32 = 4096;

/// The sizes of one class's invented values.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Merged {
    /// How many have each bit length.
    histogram: Vec<u64>,
    /// The largest, in descending order.
    largest: Vec<Value>,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Value {
    firings: u64,
    keys: Vec<Key>,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Key {
    firings: u64,
    condition: String,
    /// For each mapping, the conditions that leave the key out.
    filters: BTreeMap<String, BTreeSet<String>>,
}

impl Merged {
    pub fn merge(&mut self, other: Self) {
        self.histogram
            .resize(self.histogram.len().max(other.histogram.len()), 0);
        self.histogram
            .iter_mut()
            .zip(other.histogram)
            .for_each(|(own, other)| *own += other);
        self.largest.extend(other.largest);
        self.largest.sort_by(|a, b| b.cmp(a));
        self.largest.truncate(MOST_SUSPECTS + 1);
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
            let keys: Vec<&Key> = value
                .keys
                .iter()
                .filter(|key| key.firings >= GAP * usual)
                .collect();
            (!keys.is_empty())
                .then(|| warning(column, value.firings, (count > 1).then_some(usual), &keys))
        };
        self.largest
            .iter()
            .take(suspects)
            .filter_map(warn)
            .collect()
    }
}

fn warning(column: &str, firings: u64, usual: Option<u64>, keys: &[&Key]) -> String {
    let mut text = format!("{column}: one invented value absorbed {firings} firings");
    usual
        .iter()
        .for_each(|usual| _ = write!(text, ", where up to {usual} is usual"));
    text.push_str("; a placeholder may have merged unrelated rows");
    let mut filters: BTreeMap<&str, BTreeSet<&str>> = BTreeMap::new();
    for key in keys {
        _ = write!(text, "\n  {} links {} rows", key.condition, key.firings);
        for (mapping, conditions) in &key.filters {
            filters
                .entry(mapping)
                .or_default()
                .extend(conditions.iter().map(String::as_str));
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

pub fn add_merged_values(instance: &mut Instance, report: &mut Report) -> Result<()> {
    let component = instance.component;
    for class in (0..component.classes.len()).filter(|&class| component.classes[class].equated) {
        // A Skolem term is shared on purpose.
        let mut segments = instance.classes[class]
            .segments
            .iter()
            .map(|segment| (&component.blocks[segment.block], segment.slot));
        let invented = |(block, slot): (&crate::analysis::Block, usize)| {
            let (atom, column) = block.slots[slot].cell;
            let relation = &component.relations[block.atoms[atom].table];
            let shared = block
                .atoms
                .iter()
                .flat_map(|atom| &atom.terms)
                .filter(|&&other| other == Some(slot))
                .count()
                > 1;
            matches!(block.slots[slot].source, Source::Unknown { skolem: None })
                && (shared || relation.columns[column].surrogate)
        };
        if !segments.any(invented) {
            continue;
        }
        let mut histogram = vec![0; 33];
        let mut largest: Vec<(Reverse<u32>, u32)> = Vec::new();
        // The size to exceed for a place among the largest.
        let mut least = 0;
        instance.classes[class].unknowns().for_each(|(root, size)| {
            histogram[(u32::BITS - size.leading_zeros()) as usize] += 1;
            if size > least {
                let place = largest.partition_point(|&(Reverse(other), _)| other >= size);
                largest.insert(place, (Reverse(size), root));
                largest.truncate(MOST_SUSPECTS + 1);
                least = largest
                    .get(MOST_SUSPECTS)
                    .map_or(0, |&(Reverse(size), _)| size);
            }
        });
        let mut cells = component
            .relations
            .iter()
            .enumerate()
            .flat_map(|(index, relation)| {
                relation
                    .columns
                    .iter()
                    .position(|column| column.class == class)
                    .map(|column| (index, column))
            });
        let Some((relation, column)) = cells.next() else {
            continue;
        };
        let name = format!(
            "{}.{}",
            instance.table(relation).name,
            instance.column(relation, column).name
        );
        let merged = report.merged.entry(name).or_default();
        let mut sizes: Vec<u64> = largest
            .iter()
            .map(|&(Reverse(size), _)| size.into())
            .chain(merged.largest.iter().map(|value| value.firings))
            .collect();
        sizes.sort_unstable_by(|a, b| b.cmp(a));
        let least = (GAP * sizes.get(MOST_SUSPECTS).unwrap_or(&0)).max(FEW.into());
        let mut values = Vec::new();
        for (Reverse(size), root) in largest {
            let may_be_suspect = u64::from(size) >= least;
            let keys = if may_be_suspect {
                linking_keys(instance, class, root, size)?
            } else {
                Vec::new()
            };
            values.push(Value {
                firings: size.into(),
                keys,
            });
        }
        merged.merge(Merged {
            histogram,
            largest: values,
        });
    }
    Ok(())
}

/// A fact with a constant key that determines the value: its block, atom, row and determinant.
type Link = (usize, usize, u32, usize);

/// The constant keys that link the most firings of an invented value.
fn linking_keys(instance: &mut Instance, class: usize, root: u32, size: u32) -> Result<Vec<Key>> {
    let mut sample: HashMap<Vec<u32>, u32> = HashMap::new();
    for_each_link(
        instance,
        class,
        root,
        size.div_ceil(SAMPLE) as usize,
        |key, _| *sample.entry_ref(key).or_default() += 1,
    );
    let frequent = sample
        .into_iter()
        .filter(|&(_, count)| count >= if size > SAMPLE { 3 } else { FEW });
    let mut frequent: Vec<(Vec<u32>, u32)> = frequent.collect();
    frequent.sort_unstable_by(|a, b| (b.1, &a.0).cmp(&(a.1, &b.0)));
    frequent.truncate(MOST_KEYS);
    let mut links: Vec<Vec<Link>> = vec![Vec::new(); frequent.len()];
    if !frequent.is_empty() {
        for_each_link(instance, class, root, 1, |key, link| {
            frequent
                .iter()
                .position(|(other, _)| other == key)
                .into_iter()
                .for_each(|place| links[place].push(link));
        });
    }
    let mut keys: Vec<Key> = links
        .iter()
        .map(|links| describe(instance, links))
        .collect::<Result<_>>()?;
    keys.retain(|key| key.firings >= FEW.into());
    keys.sort_by(|a, b| b.cmp(a));
    Ok(keys)
}

/// Visits every `stride`th row's links to `root`, each with its determinant and key ids.
fn for_each_link(
    instance: &mut Instance,
    class: usize,
    root: u32,
    stride: usize,
    mut visit: impl FnMut(&[u32], Link),
) {
    let component = instance.component;
    let mut key = Vec::new();
    for segment in instance.classes[class].segments.clone() {
        let block = &component.blocks[segment.block];
        let atoms = block.atoms.iter().enumerate();
        let places: Vec<(usize, usize)> = atoms
            .flat_map(|(index, atom)| {
                component.relations[atom.table]
                    .determinants
                    .iter()
                    .map(move |&d| (index, d))
            })
            .filter(|&(atom, d)| {
                let (terms, determinant) = (&block.atoms[atom].terms, &component.determinants[d]);
                instance
                    .analysis
                    .is_declared(component.relations[determinant.relation].table)
                    && determinant
                        .rhs
                        .iter()
                        .any(|&(column, _)| terms[column] == Some(segment.slot))
            })
            .collect();
        for row in (0..instance.blocks[segment.block].rows as u32).step_by(stride) {
            if places.is_empty() || instance.classes[class].find(segment.start + row) != root {
                continue;
            }
            for &(atom, d) in &places {
                let determinant = &component.determinants[d];
                let ids = determinant.lhs.iter().map_while(|&column| {
                    let values =
                        &instance.classes[component.class_at(determinant.relation, column)];
                    let node = instance.initial_node(segment.block, atom, column, row);
                    (node != EMPTY && values.was_constant(node)).then(|| values.id(node))
                });
                key.clear();
                key.extend(ids.chain([d as u32]));
                if key.len() > determinant.lhs.len() {
                    visit(&key, (segment.block, atom, row, d));
                }
            }
        }
    }
}

fn describe(instance: &Instance, links: &[Link]) -> Result<Key> {
    let mut firings = HashSet::new();
    let mut places = HashSet::new();
    let mut key = Key {
        firings: 0,
        condition: String::new(),
        filters: BTreeMap::new(),
    };
    for &(block, atom, row, d) in links {
        let firing = instance.blocks[block].firings.get_u128(row as usize);
        key.firings += u64::from(firing.is_none_or(|firing| firings.insert(firing)));
        if !places.insert((block, atom)) {
            continue;
        }
        let determinant = &instance.component.determinants[d];
        key.condition =
            instance.key_condition(determinant.relation, &determinant.lhs, |column| {
                instance.initial_node(block, atom, column, row)
            })?;
        let mut differences = Vec::new();
        for slot in determinant
            .lhs
            .iter()
            .filter_map(|&column| instance.component.blocks[block].atoms[atom].terms[column])
        {
            differences.extend(
                instance
                    .source_comparison(block, slot, row)?
                    .map(|(left, right)| format!("{left} <> {right}")),
            );
        }
        let filter = if differences.len() == 1 {
            differences.join("")
        } else {
            format!("({})", differences.join(" OR "))
        };
        key.filters
            .entry(instance.mapping(block).name.clone())
            .or_default()
            .insert(filter);
    }
    Ok(key)
}
