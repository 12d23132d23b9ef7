//! The indexes that rules join through where no key serves.

use crate::analysis::{RelationId, Stage};
use crate::chase::ids::{Fact, ValueId};
use crate::chase::instance::Instance;
use crate::chase::tuple_map::TupleMap;
use crate::index::{Idx, IndexVec};

const BATCH: usize = 512;

pub struct Joins(IndexVec<RelationId, Vec<JoinIndex>>);

/// Lists of the facts that agree on `columns`, newest first. They may hold facts that have died.
pub struct JoinIndex {
    columns: Vec<usize>,
    firsts: TupleMap,
    next: Vec<Fact>,
}

impl Joins {
    pub fn new(stage: &Stage) -> Self {
        Self(stage.relations.map(|_| Vec::new()))
    }

    /// The number of a relation's index on these columns. It is empty until it is refreshed.
    pub fn index_on(&mut self, relation: RelationId, columns: Vec<usize>) -> usize {
        let indexes = &mut self.0[relation];
        let found = indexes.iter().position(|index| index.columns == columns);
        found.unwrap_or_else(|| {
            indexes.push(JoinIndex {
                columns,
                firsts: TupleMap::default(),
                next: Vec::new(),
            });
            indexes.len() - 1
        })
    }

    pub fn get(&self, relation: RelationId, index: usize) -> &JoinIndex {
        &self.0[relation][index]
    }

    /// Adds the facts that an index lacks.
    pub fn refresh(&mut self, instance: &Instance, relation: RelationId, index: usize) {
        let (
            JoinIndex {
                columns,
                firsts,
                next,
            },
            facts,
        ) = (&mut self.0[relation][index], instance.facts(relation));
        let mut new = Vec::new();
        facts.list_alive(Fact::new(next.len())..facts.end(), &mut new);
        next.resize(facts.end().index(), Fact::NONE);
        let values = |column: usize| instance.values_at(relation, column);
        let id_count = (columns.len() == 1).then(|| values(columns[0]).constants().id_count());
        firsts.expect(new.len(), id_count);
        let (mut ids, mut key) = (vec![Vec::new(); columns.len()], Vec::new());
        for batch in new.chunks(BATCH) {
            for (&column, ids) in columns.iter().zip(&mut ids) {
                values(column).ids_of(batch.iter().map(|&fact| facts.cell(fact, column)), ids);
            }
            firsts.warm(&ids, batch.len());
            for (row, &fact) in batch.iter().enumerate() {
                key.clear();
                key.extend(ids.iter().map(|ids| ids[row]));
                next[fact.index()] = Fact(std::mem::replace(firsts.slot(&key), fact.0));
            }
        }
    }

    pub fn memory(&self) -> usize {
        let indexes = self.0.iter().flatten();
        (indexes.map(|index| index.firsts.memory() + index.next.capacity() * 4)).sum()
    }
}

impl JoinIndex {
    /// Replaces `out` with the first fact in the list of each of `count` keys, which are by column.
    pub fn look_up(&self, keys: &[&[ValueId]], count: usize, out: &mut Vec<Fact>) {
        self.firsts.warm(keys, count);
        let mut key = Vec::new();
        out.clear();
        out.extend((0..count).map(|row| {
            key.clear();
            key.extend(keys.iter().map(|ids| ids[row]));
            Fact(self.firsts.get(&key))
        }));
    }

    #[inline]
    pub fn next(&self, fact: Fact) -> Fact {
        self.next[fact.index()]
    }
}
