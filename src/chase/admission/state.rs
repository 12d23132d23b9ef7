//! Facts, equalities and indexes that can be taken back to where they were at the last commit.

use hashbrown::HashMap;
use xxhash_rust::xxh3::xxh3_128;

use crate::analysis::{ClassId, RelationId};
use crate::chase::ids::ValueId;
use crate::chase::instance::Instance;
use crate::index::{Idx, IndexVec, index_types};

index_types! {
    /// A fact, by its place among the cells.
    Row;
    /// An entry of a linked list.
    Link;
    /// One of the state's maps.
    MapId;
}

/// Set in the header of a row that was merged into another.
const DEAD: u32 = 1 << 31;

pub struct State {
    values: IndexVec<ClassId, Vec<Value>>,
    /// The ids below this are constants.
    constants: IndexVec<ClassId, u32>,
    /// For each row its relation, and then a value for each column.
    cells: Vec<u32>,
    links: Vec<Entry>,
    maps: IndexVec<MapId, Map>,
    log: Vec<Undo>,
    /// The lengths of `cells` and `links` at the last commit.
    committed: (usize, usize),
}

/// A node of a union-find. Ways are never shortened, since that could not be undone cheaply.
#[derive(Clone, Copy)]
struct Value {
    parent: ValueId,
    /// The work that it takes to put this root under another.
    weight: u32,
    /// The cells to look at again if it stops being a root.
    watchers: Link,
    is_plain: bool,
}

#[derive(Clone, Copy)]
pub struct Entry {
    pub row: Row,
    pub column: u32,
    pub next: Link,
}

/// From keys to numbers. A key is made of roots, so an entry that is out of date is never found.
enum Map {
    Dense(Vec<u32>),
    Hashed(HashMap<u128, u32>),
}

enum Undo {
    Value(ClassId, ValueId, Value),
    Invented(ClassId),
    Entry(MapId, u128, u32),
    Death(Row),
}

const ROOT: Value = Value {
    parent: ValueId::NONE,
    weight: 1,
    watchers: Link::NONE,
    is_plain: false,
};

/// Several ids as one key, which is a hash if they are more than four.
pub fn key(ids: &[ValueId]) -> u128 {
    match ids.len() {
        ..=4 => (ids.iter()).fold(0, |key, id| key << 32 | u128::from(id.0)),
        _ => xxh3_128(&Vec::from_iter(
            ids.iter().flat_map(|id| id.0.to_ne_bytes()),
        )),
    }
}

impl Map {
    /// Returns what was there. `u32::MAX` stands for nothing.
    fn replace(&mut self, key: u128, number: u32) -> u32 {
        match self {
            Self::Dense(numbers) => {
                numbers.resize(numbers.len().max(key as usize + 1), u32::MAX);
                std::mem::replace(&mut numbers[key as usize], number)
            }
            Self::Hashed(numbers) if number == u32::MAX => numbers.remove(&key).unwrap_or(u32::MAX),
            Self::Hashed(numbers) => numbers.insert(key, number).unwrap_or(u32::MAX),
        }
    }
}

impl State {
    /// No facts yet, and the values of `instance` as they were given.
    pub fn new(instance: &Instance) -> Self {
        let classes = || instance.classes.iter().map(|values| values.constants());
        Self {
            values: classes()
                .map(|it| vec![ROOT; it.id_count() as usize])
                .collect(),
            constants: classes().map(|it| it.constant_ids()).collect(),
            cells: Vec::new(),
            links: Vec::new(),
            maps: IndexVec::default(),
            log: Vec::new(),
            committed: (0, 0),
        }
    }

    pub fn commit(&mut self) {
        self.log.clear();
        self.committed = (self.cells.len(), self.links.len());
    }

    pub fn roll_back(&mut self) {
        while let Some(undo) = self.log.pop() {
            match undo {
                Undo::Value(class, id, value) => self.values[class][id.index()] = value,
                Undo::Invented(class) => _ = self.values[class].pop(),
                Undo::Entry(map, key, number) => _ = self.maps[map].replace(key, number),
                Undo::Death(row) => self.cells[row.index()] &= !DEAD,
            }
        }
        self.cells.truncate(self.committed.0);
        self.links.truncate(self.committed.1);
    }

    pub fn is_constant(&self, class: ClassId, id: ValueId) -> bool {
        id.0 < self.constants[class]
    }

    pub fn is_plain_null(&self, class: ClassId, root: ValueId) -> bool {
        self.values[class][root.index()].is_plain
    }

    /// For an unknown that no fact has yet.
    pub fn set_plain(&mut self, class: ClassId, id: ValueId, is_plain: bool) {
        self.values[class][id.index()].is_plain = is_plain;
    }

    pub fn invent(&mut self, class: ClassId, is_plain: bool) -> ValueId {
        self.log.push(Undo::Invented(class));
        self.values[class].push(Value { is_plain, ..ROOT });
        ValueId::new(self.values[class].len() - 1)
    }

    /// A cell without a value is its own root.
    #[inline]
    pub fn find(&self, class: ClassId, mut id: ValueId) -> ValueId {
        let values = &self.values[class];
        while let Some(value) = values
            .get(id.index())
            .filter(|it| it.parent != ValueId::NONE)
        {
            id = value.parent;
        }
        id
    }

    fn change(&mut self, class: ClassId, id: ValueId) -> &mut Value {
        let value = &mut self.values[class][id.index()];
        self.log.push(Undo::Value(class, id, *value));
        value
    }

    /// Joins two roots, which are not both constants. Returns the watchers of the one that gives way.
    pub fn unite(&mut self, class: ClassId, roots: [ValueId; 2]) -> Link {
        let rank = |id: ValueId| {
            let value = &self.values[class][id.index()];
            (self.is_constant(class, id), !value.is_plain, value.weight)
        };
        let [winner, loser] = match rank(roots[0]) >= rank(roots[1]) {
            true => roots,
            false => [roots[1], roots[0]],
        };
        let lost = self.change(class, loser);
        lost.parent = winner;
        let Value {
            weight, watchers, ..
        } = *lost;
        let won = self.change(class, winner);
        won.weight = won.weight.saturating_add(weight);
        watchers
    }

    /// Has a cell looked at again if its value, which is now `root`, changes.
    pub fn watch(&mut self, class: ClassId, root: ValueId, row: Row, column: usize) {
        if root == ValueId::NONE || self.is_constant(class, root) {
            return;
        }
        let link = Link::new(self.links.len());
        let value = self.change(class, root);
        value.weight = value.weight.saturating_add(1);
        let (next, column) = (std::mem::replace(&mut value.watchers, link), column as u32);
        self.links.push(Entry { row, column, next });
    }

    pub fn add_row(&mut self, relation: RelationId, values: &[ValueId]) -> Row {
        let row = Row::new(self.cells.len());
        self.cells.push(relation.0);
        self.cells.extend(values.iter().map(|id| id.0));
        row
    }

    pub fn relation(&self, row: Row) -> RelationId {
        RelationId(self.cells[row.index()] & !DEAD)
    }

    /// The value that a cell was given, which need not be a root.
    pub fn cell(&self, row: Row, column: usize) -> ValueId {
        ValueId(self.cells[row.index() + 1 + column])
    }

    pub fn is_alive(&self, row: Row) -> bool {
        self.cells[row.index()] & DEAD == 0
    }

    pub fn kill(&mut self, row: Row) {
        self.cells[row.index()] |= DEAD;
        self.log.push(Undo::Death(row));
    }

    /// A map whose keys are made of `width` ids.
    pub fn add_map(&mut self, width: usize) -> MapId {
        self.maps.push(match width {
            0 | 1 => Map::Dense(Vec::new()),
            _ => Map::Hashed(HashMap::new()),
        })
    }

    pub fn get(&self, map: MapId, key: u128) -> Option<u32> {
        let number = match &self.maps[map] {
            Map::Dense(numbers) => numbers.get(key as usize),
            Map::Hashed(numbers) => numbers.get(&key),
        };
        number.copied().filter(|&number| number != u32::MAX)
    }

    /// Returns whether the key is new.
    pub fn set(&mut self, map: MapId, key: u128, number: u32) -> bool {
        let before = self.maps[map].replace(key, number);
        self.log.push(Undo::Entry(map, key, before));
        before == u32::MAX
    }

    /// Adds a row to the list that `map` has for `key`.
    pub fn list(&mut self, map: MapId, key: u128, row: Row) {
        let next = self.get(map, key).map_or(Link::NONE, Link);
        self.set(map, key, self.links.len() as u32);
        self.links.push(Entry {
            row,
            column: 0,
            next,
        });
    }

    /// The live rows in the list that `map` has for `key`.
    pub fn listed(&self, map: MapId, key: u128) -> impl Iterator<Item = Row> {
        let first = self.get(map, key).and_then(|link| self.entry(Link(link)));
        let entries = std::iter::successors(first, |entry| self.entry(entry.next));
        entries.map(|it| it.row).filter(|&row| self.is_alive(row))
    }

    pub fn entry(&self, link: Link) -> Option<Entry> {
        self.links.get(link.index()).copied()
    }

    /// The largest number of a row or a link so far.
    pub fn count(&self) -> usize {
        self.cells.len().max(self.links.len())
    }

    pub fn memory(&self) -> usize {
        let maps = self.maps.iter().map(|map| match map {
            Map::Dense(numbers) => numbers.capacity() * 4,
            Map::Hashed(numbers) => numbers.capacity() * 37,
        });
        let values = (self.values.iter()).map(|it| it.capacity() * size_of::<Value>());
        maps.chain(values).sum::<usize>()
            + self.cells.capacity() * 4
            + self.links.capacity() * size_of::<Entry>()
    }
}
