//! The indexes that rules join through where no key serves.

use std::sync::Arc;

use super::condition::{self, Side};
use crate::analysis::{Calculation, RelationId, RuleAtom, Stage};
use crate::chase::ids::{Fact, ValueId};
use crate::chase::instance::Instance;
use crate::chase::tuple_map::TupleMap;
use crate::error::Result;
use crate::index::{Idx, IndexVec};

const BATCH: usize = 512;

pub struct Joins(IndexVec<RelationId, Vec<JoinIndex>>);

/// What an index is on. Its key is the `columns`, and then what is `computed`.
#[derive(PartialEq)]
pub struct IndexPlan {
    pub columns: Vec<usize>,
    pub computed: Vec<OnFact>,
    /// It lists only the facts for which all these hold.
    pub filters: Vec<OnFact>,
}

/// A calculation, and the column of a fact that has each of its inputs.
pub struct OnFact(Arc<Calculation>, Vec<usize>);

impl OnFact {
    pub fn new(calculation: &Arc<Calculation>, atom: &RuleAtom) -> Self {
        let column = |&variable: &_| atom.terms.iter().position(|&it| it == Some(variable));
        let columns = calculation.variables.iter().filter_map(column).collect();
        Self(Arc::clone(calculation), columns)
    }
}

impl PartialEq for OnFact {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) && self.1 == other.1
    }
}

/// Lists of the facts that agree on a key, newest first. They may hold facts that have died.
pub struct JoinIndex {
    plan: IndexPlan,
    firsts: TupleMap,
    next: Vec<Fact>,
}

impl Joins {
    pub fn new(stage: &Stage) -> Self {
        Self(stage.relations.map(|_| Vec::new()))
    }

    /// The number of such an index on a relation. It is empty until it is refreshed.
    pub fn index_on(&mut self, relation: RelationId, plan: IndexPlan) -> usize {
        let indexes = &mut self.0[relation];
        let found = indexes.iter().position(|index| index.plan == plan);
        found.unwrap_or_else(|| {
            indexes.push(JoinIndex {
                plan,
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
    pub fn refresh(
        &mut self,
        instance: &Instance,
        relation: RelationId,
        index: usize,
    ) -> Result<()> {
        let JoinIndex { plan, firsts, next } = &mut self.0[relation][index];
        let (facts, mut new) = (instance.facts(relation), Vec::new());
        facts.list_alive(Fact::new(next.len())..facts.end(), &mut new);
        next.resize(facts.end().index(), Fact::NONE);
        let values = |column: usize| instance.values_at(relation, column);
        let id_count = match (&plan.columns[..], &plan.computed[..]) {
            (&[only], []) => Some(values(only).constants().id_count()),
            _ => None,
        };
        firsts.expect(new.len(), id_count);
        let ids_in = |columns: &[usize], batch: &[Fact]| {
            Vec::from_iter(columns.iter().map(|&column| {
                let (nodes, mut ids) = (batch.iter().map(|&it| facts.cell(it, column)), Vec::new());
                values(column).ids_of(nodes, &mut ids);
                ids
            }))
        };
        let mut key = Vec::new();
        for batch in new.chunks(BATCH) {
            let mut batch = batch.to_vec();
            for OnFact(test, columns) in &plan.filters {
                let rows =
                    condition::passing(instance, test, &ids_in(columns, &batch), batch.len())?;
                batch = rows.into_iter().map(|row| batch[row as usize]).collect();
            }
            let mut ids = ids_in(&plan.columns, &batch);
            for OnFact(computed, columns) in &plan.computed {
                let (inputs, count) = (ids_in(columns, &batch), batch.len());
                ids.extend(condition::join_key(
                    instance,
                    computed,
                    &inputs,
                    count,
                    Side::Indexed,
                )?);
            }
            firsts.warm(&ids, batch.len());
            for (row, &fact) in batch.iter().enumerate() {
                key.clear();
                key.extend(ids.iter().map(|ids| ids[row]));
                next[fact.index()] = Fact(std::mem::replace(firsts.slot(&key), fact.0));
            }
        }
        Ok(())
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
