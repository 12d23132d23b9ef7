//! The kinds of id, the keys by which an id is recognised in another run, and the order in which
//! the kinds are settled.
//!
//! ```sql
//! CREATE TARGET TABLE identity (identifier VARCHAR PRIMARY KEY, customer_id SURROGATE);
//! CREATE TARGET TABLE customer (id SURROGATE PRIMARY KEY, household_id SURROGATE);
//! ```
//!
//! If mappings give `customer_id` and `id` the same values, those are one kind, with the anchor
//! `identity (identifier)`. Households have the anchor `customer (id)`, so they are a tier later.

use hashbrown::HashMap;
use petgraph::algo::kosaraju_scc;
use petgraph::graph::{DiGraph, NodeIndex};

use super::classes::Classes;
use super::positions::{self, PerPosition, Position};
use super::reach::Reach;
use super::{determinant, skolem};
use crate::error::Result;
use crate::model::{LABEL_TYPE, Scenario};

pub struct IdKinds {
    pub kinds: Vec<Kind>,
    /// The keys of each hold ids of earlier tiers only.
    pub tiers: Vec<Tier>,
    kind_at: PerPosition<Option<usize>>,
}

/// The ids of one class that has a `SURROGATE` column.
#[derive(Default)]
pub struct Kind {
    /// Its `SURROGATE` columns, as declared.
    pub columns: Vec<Position>,
    /// Whether a Skolem term gives some of its labels, which then last by themselves.
    pub skolem: bool,
    /// Whether it has a Skolem term, or an anchor whose key can last.
    pub lasts: bool,
}

/// A key, or the left side of an FD, that determines a `SURROGATE` column.
#[derive(Clone)]
pub struct Anchor {
    pub table: usize,
    pub column: usize,
    pub kind: usize,
    /// In the order of their names.
    pub key: Vec<usize>,
}

/// Kinds that are settled together.
#[derive(Default)]
pub struct Tier {
    pub kinds: Vec<usize>,
    pub anchors: Vec<Anchor>,
    /// Those whose key holds ids of their own kind. They count once those ids are settled.
    pub recursive: Vec<Anchor>,
}

impl IdKinds {
    pub fn new(declared: &Scenario) -> Result<Self> {
        let scenario = skolem::with_hidden_tables(declared)?;
        let tables = &scenario.tables;
        let classes = Classes::new(&scenario, &Reach::new(&scenario)?).of;
        let (mut kinds, mut numbers) = (Vec::<Kind>::new(), HashMap::new());
        for position in positions::all(&declared.tables) {
            if *positions::column(tables, position).ty.data_type() == LABEL_TYPE {
                let kind = *numbers.entry(classes[position]).or_insert(kinds.len());
                kinds.resize_with(numbers.len(), Kind::default);
                kinds[kind].columns.push(position);
            }
        }
        let kind_at = PerPosition::new(tables, |at, _| numbers.get(&classes[at]).copied());
        for (index, hidden) in tables.iter().enumerate().skip(declared.tables.len()) {
            if let Some(kind) = kind_at[(index, hidden.columns.len() - 1)] {
                kinds[kind].skolem = true;
            }
        }
        let mut this = Self {
            kinds,
            tiers: Vec::new(),
            kind_at,
        };
        this.order(this.anchors(declared));
        Ok(this)
    }

    /// The kind whose ids the column can hold. One that is not `SURROGATE` has them in its companion.
    pub fn at(&self, position: Position) -> Option<usize> {
        self.kind_at[position]
    }

    /// By kind.
    fn anchors(&self, declared: &Scenario) -> Vec<Vec<Anchor>> {
        let mut anchors = vec![Vec::new(); self.kinds.len()];
        for determinant in determinant::normalize(declared) {
            let (table, mut key) = (determinant.relation, determinant.lhs);
            key.sort_by_key(|&column| &declared.tables[table].columns[column].name);
            for (column, _) in determinant.rhs {
                let anchor = |kind| Anchor {
                    table,
                    column,
                    kind,
                    key: key.clone(),
                };
                if let Some(kind) = self.surrogate_at((table, column)) {
                    anchors[kind].push(anchor(kind));
                }
            }
        }
        anchors
    }

    fn surrogate_at(&self, position: Position) -> Option<usize> {
        let is_surrogate = |&kind: &usize| self.kinds[kind].columns.contains(&position);
        self.at(position).filter(is_surrogate)
    }

    /// The kinds whose ids the anchor's key can hold.
    fn needs(&self, anchor: &Anchor) -> Vec<usize> {
        let key = anchor.key.iter();
        key.filter_map(|&it| self.at((anchor.table, it))).collect()
    }

    /// Of kinds that need each other, one that can last without the others goes first, and does
    /// without the anchors that need them.
    fn order(&mut self, anchors: Vec<Vec<Anchor>>) {
        let mut graph = DiGraph::<(), ()>::new();
        anchors.iter().for_each(|_| _ = graph.add_node(()));
        for anchor in anchors.iter().flatten() {
            for needed in self.needs(anchor) {
                graph.add_edge(NodeIndex::new(anchor.kind), NodeIndex::new(needed), ());
            }
        }
        let mut tier_of = vec![None; anchors.len()];
        for cycle in kosaraju_scc(&graph) {
            let mut waiting = Vec::from_iter(cycle.iter().map(|node| node.index()));
            waiting.sort_unstable();
            while !waiting.is_empty() {
                let ready = |kind: usize| {
                    let is_ready = |&other: &usize| other == kind || tier_of[other].is_some();
                    let own = anchors[kind].iter();
                    Vec::from_iter(own.filter(|it| self.needs(it).iter().all(is_ready)))
                };
                let can_last = |&kind: &usize| {
                    self.kinds[kind].skolem || ready(kind).into_iter().any(|it| self.key_lasts(it))
                };
                let lasting = waiting.iter().position(can_last);
                let kind = waiting.remove(lasting.unwrap_or(0));
                let usable = ready(kind);
                let needed = usable.iter().flat_map(|anchor| self.needs(anchor));
                let below: Option<usize> = needed.filter_map(|other| tier_of[other]).max();
                let tier = below.map_or(0, |tier| tier + 1);
                (tier_of[kind], self.kinds[kind].lasts) = (Some(tier), lasting.is_some());
                self.place(kind, tier, &usable);
            }
        }
    }

    fn key_lasts(&self, anchor: &Anchor) -> bool {
        let key = anchor.key.iter();
        let mut ids = key.filter_map(|&column| self.surrogate_at((anchor.table, column)));
        ids.all(|kind| self.kinds[kind].lasts)
    }

    fn place(&mut self, kind: usize, tier: usize, anchors: &[&Anchor]) {
        let anchors = anchors.iter().map(|&anchor| anchor.clone());
        let (recursive, plain): (Vec<_>, Vec<_>) =
            anchors.partition(|anchor| self.needs(anchor).contains(&kind));
        (self.tiers).resize_with(self.tiers.len().max(tier + 1), Tier::default);
        let tier = &mut self.tiers[tier];
        tier.kinds.push(kind);
        tier.anchors.extend(plain);
        tier.recursive.extend(recursive);
    }
}
