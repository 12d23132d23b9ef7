//! Foreign keys that need no rule. A rule ties its tables into one unit in memory, so it pays to
//! get a parent row for each child in another way:
//!
//! - The mapping that writes the child writes the parent too, or is made to.
//! - Failing that, the child's finished rows are *fed* to the parent's stage, as if by a mapping.
//!
//! Either way, a parent that exists already absorbs the added row through its key. That leaves no
//! trace as long as none of the row's own cells has a label.

use petgraph::algo::kosaraju_scc;
use petgraph::graphmap::DiGraphMap;

use super::positions::{self, PerPosition, Position, positions_of};
use super::reach::Reach;
use crate::model::{
    Atom, ColumnType, Egd, Fd, HeadTerm, Mapping, Policy, Scenario, Term, Tgd, Value,
};

/// What became of the foreign keys that are not chased as rules.
#[derive(Debug, Default)]
pub struct ForeignKeys {
    /// The tgds that the mappings always satisfy.
    pub implied: Vec<String>,
    /// The atoms that were added to heads: the mapping, the atom and the foreign key.
    pub parents: Vec<(usize, usize, String)>,
    pub feeds: Vec<Feed>,
}

/// The finished rows of `table` are the body of `mapping`, which is named after a foreign key and
/// comes after the declared ones.
#[derive(Debug)]
pub struct Feed {
    pub table: usize,
    /// The column that each of the mapping's values is.
    pub columns: Vec<usize>,
    pub mapping: usize,
}

impl ForeignKeys {
    /// The foreign key for which an atom was added. Such an atom makes a fact only where none of its
    /// values is NULL.
    pub fn added_for(&self, mapping: usize, atom: usize) -> Option<&str> {
        let mut parents = self.parents.iter();
        let parent = parents.find(|parent| (parent.0, parent.1) == (mapping, atom))?;
        Some(&parent.2)
    }
}

/// A tgd that only says that the values of some child columns occur in some parent columns.
struct Inclusion<'a> {
    tgd: &'a Tgd,
    child: usize,
    parent: usize,
    /// A child column and its parent column.
    pairs: Vec<(usize, usize)>,
}

impl<'a> Inclusion<'a> {
    fn new(tgd: &'a Tgd) -> Option<Self> {
        let ([child], [parent]) = (&tgd.body[..], &tgd.head[..]) else {
            return None;
        };
        let free = |atoms, term: &Term| match term {
            Term::Constant(_) => false,
            Term::Omitted => true,
            _ => positions_of(atoms, term).len() == 1,
        };
        let unconstrained = tgd.condition.is_empty()
            && child.terms.iter().all(|term| free(&tgd.body, term))
            && parent.terms.iter().all(|term| free(&tgd.head, term));
        let pairs = positions::copies(tgd).map(|(body, head)| (body[0].1, head[0].1));
        unconstrained.then(|| Self {
            tgd,
            child: child.table,
            parent: parent.table,
            pairs: pairs.collect(),
        })
    }

    fn children(&self) -> impl Iterator<Item = Position> {
        self.pairs.iter().map(|&(from, _)| (self.child, from))
    }

    fn parents(&self) -> impl Iterator<Item = Position> {
        self.pairs.iter().map(|&(_, to)| (self.parent, to))
    }

    fn is_referenced(&self, column: usize) -> bool {
        self.pairs.iter().any(|&(_, to)| to == column)
    }

    /// The parent row with these terms in the referenced columns.
    fn parent_row(&self, terms: impl Iterator<Item = HeadTerm>) -> Atom<HeadTerm> {
        let mut row = Atom {
            table: self.parent,
            terms: vec![HeadTerm::Omitted; self.tgd.head[0].terms.len()],
        };
        (self.pairs.iter().zip(terms)).for_each(|(&(_, to), term)| row.terms[to] = term);
        row
    }

    fn key_of(&self, row: &Atom<HeadTerm>) -> impl Iterator<Item = HeadTerm> {
        self.pairs.iter().map(|&(from, _)| row.terms[from])
    }

    fn is_invented(&self, row: &Atom<HeadTerm>) -> bool {
        (self.key_of(row)).all(|term| matches!(term, HeadTerm::Existential(_)))
    }

    /// Whether `mapping` writes the parent of `row`. Its atoms from `own` on were added.
    fn has_parent(&self, mapping: &Mapping, own: usize, row: &Atom<HeadTerm>) -> bool {
        let same = |other: &Atom<HeadTerm>| {
            (self.pairs.iter()).all(|&(from, to)| {
                row.terms[from] != HeadTerm::Omitted && row.terms[from] == other.terms[to]
            })
        };
        // An added atom with more values than these could be dropped for a NULL in one of those.
        let is_exact = |other: &Atom<HeadTerm>| *other == self.parent_row(self.key_of(row));
        (mapping.head.iter().enumerate()).any(|(index, other)| {
            other.table == self.parent && same(other) && (index < own || is_exact(other))
        })
    }
}

/// What is known about the scenario as it was declared.
pub struct Rewriter<'a> {
    pub declared: &'a Scenario,
    pub reach: &'a Reach,
    pub companions: &'a PerPosition<bool>,
    pub policies: &'a PerPosition<Policy>,
    /// How many tables are not hidden.
    pub tables: usize,
    /// Whether one stage can pass rows to another.
    pub may_feed: bool,
}

impl Rewriter<'_> {
    /// The scenario without the tgds that can never fire, and with what takes their place.
    pub fn rewrite(&self) -> (Scenario, ForeignKeys) {
        let (mut scenario, mut keys) = (self.declared.clone(), ForeignKeys::default());
        let inclusions: Vec<_> = self.declared.tgds.iter().map(Inclusion::new).collect();
        for inclusion in inclusions.iter().flatten() {
            self.add_parents(inclusion, &mut scenario.mappings, &mut keys);
        }
        let implied = self.implied(&inclusions, &scenario.mappings);
        let fed = self.fed(&inclusions, &implied);
        scenario.tgds.clear();
        for (index, tgd) in self.declared.tgds.iter().enumerate() {
            match &inclusions[index] {
                _ if implied[index] => keys.implied.push(tgd.name.clone()),
                Some(inclusion) if fed[index] => self.add_feed(inclusion, &mut scenario, &mut keys),
                _ => scenario.tgds.push(tgd.clone()),
            }
        }
        (scenario, keys)
    }

    fn type_of(&self, position: Position) -> &ColumnType {
        &positions::column(&self.declared.tables, position).ty
    }

    fn has_same_types(&self, inclusion: &Inclusion) -> bool {
        let mut pairs = inclusion.children().zip(inclusion.parents());
        pairs.all(|(child, parent)| self.type_of(child) == self.type_of(parent))
    }

    fn is_changed(&self, position: Position) -> bool {
        self.reach[position].equated || self.reach[position].filled_elsewhere
    }

    fn can_lose(&self, position: Position) -> bool {
        self.policies[position].keeps() && *self.type_of(position) != ColumnType::Surrogate
    }

    /// Whether the key of a child `row` is invented, and never a plain NULL.
    fn has_ids(&self, inclusion: &Inclusion, mapping: &Mapping, row: &Atom<HeadTerm>) -> bool {
        let tables = &self.declared.tables[..self.tables];
        (inclusion.key_of(row)).all(
            |term| matches!(term, HeadTerm::Existential(it) if !mapping.is_optional(it, tables)),
        )
    }

    /// A mapping's values are separate cells in child and parent. They stay equal unless a conflict
    /// changes one, and a NULL asks for nothing unless it gets a value that never had a parent.
    fn values_stay(&self, inclusion: &Inclusion) -> bool {
        let mut cells = inclusion.children().chain(inclusion.parents());
        let settled = !cells.any(|cell| self.is_changed(cell));
        // A NULL is then filled from another row of its column, which has brought its parent.
        let filled_in_place = inclusion.pairs.len() == 1
            && !inclusion.children().any(|cell| self.can_lose(cell))
            && !inclusion.parents().any(|cell| self.can_lose(cell))
            && !(inclusion.children()).any(|cell| self.reach[cell].filled_elsewhere);
        inclusion.tgd.foreign_key && self.has_same_types(inclusion) && (settled || filled_in_place)
    }

    /// Whether a parent row may come earlier than the rule would add it, or for no need, unnoticed.
    fn absorbs(&self, inclusion: &Inclusion) -> bool {
        let (scenario, parent) = (self.declared, inclusion.parent);
        let others = || {
            positions::of_table(&scenario.tables, parent)
                .filter(|&(_, column)| !inclusion.is_referenced(column))
        };
        let is_key = |fd: &Fd| {
            fd.table == parent
                && fd.lhs.iter().all(|&column| inclusion.is_referenced(column))
                && others().all(|(_, column)| fd.rhs.contains(&column))
        };
        // A denial sees only the end of the chase, but a fed row would lack its computed link keys.
        let computes = |egd: &Egd| egd.condition.conjuncts.iter().any(|it| it.sides.is_some());
        let egds = || {
            scenario
                .egds
                .iter()
                .filter(|egd| !egd.is_denial() || computes(egd))
        };
        let only_foreign_keys =
            egds().next().is_none() && scenario.tgds.iter().all(|tgd| tgd.foreign_key);
        // An early row could change which other tgds fire.
        let has_parent = |atoms: &[Atom<Term>]| atoms.iter().any(|atom| atom.table == parent);
        let is_seen = || {
            egds().any(|egd| has_parent(&egd.body))
                || (scenario.tgds.iter())
                    .any(|tgd| has_parent(&tgd.body) || (!tgd.foreign_key && has_parent(&tgd.head)))
        };
        inclusion.tgd.foreign_key
            && others().all(|cell| !self.is_labelled(cell))
            && scenario.fds.iter().any(is_key)
            && (only_foreign_keys || !is_seen())
    }

    fn is_labelled(&self, position: Position) -> bool {
        self.companions[position] || self.reach[position].invented
    }

    fn has_plain_key(&self, inclusion: &Inclusion) -> bool {
        !inclusion.parents().any(|cell| self.is_labelled(cell))
    }

    /// Lets the mappings write the parent of each child row themselves.
    fn add_parents(&self, inclusion: &Inclusion, mappings: &mut [Mapping], keys: &mut ForeignKeys) {
        if !self.absorbs(inclusion) {
            return;
        }
        let of_values = self.has_plain_key(inclusion) && self.values_stay(inclusion);
        // Child and parent share an invented value, so they cannot come to differ.
        let of_invented = !inclusion.parents().any(|cell| self.reach[cell].constant);
        for (index, declared) in self.declared.mappings.iter().enumerate() {
            let mapping = &mut mappings[index];
            for row in declared
                .head
                .iter()
                .filter(|row| row.table == inclusion.child)
            {
                let is_given = !inclusion.key_of(row).any(|term| term == HeadTerm::Omitted);
                if ((of_values && is_given)
                    || (of_invented && self.has_ids(inclusion, declared, row)))
                    && !inclusion.has_parent(mapping, declared.head.len(), row)
                {
                    let name = inclusion.tgd.name.clone();
                    keys.parents.push((index, mapping.head.len(), name));
                    let parent = inclusion.parent_row(inclusion.key_of(row));
                    mapping.head.push(parent);
                }
            }
        }
    }

    fn holds_for(&self, inclusion: &Inclusion, mappings: &[Mapping]) -> bool {
        let values_stay = self.values_stay(inclusion);
        (mappings.iter().zip(&self.declared.mappings)).all(|(mapping, declared)| {
            let mut rows = (mapping.head.iter()).filter(|row| row.table == inclusion.child);
            rows.all(|row| {
                let left_out =
                    (inclusion.key_of(row).zip(inclusion.children())).any(|(term, cell)| {
                        term == HeadTerm::Omitted
                            && !positions::column(&self.declared.tables, cell).invents()
                    });
                (values_stay && left_out)
                    || ((values_stay || inclusion.is_invented(row))
                        && inclusion.has_parent(mapping, declared.head.len(), row))
            })
        })
    }

    /// For each tgd, whether it can never fire.
    fn implied(&self, inclusions: &[Option<Inclusion>], mappings: &[Mapping]) -> Vec<bool> {
        let holds = |inclusion: &Option<Inclusion>| {
            (inclusion.as_ref()).is_some_and(|inclusion| self.holds_for(inclusion, mappings))
        };
        let mut implied: Vec<bool> = inclusions.iter().map(holds).collect();
        let tgds = &self.declared.tgds;
        // Rows that another tgd adds come without their parents.
        let mut changed = true;
        while std::mem::take(&mut changed) {
            let mut written = vec![false; self.declared.tables.len()];
            for (tgd, _) in tgds.iter().zip(&implied).filter(|(_, implied)| !**implied) {
                tgd.head.iter().for_each(|atom| written[atom.table] = true);
            }
            for (tgd, implied) in tgds.iter().zip(&mut implied) {
                changed |= *implied && written[tgd.body[0].table] && std::mem::take(implied);
            }
        }
        implied
    }

    /// For each tgd, whether a feed can take its place. The child must be finished first, so nothing
    /// may lead from the parent back to it.
    fn fed(&self, inclusions: &[Option<Inclusion>], implied: &[bool]) -> Vec<bool> {
        let can_feed = |inclusion: &Inclusion| {
            self.may_feed
                && self.absorbs(inclusion)
                && self.has_plain_key(inclusion)
                && self.has_same_types(inclusion)
                && !(inclusion.parents())
                    .any(|cell| self.policies[cell].keeps() && self.is_changed(cell))
        };
        let mut fed: Vec<bool> = (inclusions.iter().zip(implied))
            .map(|(inclusion, &implied)| !implied && inclusion.as_ref().is_some_and(can_feed))
            .collect();
        let scenario = self.declared;
        let mut changed = fed.contains(&true);
        while std::mem::take(&mut changed) {
            let mut graph = DiGraphMap::<usize, ()>::new();
            let mut tie = |tables: Vec<usize>, both_ways: bool| {
                for pair in tables.windows(2) {
                    graph.add_edge(pair[0], pair[1], ());
                    if both_ways {
                        graph.add_edge(pair[1], pair[0], ());
                    }
                }
            };
            for (_, cells) in positions::existentials(scenario) {
                tie(cells.iter().map(|cell| cell.0).collect(), true);
            }
            for egd in &scenario.egds {
                tie(egd.body.iter().map(|atom| atom.table).collect(), true);
            }
            for (tgd, &fed) in scenario.tgds.iter().zip(&fed) {
                let atoms = tgd.body.iter().chain(&tgd.head);
                tie(atoms.map(|atom| atom.table).collect(), !fed);
            }
            let mut cycle_of = vec![0; scenario.tables.len()];
            for (cycle, tables) in kosaraju_scc(&graph).into_iter().enumerate() {
                tables.into_iter().for_each(|table| cycle_of[table] = cycle);
            }
            for (tgd, fed) in scenario.tgds.iter().zip(&mut fed).filter(|(_, fed)| **fed) {
                *fed = cycle_of[tgd.body[0].table] != cycle_of[tgd.head[0].table];
                changed |= !*fed;
            }
        }
        fed
    }

    fn add_feed(&self, inclusion: &Inclusion, scenario: &mut Scenario, keys: &mut ForeignKeys) {
        let (tables, mapping) = (&self.declared.tables, scenario.mappings.len());
        let value = |cell| Value {
            sql: positions::name(tables, cell),
            data_type: self.type_of(cell).data_type().clone(),
        };
        scenario.mappings.push(Mapping {
            name: inclusion.tgd.name.clone(),
            body_sql: tables[inclusion.child].name.clone(),
            values: inclusion.children().map(value).collect(),
            existentials: Vec::new(),
            head: vec![inclusion.parent_row((0..).map(HeadTerm::Value))],
        });
        keys.parents.push((mapping, 0, inclusion.tgd.name.clone()));
        keys.feeds.push(Feed {
            table: inclusion.child,
            columns: inclusion.children().map(|(_, column)| column).collect(),
            mapping,
        });
    }
}
