//! Weak acyclicity, which guarantees that the target tgds stop inventing values.

use petgraph::algo::{astar, kosaraju_scc};
use petgraph::graph::{DiGraph, NodeIndex};
use petgraph::visit::EdgeRef;

use super::positions::{self, PerPosition, Position, occurrences};
use super::reach::Reach;
use crate::error::{Error, Result};
use crate::model::{Scenario, Term};

struct Step<'a> {
    rule: &'a str,
    invents: bool,
}

/// Each position is two nodes, because a foreign key follows invented values but not plain NULLs.
const INVENTED: usize = 0;
const PLAIN: usize = 1;

/// Refuses tgds in which an invented value can lead to inventing another in the same position.
///
/// A plain NULL that a tgd has copied can be filled with an invented value, which a foreign key then
/// follows. There are two safe ways to draw that, and each has false alarms that the other lacks.
pub fn check(scenario: &Scenario, reach: &Reach) -> Result<()> {
    check_graph(scenario, &dependency_graph(scenario, reach, Fill::InPlace))
        .or_else(|_| check_graph(scenario, &dependency_graph(scenario, reach, Fill::FromCopy)))
}

/// Where the edge for a plain NULL that is filled through its copy starts.
#[derive(Clone, Copy)]
enum Fill {
    /// At the plain NULL.
    InPlace,
    /// At the invented value that fills it.
    FromCopy,
}

fn check_graph(scenario: &Scenario, graph: &DiGraph<Position, Step>) -> Result<()> {
    let mut component = vec![0; graph.node_count()];
    for (number, nodes) in kosaraju_scc(graph).into_iter().enumerate() {
        nodes
            .iter()
            .for_each(|node| component[node.index()] = number);
    }
    let on_cycle =
        |from: NodeIndex, to: NodeIndex| component[from.index()] == component[to.index()];
    let mut edges = graph.edge_references();
    let Some(edge) = edges.find(|e| e.weight().invents && on_cycle(e.source(), e.target())) else {
        return Ok(());
    };
    let name = |node| positions::name(&scenario.tables, graph[node]);
    let (from, to, rule) = (name(edge.source()), name(edge.target()), edge.weight().rule);
    let mut cycle = format!("{from} -> {to} (invented by {rule})");
    let back = astar(
        graph,
        edge.target(),
        |node| node == edge.source(),
        |_| 1,
        |_| 0,
    );
    for pair in back.map(|(_, path)| path).unwrap_or_default().windows(2) {
        if let Some(step) = graph.find_edge(pair[0], pair[1]) {
            cycle += &format!(" -> {} (by {})", name(pair[1]), graph[step].rule);
        }
    }
    Err(Error::new(format!(
        "the target dependencies are not weakly acyclic, so the chase may never end; the cycle is {cycle}"
    ))
    .hint("break the cycle, or bound the chase with OPTIONS (max_rounds 100)"))
}

fn dependency_graph<'a>(
    scenario: &'a Scenario,
    reach: &Reach,
    fill: Fill,
) -> DiGraph<Position, Step<'a>> {
    let mut graph = DiGraph::new();
    let nodes = PerPosition::new(&scenario.tables, |position, _| {
        [graph.add_node(position), graph.add_node(position)]
    });
    for tgd in &scenario.tgds {
        let step = |invents| Step {
            rule: &tgd.name,
            invents,
        };
        let followed = if tgd.foreign_key {
            &[INVENTED][..]
        } else {
            &[INVENTED, PLAIN]
        };
        let new_cells = occurrences(&tgd.head).filter_map(|(cell, term)| {
            let invents = positions::column(&scenario.tables, cell).invents();
            match term {
                Term::Omitted if !invents => Some(nodes[cell][PLAIN]),
                Term::Omitted | Term::Existential(_) => Some(nodes[cell][INVENTED]),
                Term::Variable(_) | Term::Constant(_) => None,
            }
        });
        for (body, head) in positions::copies(tgd) {
            for (&from, &kind) in body
                .iter()
                .flat_map(|from| followed.iter().map(move |k| (from, k)))
            {
                for &to in &head {
                    graph.add_edge(nodes[from][kind], nodes[to][kind], step(false));
                }
                for to in new_cells.clone() {
                    graph.add_edge(nodes[from][kind], to, step(true));
                }
            }
            let fills = |&&to: &&Position| {
                let copy = reach[to];
                !tgd.foreign_key && copy.invented_by_tgd && (copy.equated || copy.filled_elsewhere)
            };
            for &to in head.iter().filter(fills) {
                for &from in &body {
                    let start = match fill {
                        Fill::InPlace => nodes[from][PLAIN],
                        Fill::FromCopy => nodes[to][INVENTED],
                    };
                    graph.add_edge(start, nodes[from][INVENTED], step(false));
                }
            }
        }
    }
    // An egd can fill a plain NULL with an invented value from another column.
    for egd in &scenario.egds {
        let cells = positions::equalities(egd).flat_map(|(cells, _)| cells);
        for cell in cells.filter(|&cell| reach[cell].invented) {
            let step = Step {
                rule: &egd.name,
                invents: false,
            };
            graph.add_edge(nodes[cell][PLAIN], nodes[cell][INVENTED], step);
        }
    }
    graph
}
