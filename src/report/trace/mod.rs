//! Explains result rows: the firings and rules behind them, and the egd steps that joined those.

mod chain;
mod policy;
mod rejected;

use std::collections::BTreeSet;

use hashbrown::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use super::text::Wording;
use crate::analysis::{BlockId, ClassId, RelationId};
use crate::chase::{Dependency, Fact, History, Maker, Matched, Node, Step};
use crate::error::Result;
use crate::label;

/// The most source rows of one result row, rules behind it, and steps of one chain, that are listed.
const LISTED: usize = 20;

/// One line of `EXPLAIN ROW`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TraceLine {
    /// The place of the explained row among those asked about.
    pub row: usize,
    /// `source`, `rule`, `match`, `merge`, `value`, `policy`, `shared`, `rejected`, `reason` or `more`,
    /// indented below what it explains.
    pub step: String,
    /// A mapping, a dependency, a table or a column.
    pub name: String,
    pub detail: String,
    /// The hash of the firing, if the line shows one that was rejected.
    pub rejected: Option<u128>,
}

pub fn add_unit(unit: Wording, lines: &mut Vec<TraceLine>) -> Result<()> {
    let (Some(trace), Some(history)) = (&unit.0.analysis.description.trace, unit.0.history())
    else {
        return Ok(());
    };
    let Some((relation, _)) = unit
        .stage
        .relations
        .indexed()
        .find(|it| it.1.table == trace.table)
    else {
        return Ok(());
    };
    let mut wanted: Vec<Option<u128>> = trace.rows.iter().copied().map(Some).collect();
    let mut selected: Vec<(usize, Fact)> = Vec::new();
    for facts in unit.facts(relation).alive().chunks(1 << 13) {
        let hashes = label::hash_rows(&[], &unit.gather(relation, facts)?, facts.len(), None)?;
        selected.extend(facts.iter().zip(hashes).filter_map(|(&fact, hash)| {
            let row = wanted.iter().position(|&other| other == Some(hash))?;
            wanted[row] = None;
            Some((row, fact))
        }));
    }
    selected.sort_unstable();
    let mut tracer = Tracer {
        unit,
        history,
        graphs: HashMap::new(),
        lines,
        row: 0,
    };
    for (place, &(row, fact)) in selected.iter().enumerate() {
        tracer.row = row;
        tracer.explain(relation, fact, &selected[..place])?;
        tracer.say_rejected(relation, fact);
    }
    Ok(())
}

struct Tracer<'a, 'b> {
    unit: Wording<'a>,
    history: &'a History,
    /// For each class, every node with the number of each step that touched it, sorted.
    graphs: HashMap<ClassId, Vec<(Node, usize)>>,
    lines: &'b mut Vec<TraceLine>,
    row: usize,
}

/// A dependency that equated cells, why, and the rows that its body matched if it is a rule.
type Merge = (String, String, Vec<(String, String)>);

impl<'a> Tracer<'a, '_> {
    fn explain(
        &mut self,
        relation: RelationId,
        fact: Fact,
        earlier: &[(usize, Fact)],
    ) -> Result<()> {
        let (unit, facts) = (self.unit, self.unit.0.facts(relation));
        self.say_makers(relation, fact, 0, &mut HashSet::new())?;
        let parts = self.parts(relation, fact);
        let mut first_steps = HashMap::new();
        for (step, matched) in self.history.steps.iter().filter(|_| parts.len() > 1) {
            let is_fd = matches!(step.dependency, Dependency::Fd(_));
            if is_fd && step.relation == relation && facts.survivor(step.fact) == fact {
                first_steps
                    .entry(step.dependency)
                    .or_insert((step, matched));
            }
        }
        let merges = first_steps
            .into_values()
            .map(|(step, matched)| self.merge(step, matched));
        for merge in merges
            .collect::<Result<BTreeSet<_>>>()?
            .into_iter()
            .flatten()
        {
            self.say_merge(0, merge);
        }
        for (column, plan) in unit.0.stage.relations[relation].columns.iter().enumerate() {
            let (values, name) = (
                unit.0.values(plan.class),
                &unit.column((relation, column)).name,
            );
            let (root, constants) = (values.find(facts.cell(fact, column)), values.constants());
            let nodes = |parts: &[(Fact, &Maker)]| {
                Vec::from_iter(parts.iter().map(|it| facts.cell(it.0, column)))
            };
            let shares = |other: &&(usize, Fact)| values.find(facts.cell(other.1, column)) == root;
            if constants.is_constant(root) {
                let gives = |node| {
                    constants.was_constant(node) && constants.bytes(node) == constants.bytes(root)
                };
                let mut detail = String::new();
                unit.write_cell(&mut detail, (relation, column), root, true)?;
                if constants.is_conflicted(root) {
                    detail.push_str(" won a conflict, and");
                }
                let givers = parts.iter().filter(|it| gives(facts.cell(it.0, column)));
                let givers: BTreeSet<&str> = givers.map(|it| self.name_of(it.1)).collect();
                if givers.is_empty() {
                    self.say(
                        0,
                        "value",
                        name,
                        format!("{detail} comes from another row, through these steps"),
                    );
                    self.say_chain(plan.class, &nodes(&parts), gives)?;
                } else {
                    self.say(
                        0,
                        "value",
                        name,
                        format!("{detail} comes from {}", Vec::from_iter(givers).join(", ")),
                    );
                }
                if constants.is_conflicted(root) {
                    self.say_ranking((relation, column), root)?;
                }
            } else if constants.is_conflicted(root) {
                let detail = "unknown, because its highest-ranked values differ; see _conflicts";
                self.say(0, "value", name, detail.to_owned());
                self.say_ranking((relation, column), root)?;
            } else if let Some(&(row, other)) = earlier.iter().rfind(shares) {
                self.say(
                    0,
                    "shared",
                    name,
                    format!(
                        "the same unknown as in row {}, through these steps",
                        row + 1
                    ),
                );
                let targets = BTreeSet::from_iter(nodes(&self.parts(relation, other)));
                self.say_chain(plan.class, &nodes(&parts), |node| targets.contains(&node))?;
            }
        }
        Ok(())
    }

    /// The facts that were merged into a live fact, each with what made it.
    fn parts(&self, relation: RelationId, fact: Fact) -> Vec<(Fact, &'a Maker)> {
        let facts = self.unit.facts(relation);
        let made = (self.history.facts.iter())
            .filter(|it| it.0 == relation && facts.survivor(it.1) == fact);
        let (added, own): (Vec<_>, Vec<_>) = made
            .map(|it| (it.1, &it.2))
            .partition(|it| self.added_for(it.1).is_some());
        // A foreign key only adds what is missing.
        if own.is_empty() { added } else { own }
    }

    /// The foreign key for which a mapping was made to write a fact.
    fn added_for(&self, maker: &Maker) -> Option<&'a str> {
        let &Maker::Assignment { block, atom, .. } = maker else {
            return None;
        };
        let block = &self.unit.stage.blocks[block];
        (self.unit.0.analysis.foreign_keys).added_for(block.mapping, block.atoms[atom].place)
    }

    fn name_of(&self, maker: &Maker) -> &'a str {
        match maker {
            Maker::Assignment { block, .. } => &self.unit.mapping(*block).name,
            Maker::Tgd(tgd, _) => &self.unit.0.stage.rules.tgds[*tgd].name,
        }
    }

    /// Lists the source rows that made a fact. If none did, lists the first rule that did, with the
    /// rows that it matched and what made those. `told` has the facts whose rules are listed.
    fn say_makers(
        &mut self,
        relation: RelationId,
        fact: Fact,
        depth: usize,
        told: &mut HashSet<(RelationId, Fact)>,
    ) -> Result<()> {
        let parts = self.parts(relation, fact);
        for name in BTreeSet::from_iter(parts.iter().filter_map(|it| self.added_for(it.1))) {
            self.say(
                depth,
                "rule",
                name,
                "added it, because these source rows refer to it".to_owned(),
            );
        }
        let sources = BTreeSet::from_iter(parts.iter().filter_map(|part| match *part.1 {
            Maker::Assignment { block, row, .. } => Some(self.source(block, row as usize)),
            Maker::Tgd(..) => None,
        }));
        let (count, most) = (sources.len(), if depth == 0 { LISTED } else { 3 });
        for (mapping, row) in sources.into_iter().take(most) {
            self.say(depth, "source", mapping, row);
        }
        if count > most {
            self.say(
                depth,
                "more",
                "",
                format!("{} more source rows", count - most),
            );
        }
        let Some((_, maker @ Maker::Tgd(_, matched))) = parts.first().filter(|_| count == 0) else {
            return Ok(());
        };
        if told.len() >= LISTED {
            self.say(
                depth,
                "more",
                "",
                "further rules; explain this row to see them".to_owned(),
            );
        } else if told.insert((relation, fact)) {
            self.say(
                depth,
                "rule",
                self.name_of(maker),
                format!("added it, because {}", self.match_text(self.name_of(maker))),
            );
            for &(relation, fact) in matched {
                let fact = self.unit.facts(relation).survivor(fact);
                let (table, row) = self.row_text(relation, fact)?;
                self.say(depth + 1, "match", &table, row);
                self.say_makers(relation, fact, depth + 2, told)?;
            }
        }
        Ok(())
    }

    /// What introduces the rows that a rule matched.
    fn match_text(&self, rule: &str) -> String {
        let scenario = &self.unit.analysis.scenario;
        let of_tgds = scenario.tgds.iter().map(|tgd| (&tgd.name, &tgd.condition));
        let of_egds = scenario.egds.iter().map(|egd| (&egd.name, &egd.condition));
        match of_tgds
            .chain(of_egds)
            .find(|it| it.0 == rule && !it.1.is_empty())
        {
            Some((_, condition)) => format!("these rows matched where {}", condition.sql),
            None => "these rows matched".to_owned(),
        }
    }

    fn source(&self, block: BlockId, row: usize) -> (&'a str, String) {
        let text = self.unit.assignments(block).source_row(row);
        (
            &self.unit.mapping(block).name,
            String::from_utf8_lossy(text).into_owned(),
        )
    }

    /// A fact's table, and its values as they are in the result.
    fn row_text(&self, relation: RelationId, fact: Fact) -> Result<(String, String)> {
        let (unit, mut text) = (self.unit, String::new());
        let (table, facts) = (unit.table(relation), unit.0.facts(relation));
        for (index, column) in table.columns.iter().enumerate() {
            text.extend([if index > 0 { ", " } else { "" }, &column.name, "="]);
            let root = unit
                .values_at(relation, index)
                .find(facts.cell(facts.survivor(fact), index));
            unit.write_cell(&mut text, (relation, index), root, false)?;
        }
        Ok((table.name.clone(), text))
    }

    fn merge(&self, step: &Step, matched: &Matched) -> Result<Option<Merge>> {
        let unit = self.unit;
        let Some(name) = unit.dependency_name(step.dependency).map(str::to_owned) else {
            return Ok(None);
        };
        if !matched.is_empty() {
            let rows = matched
                .iter()
                .map(|&(relation, fact)| self.row_text(relation, fact));
            let detail = self.match_text(&name);
            return Ok(Some((name, detail, rows.collect::<Result<_>>()?)));
        }
        let Some(columns) = unit.key_columns(step.dependency, (step.relation, step.column)) else {
            return Ok(None);
        };
        let node = |column| unit.facts(step.relation).cell(step.fact, column);
        let key = unit.key_condition(step.relation, &columns, node)?;
        Ok(Some((
            name,
            format!("{}: same {key}", unit.table(step.relation).name),
            Vec::new(),
        )))
    }

    fn say_merge(&mut self, depth: usize, (dependency, detail, rows): Merge) {
        self.say(depth, "merge", &dependency, detail);
        for (table, row) in rows {
            self.say(depth + 1, "match", &table, row);
        }
    }

    fn say(&mut self, depth: usize, step: &str, name: &str, detail: String) {
        self.lines.push(TraceLine {
            row: self.row,
            step: "  ".repeat(depth) + step,
            name: name.to_owned(),
            detail,
            rejected: None,
        });
    }
}
