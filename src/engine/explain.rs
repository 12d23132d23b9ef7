//! The analysis as text, and the conflict graph as a picture.

use std::fmt::Write;

use super::stages;
use crate::analysis::{Analysis, ConflictGraph, Screen, occurrences, with_hidden_tables};
use crate::cores;
use crate::error::Result;
use crate::model::{HeadTerm, Scenario};

/// Beyond this many, a list says how many more there are.
const LISTED: usize = 50;

pub(super) fn list(items: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    let mut items: Vec<String> = items
        .into_iter()
        .map(|item| item.as_ref().to_owned())
        .collect();
    if items.len() > LISTED {
        let more = format!("and {} more", items.len() - LISTED);
        items.truncate(LISTED);
        items.push(more);
    }
    if items.is_empty() {
        "none".to_owned()
    } else {
        items.join(", ")
    }
}

pub fn analysis(analysis: &Analysis) -> String {
    let mut scenario = analysis.scenario.clone();
    // A feed is shown with its stage.
    scenario
        .mappings
        .truncate(analysis.description.scenario.mappings.len());
    let scenario = &scenario;
    let graph = ConflictGraph::new(scenario);
    let name = |mapping: usize| scenario.mappings[mapping].name.as_str();
    let mut text = String::new();
    for mapping in 0..scenario.mappings.len() {
        _ = writeln!(text, "mapping {}", name(mapping));
        _ = writeln!(
            text,
            "  mutable existentials: {}",
            list(mutable_existentials(scenario, &graph, mapping))
        );
        _ = writeln!(
            text,
            "  conflict areas: {}",
            list(conflict_areas(scenario, &graph, mapping))
        );
    }
    let edges = graph
        .edges()
        .into_keys()
        .map(|(from, to)| format!("{} -- {}", name(from), name(to)));
    let components = graph
        .components()
        .into_iter()
        .map(|members| format!("{{{}}}", list(members.into_iter().map(name))));
    _ = writeln!(
        text,
        "conflict graph\n  edges: {}\n  components: {}",
        list(edges),
        list(components)
    );
    stages::describe(&mut text, analysis);
    if !analysis.deferred.is_empty() {
        let names = analysis.deferred.iter().map(|denial| &denial.name);
        _ = writeln!(
            text,
            "denials checked on the finished rows: {}",
            list(names)
        );
    }
    let declared = &analysis.description.scenario;
    if let Ok(Some(screen)) = Screen::new(declared, analysis.options().on_conflict) {
        let names = screen
            .mappings
            .iter()
            .map(|&it| &declared.mappings[it].name);
        _ = writeln!(
            text,
            "if a REJECT guard is broken, screened one firing at a time: {}",
            list(names)
        );
    }
    if !analysis.foreign_keys.implied.is_empty() {
        _ = writeln!(
            text,
            "satisfied by the mappings themselves: {}",
            list(&analysis.foreign_keys.implied)
        );
    }
    if analysis.options().core {
        let open = cores::open_tables(&analysis.description.scenario);
        _ = match open.is_empty() {
            true => writeln!(
                text,
                "core: keys leave no redundant rows, unless some are NULL"
            ),
            false => writeln!(
                text,
                "core: looks for redundant rows in {}",
                list(open.into_iter().map(|it| &scenario.tables[it].name))
            ),
        };
    }
    let companions = analysis
        .schemas
        .iter()
        .zip(&scenario.tables)
        .flat_map(|(schema, table)| {
            schema.fields()[table.columns.len()..]
                .iter()
                .map(|field| format!("{}.{}", table.name, field.name()))
        });
    _ = write!(text, "label columns: {}", list(companions));
    text
}

fn term_name(
    scenario: &Scenario,
    mapping: usize,
    (table, column): (usize, usize),
    term: HeadTerm,
) -> String {
    let (mapping, table) = (&scenario.mappings[mapping], &scenario.tables[table]);
    match term {
        HeadTerm::Value(value) => mapping.values[value].sql.clone(),
        HeadTerm::Existential(existential) => mapping.existentials[existential].name.clone(),
        HeadTerm::Omitted => format!("{}.{}", table.name, table.columns[column].name),
    }
}

fn mutable_existentials(scenario: &Scenario, graph: &ConflictGraph, mapping: usize) -> Vec<String> {
    let mut names = Vec::new();
    for ((cell, &term), &open) in occurrences(&scenario.mappings[mapping].head)
        .zip(graph.vertices[mapping].open.iter().flatten())
    {
        let name = (open && !matches!(term, HeadTerm::Value(_)))
            .then(|| term_name(scenario, mapping, cell, term));
        names.extend(name.filter(|name| !names.contains(name)));
    }
    names
}

fn conflict_areas(scenario: &Scenario, graph: &ConflictGraph, mapping: usize) -> Vec<String> {
    let area = |&(atom, determinant): &(usize, usize)| {
        let (atom, determinant) = (
            &scenario.mappings[mapping].head[atom],
            &graph.determinants[determinant],
        );
        let terms = determinant
            .lhs
            .iter()
            .map(|&column| term_name(scenario, mapping, (atom.table, column), atom.terms[column]));
        Some(format!(
            "({}) on {}",
            terms.collect::<Vec<_>>().join(", "),
            scenario.fds[determinant.declared?].name
        ))
    };
    graph.vertices[mapping]
        .areas
        .iter()
        .filter_map(area)
        .collect()
}

pub fn graphviz(scenario: &Scenario) -> Result<String> {
    let scenario = with_hidden_tables(scenario)?;
    let graph = ConflictGraph::new(&scenario);
    let label = |lines: Vec<String>| {
        let escape = |line: &String| {
            line.replace('\\', "\\\\")
                .replace('"', "\\\"")
                .replace(['\n', '\r'], " ")
        };
        format!(
            "\"{}\"",
            lines.iter().map(escape).collect::<Vec<_>>().join("\\n")
        )
    };
    let id = |mapping: usize| label(vec![scenario.mappings[mapping].name.clone()]);
    let mut dot = String::from(
        "graph conflict_graph {\n  node [shape=box, style=rounded, fontname=Helvetica, fontsize=11];\n  edge [fontname=Helvetica, fontsize=9];\n",
    );
    for (number, members) in graph.components().into_iter().enumerate() {
        _ = writeln!(
            dot,
            "  subgraph cluster_{number} {{\n    style=dashed; color=gray;"
        );
        for mapping in members {
            let lines = [
                vec![scenario.mappings[mapping].name.clone()],
                conflict_areas(&scenario, &graph, mapping),
            ]
            .concat();
            _ = writeln!(dot, "    {} [label={}];", id(mapping), label(lines));
        }
        dot.push_str("  }\n");
    }
    for ((from, to), fds) in graph.edges() {
        let names = fds
            .into_iter()
            .map(|fd| format!(" {} ", scenario.fds[fd].name))
            .collect();
        _ = writeln!(
            dot,
            "  {} -- {} [label={}];",
            id(from),
            id(to),
            label(names)
        );
    }
    dot.push('}');
    Ok(dot)
}
