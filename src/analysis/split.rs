//! Splits the target into stages.
//!
//! Tables that one invented value connects could be chased together. But orders connect all
//! customers with all products, and the Saturation Set would be the whole input. So a class that
//! only ever holds invented values is *cut*: its tables are chased apart, and only the equalities
//! between its unknowns are passed on. A table that equates such a class comes before one whose key
//! reads it, and tables that wait for each other are one stage.
//!
//! ```text
//! identity(identifier PRIMARY KEY, customer_id)  ──equates──►  class  ──is read by──►  customer(id PRIMARY KEY, ...)
//! ```

use petgraph::Direction::Incoming;
use petgraph::algo::kosaraju_scc;
use petgraph::graph::{DiGraph, NodeIndex};

use super::conflict_graph::connected;
use super::ids::{SharedId, StageId};
use super::layout::Layout;
use super::links;
use super::positions::{self, positions_of};
use super::stage::{Head, Part, Routing, Stage};
use super::target::Target;
use crate::index::{Idx, IndexVec};
use crate::model::{HeadTerm, Strategy, Term};

/// The stages, each after those it waits for, and the number of shared classes.
pub fn stages(target: &Target, layouts: &mut [Layout]) -> (IndexVec<StageId, Stage>, usize) {
    let parts = parts(target, &classes_to_cut(target));
    let mut shared = vec![None; target.classes.all.len()];
    let mut count = 0;
    for head in parts.iter().flat_map(|part| &part.heads) {
        let atoms = &target.scenario.mappings[head.mapping].head;
        for &existential in &head.shared {
            let cell = positions_of(atoms, &HeadTerm::Existential(existential))[0];
            shared[target.classes.of[cell]].get_or_insert_with(|| {
                count += 1;
                SharedId::new(count - 1)
            });
        }
    }
    let stage = |(id, part)| Stage::new(target, StageId::new(id), part, &shared, layouts);
    (parts.iter().enumerate().map(stage).collect(), count)
}

fn classes_to_cut(target: &Target) -> Vec<bool> {
    let (scenario, classes) = (target.scenario, &target.classes);
    let uncut = vec![false; classes.all.len()];
    if !target.description.is_staged() {
        return uncut;
    }
    let mut cut = uncut.clone();
    for (_, cells) in positions::existentials(scenario).filter(|(_, cells)| cells.len() > 1) {
        let class = classes.at(cells[0]);
        cut[classes.of[cells[0]]] = class.labelled && !class.has_constants && !class.beside_tgds;
    }
    // The constant that a rule tests for is a node of its class, too.
    for (cell, term) in scenario
        .egds
        .iter()
        .flat_map(|egd| positions::occurrences(&egd.body))
    {
        cut[classes.of[cell]] &= !matches!(term, Term::Constant(_));
    }
    let positions = |part: &Part| {
        let tables = part.tables.clone().into_iter();
        tables.flat_map(|table| positions::of_table(&scenario.tables, table))
    };
    let mut layouts = vec![Layout::default(); scenario.mappings.len()];
    for part in parts(target, &uncut) {
        if positions(&part).any(|position| cut[classes.of[position]])
            && is_best_whole(&Stage::new(target, StageId(0), &part, &[], &mut layouts))
        {
            positions(&part).for_each(|position| cut[classes.of[position]] = false);
        }
    }
    // A class that stays within one stage, which reads it, links that stage's rows anyway.
    let mut widths = vec![0; classes.all.len()];
    (classes.of.values.iter()).for_each(|&class| widths[class] += 1);
    for part in parts(target, &cut) {
        for position in positions(&part).filter(|&position| target.read[position]) {
            let class = classes.of[position];
            let own = || positions(&part).filter(|&other| classes.of[other] == class);
            cut[class] = cut[class] && own().count() < widths[class];
        }
    }
    cut
}

fn is_best_whole(stage: &Stage) -> bool {
    // Rules and FDs take turns, and a key that can be overruled would notice a change in the turns.
    let depends_on_turns =
        stage.has_rules() && (stage.classes.iter()).any(|it| it.keyed && it.is_overruled());
    stage.routing == Routing::ByKey || depends_on_turns
}

/// The tables of each stage with their rules and blocks, if the classes in `cut` are cut.
fn parts(target: &Target, cut: &[bool]) -> Vec<Part> {
    let scenario = target.scenario;
    let mut parts = groups(target, cut);
    let mut part_of = vec![0; scenario.tables.len()];
    for (index, part) in parts.iter().enumerate() {
        part.tables.iter().for_each(|&table| part_of[table] = index);
    }
    for (index, determinant) in target.determinants.iter().enumerate() {
        let part = &mut parts[part_of[determinant.relation]];
        part.determinants.push(index);
    }
    for (index, tgd) in scenario.tgds.iter().enumerate() {
        let part = &mut parts[part_of[tgd.head[0].table]];
        part.tgds.push(index);
        part.is_one_unit = true;
    }
    for (index, egd) in scenario.egds.iter().enumerate() {
        let part = &mut parts[part_of[egd.body[0].table]];
        part.egds.push(index);
        // A rule's constant ties together all the cells that are equated with it.
        part.is_one_unit |= positions::equalities(egd).any(|(_, constant)| constant)
            || links::joins(egd, target).is_none();
    }
    let may_join = target.description.options.strategy == Strategy::Batched;
    for (index, mapping) in scenario.mappings.iter().enumerate() {
        let atoms = &mapping.head;
        let holders = |existential| {
            let term = HeadTerm::Existential(existential);
            Vec::from_iter((0..atoms.len()).filter(|&atom| atoms[atom].terms.contains(&term)))
        };
        let holders: Vec<Vec<usize>> = (0..mapping.existentials.len()).map(holders).collect();
        let is_cut = |existential| {
            let cells = positions_of(atoms, &HeadTerm::Existential(existential));
            cells.iter().any(|&cell| cut[target.classes.of[cell]])
        };
        let mut ties: Vec<Vec<usize>> = (0..holders.len())
            .filter(|&existential| !is_cut(existential))
            .map(|existential| holders[existential].clone())
            .collect();
        // Atoms that are sure to end up in one unit may as well share their columns.
        let mut together: Vec<usize> = (0..atoms.len())
            .filter(|&atom| may_join && parts[part_of[atoms[atom].table]].is_one_unit)
            .filter(|&atom| target.foreign_keys.added_for(index, atom).is_none())
            .collect();
        together.sort_by_key(|&atom| part_of[atoms[atom].table]);
        let same_part = |&a: &usize, &b: &usize| part_of[atoms[a].table] == part_of[atoms[b].table];
        ties.extend(together.chunk_by(same_part).map(<[usize]>::to_vec));
        // A firing is admitted or rejected as a whole.
        ties.extend((target.description.screens()).then(|| Vec::from_iter(0..atoms.len())));
        for own in connected(atoms.len(), ties.into_iter().map(Vec::into_iter)) {
            let is_shared = |&existential: &usize| {
                let inside = holders[existential]
                    .iter()
                    .filter(|atom| own.contains(atom));
                (1..holders[existential].len()).contains(&inside.count())
            };
            parts[part_of[atoms[own[0]].table]].heads.push(Head {
                mapping: index,
                shared: (0..holders.len()).filter(is_shared).collect(),
                atoms: own,
            });
        }
    }
    parts.retain(|part| !part.heads.is_empty());
    parts
}

/// The strongly connected tables of the graph in the module's description, by wave.
fn groups(target: &Target, cut: &[bool]) -> Vec<Part> {
    let (scenario, count) = (target.scenario, target.scenario.tables.len());
    let mut graph = DiGraph::<(), ()>::new();
    (0..count + cut.len()).for_each(|_| _ = graph.add_node(()));
    let mut before = |from, to| _ = graph.add_edge(NodeIndex::new(from), NodeIndex::new(to), ());
    for position @ (table, _) in positions::all(&scenario.tables) {
        let class = target.classes.of[position];
        if !cut[class] || target.reach[position].equated {
            before(table, count + class);
        }
        if !cut[class] || target.read[position] {
            before(count + class, table);
        }
    }
    let tgds = (scenario.tgds.iter()).map(|tgd| [&tgd.body[..], &tgd.head].concat());
    for atoms in tgds.chain(scenario.egds.iter().map(|egd| egd.body.clone())) {
        for pair in atoms.windows(2) {
            before(pair[0].table, pair[1].table);
            before(pair[1].table, pair[0].table);
        }
    }
    for mapping in (scenario.mappings.iter()).filter(|_| target.description.screens()) {
        for pair in mapping.head.windows(2) {
            before(pair[0].table, pair[1].table);
            before(pair[1].table, pair[0].table);
        }
    }
    for feed in &target.foreign_keys.feeds {
        before(feed.table, scenario.mappings[feed.mapping].head[0].table);
    }
    // For each node, the first wave in which all that leads to it is done.
    let mut done = vec![0; graph.node_count()];
    let mut parts = Vec::new();
    for nodes in kosaraju_scc(&graph).into_iter().rev() {
        let earlier = (nodes.iter()).flat_map(|&node| graph.neighbors_directed(node, Incoming));
        let wave = earlier.map(|node| done[node.index()]).max().unwrap_or(0);
        let mut tables: Vec<usize> = nodes.iter().map(|node| node.index()).collect();
        tables.retain(|&node| node < count);
        tables.sort_unstable();
        let after = wave + usize::from(!tables.is_empty());
        nodes.iter().for_each(|node| done[node.index()] = after);
        parts.extend((!tables.is_empty()).then(|| Part {
            tables,
            wave,
            ..Part::default()
        }));
    }
    parts.sort_by_key(|part| (part.wave, part.tables[0]));
    parts
}
