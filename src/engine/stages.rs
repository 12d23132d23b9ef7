//! The stages of a chase as text: how each is partitioned, and what it holds in memory.

use std::fmt::Write;

use super::explain::list;
use crate::analysis::{
    Analysis, AssignmentColumn, Block, Calculation, Class, Routing, RuleCondition, Stage,
};

pub fn describe(text: &mut String, analysis: &Analysis) {
    for (number, stage) in (1..).zip(&analysis.stages) {
        let tables = stage
            .relations
            .iter()
            .map(|it| &analysis.scenario.tables[it.table].name);
        _ = writeln!(
            text,
            "stage {number}, in wave {}: tables {}",
            stage.wave + 1,
            list(tables)
        );
        let mut say = |line: String| _ = writeln!(text, "  {line}");
        say(routing(analysis, stage).to_owned());
        if stage.has_rules() {
            let egds = stage
                .rules
                .egds
                .iter()
                .map(|it| &analysis.scenario.egds[it.declared].name);
            say(format!(
                "target tgds: {}",
                list(stage.rules.tgds.iter().map(|it| &it.name))
            ));
            say(format!("general egds: {}", list(egds)));
            rules(analysis, stage).into_iter().for_each(&mut say);
        }
        for &(limit, relation) in &stage.limits {
            let limit = &analysis.scenario.limits[limit];
            say(match stage.counts_by_handle(limit, relation) {
                Some(_) => format!("limit {}: adds up the rows of each id", limit.name),
                None => format!("limit {}: counts within each set", limit.name),
            });
        }
        for block in stage
            .blocks
            .iter()
            .filter(|_| stage.routing != Routing::Whole)
        {
            let name = &analysis.scenario.mappings[block.mapping].name;
            say(format!(
                "link keys of {name}: {}",
                link_keys(analysis, block)
            ));
        }
        let read = shared_columns(analysis, stage, |class| class.read);
        let pending = shared_columns(analysis, stage, |class| !class.read);
        if !read.is_empty() {
            say(format!("reads the merged ids of: {}", list(read)));
        }
        if !pending.is_empty() {
            say(format!(
                "rows wait, on disk if need be, for the final ids of: {}",
                list(pending)
            ));
        }
        say(format!("holds in memory: {}", memory(analysis, stage)));
    }
    if analysis.shared_classes > 0 {
        let columns = analysis
            .stages
            .iter()
            .flat_map(|it| shared_columns(analysis, it, |_| true));
        _ = writeln!(text, "ids shared by stages: {}", list(columns));
        text.push_str(match analysis.description.in_steps {
            true => {
                "  holds in memory: in each task as many as fit, which are connected in rounds\n"
            }
            false => "  holds in memory: up to 4 bytes for each firing, and 20 for each id\n",
        });
    }
}

/// The stage's denials, and where each part of a condition is evaluated.
fn rules(analysis: &Analysis, stage: &Stage) -> Vec<String> {
    let (rules, mut lines) = (&stage.rules, Vec::new());
    if !rules.denials.is_empty() {
        let names = (rules.denials.iter()).map(|it| &analysis.scenario.egds[it.declared].name);
        lines.push(format!("denials: {}", list(names)));
    }
    let of_egds = rules.egds.iter().chain(&rules.denials).map(|it| &it.body);
    for body in rules.tgds.iter().map(|it| &it.body).chain(of_egds) {
        for RuleCondition { test, sides } in &body.conditions {
            let is_on_one_atom = |it: &Calculation| body.atoms.iter().any(|atom| atom.holds(it));
            let place = match sides {
                _ if is_on_one_atom(test) => "on the rows of one atom, before the join",
                Some([a, b]) if is_on_one_atom(a) && is_on_one_atom(b) => "as a key of the join",
                _ if body.is_symmetric => "once for each pair that the join finds",
                _ => "on each match that the join finds",
            };
            lines.push(format!("{} tests {} {place}", test.rule, test.formula));
        }
    }
    lines
}

fn routing(analysis: &Analysis, stage: &Stage) -> &'static str {
    match stage.routing {
        Routing::ByKey => "partitioned by the hash of one link key",
        Routing::BySet => "partitioned by the connected components of the link keys' hashes",
        Routing::Whole if analysis.description.on_cluster => {
            "chased as one Saturation Set, in a single task on one executor"
        }
        Routing::Whole if analysis.description.in_steps => {
            "chased as one Saturation Set, in a single task"
        }
        Routing::Whole => "chased as one Saturation Set, whose work all threads share",
    }
}

fn memory(analysis: &Analysis, stage: &Stage) -> &'static str {
    match stage.routing {
        Routing::BySet if analysis.description.in_steps => "one bucket of whole sets for each task",
        Routing::ByKey if analysis.description.in_steps => "one bucket for each task",
        Routing::ByKey => "one bucket for each thread",
        Routing::BySet => {
            "4 bytes for each assignment, then one bucket of whole sets for each thread"
        }
        Routing::Whole => "all its rows",
    }
}

fn link_keys(analysis: &Analysis, block: &Block) -> String {
    let (mapping, layout) = (
        &analysis.scenario.mappings[block.mapping],
        &analysis.layouts[block.mapping],
    );
    let value = |column: usize| match layout.columns[column] {
        AssignmentColumn::Value { value, .. } => Some(mapping.values[value].sql.clone()),
        AssignmentColumn::Label { existential } => {
            Some(mapping.existentials[existential].name.clone())
        }
        _ => None,
    };
    let name = |&column: &usize| match &layout.columns[block.columns[column]] {
        AssignmentColumn::Key { formula, .. } => Some(formula.to_string()),
        _ => value(block.columns[column]),
    };
    let keys = block
        .link_keys
        .iter()
        .map(|key| Vec::from_iter(key.columns.iter().filter_map(name)));
    list(keys.map(|names| format!("({})", names.join(", "))))
}

/// The stage's declared columns whose class is shared and `wanted`.
fn shared_columns(
    analysis: &Analysis,
    stage: &Stage,
    wanted: impl Fn(&Class) -> bool,
) -> Vec<String> {
    let mut names = Vec::new();
    for relation in stage
        .relations
        .iter()
        .filter(|it| analysis.is_declared(it.table))
    {
        let table = &analysis.scenario.tables[relation.table];
        for (declared, column) in table.columns.iter().zip(&relation.columns) {
            let class = &stage.classes[column.class];
            if class.shared.is_some() && wanted(class) {
                names.push(format!("{}.{}", table.name, declared.name));
            }
        }
    }
    names
}
