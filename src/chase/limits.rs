//! `ALLOWS`. A limit equates nothing, so it is checked once, when the unit has been chased.

use hashbrown::{HashMap, HashSet};
use xxhash_rust::xxh3::xxh3_128;

use super::ids::{EMPTY, Fact};
use super::instance::Instance;
use crate::analysis::RelationId;
use crate::index::Idx;
use crate::label::Handle;
use crate::model::Limit;

/// A value of a limit's left side that has too many on the right.
pub struct Excess {
    /// By its number in the scenario.
    pub limit: usize,
    pub relation: RelationId,
    /// One for each value on the right.
    pub facts: Vec<Fact>,
}

/// What a unit shows about its limits.
#[derive(Default)]
pub struct Counts {
    pub excesses: Vec<Excess>,
    /// For a limit on an id that other units have rows of too: a handle of each row that counts.
    pub shared: Vec<(usize, Vec<Handle>)>,
}

impl Instance<'_> {
    /// The groups must have their handles.
    pub(super) fn count_limits(&self) -> Counts {
        let mut counts = Counts::default();
        for &(number, relation) in self.stage.limits.iter().filter(|_| !self.has_failed()) {
            let limit = &self.analysis.scenario.limits[number];
            let mut facts = self.relations[relation].alive();
            for &column in &limit.rhs {
                let (values, cells) = (self.values_at(relation, column), &self.relations[relation]);
                facts.retain(|&fact| {
                    let root = values.find(cells.cell(fact, column));
                    root != EMPTY && values.constants().is_constant(root)
                });
            }
            if self.stage.counts_by_handle(limit, relation).is_some() {
                let (column, mut handles) = (limit.lhs[0], Vec::with_capacity(facts.len()));
                let (values, cells) = (self.values_at(relation, column), &self.relations[relation]);
                facts.retain(|&fact| {
                    let handle = values.handle(values.find(cells.cell(fact, column)));
                    handles.extend((handle != Handle::NONE).then_some(handle));
                    handle == Handle::NONE
                });
                counts.shared.push((number, handles));
            }
            let excesses = self.excesses(limit, relation, &facts).into_iter();
            counts.excesses.extend(excesses.map(|facts| Excess {
                limit: number,
                relation,
                facts,
            }));
        }
        counts
    }

    /// Values are only compared where there are more rows than the limit allows.
    fn excesses(&self, limit: &Limit, relation: RelationId, facts: &[Fact]) -> Vec<Vec<Fact>> {
        let root = |fact, column| {
            let values = self.values_at(relation, column);
            (
                values.constants(),
                values.find(self.relations[relation].cell(fact, column)),
            )
        };
        let mut bytes = Vec::new();
        let mut key = |fact| {
            bytes.clear();
            for &column in &limit.lhs {
                let (constants, root) = root(fact, column);
                // Without constants a class is not keyed, and a root stands for its value.
                let id = if constants.id_count() > 0 {
                    constants.id(root).0
                } else {
                    root.0
                };
                bytes.extend((root != EMPTY).then_some(id)?.to_ne_bytes());
            }
            Some(xxh3_128(&bytes))
        };
        let keyed = Vec::from_iter(facts.iter().filter_map(|&fact| Some((key(fact)?, fact))));
        let mut rows: HashMap<u128, u32> = HashMap::new();
        keyed
            .iter()
            .for_each(|it| *rows.entry(it.0).or_default() += 1);
        rows.retain(|_, rows| *rows > limit.most);
        let mut crowded = Vec::from_iter(keyed.into_iter().filter(|it| rows.contains_key(&it.0)));
        crowded.sort_unstable();
        let groups = crowded.chunk_by(|a, b| a.0 == b.0).map(|group| {
            let mut seen = HashSet::new();
            let is_new = |&fact: &Fact| {
                let roots = limit.rhs.iter().map(|&column| root(fact, column));
                seen.insert(Vec::from_iter(
                    roots.map(|(constants, root)| constants.bytes(root)),
                ))
            };
            Vec::from_iter(group.iter().map(|it| it.1).filter(is_new))
        });
        groups.filter(|it| it.len() > limit.most as usize).collect()
    }
}
