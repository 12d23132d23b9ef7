//! Chases one firing with those admitted before it: the FDs and the limits.

use super::Violation;
use super::rules::Rules;
use super::state::{Link, MapId, Row, State, key};
use crate::analysis::{BlockId, ClassId, DeterminantId, RelationId, Stage};
use crate::chase::ids::ValueId;
use crate::chase::instance::Instance;
use crate::chase::journal::Dependency;
use crate::error::{Error, Result};
use crate::index::{Idx, IndexVec};
use crate::label;
use crate::model::Policy;

/// One firing that leads to more rounds of rules than this is taken not to end.
const MOST_ROUNDS: usize = 1 << 20;

pub struct Trial<'a> {
    instance: &'a Instance<'a>,
    stage: &'a Stage,
    pub state: State,
    rules: Rules<'a>,
    /// The first row of each key.
    leaders: IndexVec<DeterminantId, MapId>,
    /// For each of the stage's limits, the pairs of both its sides, and their number by left side.
    limits: Vec<[MapId; 2]>,
    /// For each relation, the columns that some dependency reads.
    watched: IndexVec<RelationId, Vec<usize>>,
    /// Whether a class has values at all. The cells of any other never meet.
    is_used: IndexVec<ClassId, bool>,
    work: Work,
    ids: Vec<ValueId>,
}

/// What is left to do for this firing.
#[derive(Default)]
pub struct Work {
    pub equalities: Vec<Equality>,
    pub new: Vec<Row>,
    /// Lists of cells whose values have changed.
    woken: Vec<Link>,
    /// Rows that the rules have yet to see, each with the column that changed unless it is new.
    pub unmatched: Vec<(Row, Option<usize>)>,
}

pub struct Equality {
    pub dependency: Dependency,
    pub place: (RelationId, usize),
    pub values: [ValueId; 2],
}

impl<'a> Trial<'a> {
    pub fn new(instance: &'a Instance<'a>) -> Self {
        let (stage, mut state) = (instance.stage, State::new(instance));
        let rules = Rules::new(instance, &mut state);
        let mut watched = stage.relations.map(|_| Vec::<usize>::new());
        for determinant in &stage.determinants {
            watched[determinant.relation].extend(&determinant.lhs);
        }
        let mut limits = Vec::new();
        for &(limit, relation) in &stage.limits {
            let limit = &instance.analysis.scenario.limits[limit];
            watched[relation].extend(limit.lhs.iter().chain(&limit.rhs));
            limits.push(
                [limit.lhs.len() + limit.rhs.len(), limit.lhs.len()].map(|it| state.add_map(it)),
            );
        }
        for (relation, columns) in watched.indexed_mut() {
            columns.extend(rules.columns_read(relation));
            columns.sort_unstable();
            columns.dedup();
        }
        let mut is_used = stage.classes.map(|class| class.in_rules);
        (stage.blocks.iter().flat_map(|it| &it.slots)).for_each(|it| is_used[it.class] = true);
        Self {
            instance,
            stage,
            leaders: stage.determinants.map(|it| state.add_map(it.lhs.len())),
            state,
            rules,
            limits,
            watched,
            is_used,
            work: Work::default(),
            ids: Vec::new(),
        }
    }

    /// Keeps the firing, unless it breaks a guard.
    pub fn admit(&mut self, block: BlockId, row: u32) -> Result<Option<Violation>> {
        self.add_head(block, row);
        let violation = self.saturate()?;
        if violation.is_none() {
            self.state.commit();
        } else {
            self.state.roll_back();
            let work = &mut self.work;
            work.equalities.clear();
            work.new.clear();
            work.woken.clear();
            work.unmatched.clear();
        }
        Ok(violation)
    }

    fn add_head(&mut self, block: BlockId, row: u32) {
        let (instance, stage) = (self.instance, self.stage);
        let (plan, assignments) = (&stage.blocks[block], instance.assignments(block));
        let foreign_keys = &instance.analysis.foreign_keys;
        for atom in plan.atoms.iter().rev() {
            let mut has_null = false;
            self.ids.clear();
            for (cell, column) in atom
                .cells
                .iter()
                .zip(&stage.relations[atom.relation].columns)
            {
                let class = column.class;
                let Some(slot) = *cell else {
                    let id = self.is_used[class].then(|| self.state.invent(class, true));
                    self.ids.push(id.unwrap_or(ValueId::NONE));
                    continue;
                };
                let id = (instance.values(class).constants()).given_id(assignments.node(slot, row));
                self.ids.push(id);
                if self.state.is_constant(class, id) {
                    continue;
                }
                has_null |= plan.slots[slot].source.value_column().is_some();
                if stage.classes[class].in_rules && stage.classes[class].beside_tgds {
                    let labels = assignments.labels(&plan.slots[slot]);
                    let is_plain = labels.is_some_and(|of| label::is_plain(of(row as usize)));
                    self.state.set_plain(class, id, is_plain);
                }
            }
            if !(has_null && foreign_keys.added_for(plan.mapping, atom.place).is_some()) {
                self.work
                    .new
                    .push(self.state.add_row(atom.relation, &self.ids));
            }
        }
    }

    fn saturate(&mut self) -> Result<Option<Violation>> {
        for _ in 0..MOST_ROUNDS {
            let violation = self.apply_fds();
            if violation.is_some() || self.work.unmatched.is_empty() {
                return Ok(violation);
            }
            let violation = (self.rules).apply(&mut self.state, &mut self.work, &self.is_used)?;
            if violation.is_some() {
                return Ok(violation);
            }
        }
        Err(
            Error::new("the foreign keys add rows without end, so REJECT cannot be decided")
                .hint("break the cycle among them, for instance with SURROGATE OPTIONAL"),
        )
    }

    /// Equalities come first, so that rows are indexed under values that last.
    fn apply_fds(&mut self) -> Option<Violation> {
        loop {
            let violation = if let Some(equality) = self.work.equalities.pop() {
                self.equate(equality)
            } else if let Some(link) = self.work.woken.pop() {
                self.state.entry(link).and_then(|entry| {
                    self.work.woken.push(entry.next);
                    self.visit(entry.row, Some(entry.column as usize))
                })
            } else {
                let row = self.work.new.pop()?;
                self.visit(row, None)
            };
            if violation.is_some() {
                return violation;
            }
        }
    }

    fn equate(&mut self, equality: Equality) -> Option<Violation> {
        let Equality {
            dependency,
            place,
            values,
        } = equality;
        let class = self.stage.class_at(place.0, place.1);
        let values = values.map(|id| self.state.find(class, id));
        if values[0] == values[1] {
            return None;
        }
        if !values.iter().all(|&id| self.state.is_constant(class, id)) {
            self.work.woken.push(self.state.unite(class, values));
            return None;
        }
        // Any other conflict is for the chase of the admitted firings to report.
        (self.stage.classes[class].policy == Policy::Reject).then_some(Violation::Clash {
            dependency,
            place,
            values,
        })
    }

    fn root(&self, row: Row, column: usize) -> (ClassId, ValueId) {
        let class = self.stage.class_at(self.state.relation(row), column);
        (class, self.state.find(class, self.state.cell(row, column)))
    }

    /// The key that these columns make, unless one has no value.
    fn key<'c>(&mut self, row: Row, columns: impl Iterator<Item = &'c usize>) -> Option<u128> {
        self.ids.clear();
        for &column in columns {
            let (_, root) = self.root(row, column);
            self.ids.push(root);
        }
        (!self.ids.contains(&ValueId::NONE)).then(|| key(&self.ids))
    }

    /// Shows a row to the dependencies that read the column that has `changed`, or else to all.
    fn visit(&mut self, row: Row, changed: Option<usize>) -> Option<Violation> {
        let (stage, relation) = (self.stage, self.state.relation(row));
        let is_in = |columns: &[usize]| changed.is_none_or(|column| columns.contains(&column));
        for &id in &stage.relations[relation].determinants {
            if self.state.is_alive(row) && is_in(&stage.determinants[id].lhs) {
                self.apply_fd(id, row);
            }
        }
        if !self.state.is_alive(row) {
            return None;
        }
        for (number, &(declared, own)) in stage.limits.iter().enumerate() {
            let limit = &self.instance.analysis.scenario.limits[declared];
            if own == relation
                && (is_in(&limit.lhs) || is_in(&limit.rhs))
                && self
                    .count(number, row)
                    .is_some_and(|count| count > limit.most)
            {
                let columns = 0..stage.relations[relation].columns.len();
                let values = columns.map(|column| self.root(row, column).1);
                return Some(Violation::Limit(declared, relation, values.collect()));
            }
        }
        for &column in (self.watched[relation].iter()).filter(|&&column| is_in(&[column])) {
            let (class, root) = self.root(row, column);
            self.state.watch(class, root, row, column);
        }
        if self.rules.has(relation) {
            self.work.unmatched.push((row, changed));
        }
        None
    }

    fn apply_fd(&mut self, id: DeterminantId, row: Row) {
        let (determinant, map) = (&self.stage.determinants[id], self.leaders[id]);
        let Some(key) = self.key(row, determinant.lhs.iter()) else {
            return;
        };
        let leader = self.state.get(map, key).map(Row);
        if let Some(leader) = leader.filter(|&leader| leader != row) {
            let equalities = determinant.rhs.iter().map(|&(column, fd)| Equality {
                dependency: Dependency::Fd(fd),
                place: (determinant.relation, column),
                values: [leader, row].map(|row| self.state.cell(row, column)),
            });
            (self.work.equalities).extend(equalities.filter(|it| it.values[0] != it.values[1]));
        }
        match leader.filter(|&leader| self.state.is_alive(leader)) {
            // A leader that another key has merged away may have been merged into this very row.
            None => _ = self.state.set(map, key, row.0),
            Some(leader) if leader != row && determinant.is_key => self.state.kill(row),
            Some(_) => {}
        }
    }

    /// How many values the row's left side has under a limit, if the row adds one.
    fn count(&mut self, number: usize, row: Row) -> Option<u32> {
        let instance = self.instance;
        let limit = &instance.analysis.scenario.limits[self.stage.limits[number].0];
        let [pairs, counts] = self.limits[number];
        let mut values = limit.rhs.iter().map(|&column| self.root(row, column));
        if !values.all(|(class, root)| self.state.is_constant(class, root)) {
            return None;
        }
        let pair = self.key(row, limit.lhs.iter().chain(&limit.rhs))?;
        let left = key(&self.ids[..limit.lhs.len()]);
        self.state.set(pairs, pair, 0).then(|| {
            let count = self.state.get(counts, left).unwrap_or(0) + 1;
            self.state.set(counts, left, count);
            count
        })
    }
}
