//! Why a value won a conflict, or why none did.

use super::Tracer;
use crate::chase::{Candidate, Node};
use crate::error::Result;
use crate::model::Criterion;
use crate::report::text::Place;

/// The most losing values of one cell that are listed.
const LOSERS: usize = 3;

impl Tracer<'_, '_> {
    /// Compares the best constant in the group of `root` with the next ones.
    pub(super) fn say_ranking(&mut self, place: Place, root: Node) -> Result<()> {
        let unit = self.unit;
        let class = unit.stage.class_at(place.0, place.1);
        let name = unit.stage.classes[class].policy.to_string();
        if unit.values(class).is_of_rule(root) {
            let detail = "a constant in a dependency outranks all sources";
            self.say(1, "policy", &name, detail.to_owned());
            return Ok(());
        }
        let candidates = unit.candidates(class, root);
        let Some((&best, others)) = candidates.split_first() else {
            return Ok(());
        };
        for &other in others.iter().take(LOSERS) {
            let criterion = unit.deciding_criterion(class, [best, other]);
            let show = |candidate: Candidate| {
                let mut text = String::new();
                unit.write_constant(&mut text, place, candidate.node, true)?;
                let giver = unit.values(class).origins().of(candidate.node);
                Result::<String>::Ok(match (criterion, giver, candidate.firings) {
                    (Some(Criterion::MostFrequent), _, 1) => format!("{text} (1 firing)"),
                    (Some(Criterion::MostFrequent), _, count) => {
                        format!("{text} ({count} firings)")
                    }
                    (Some(Criterion::Priority), Some((segment, _)), _) => {
                        format!("{text} ({})", unit.mapping(segment.block).name)
                    }
                    _ => text,
                })
            };
            let (best, other) = (show(best)?, show(other)?);
            let detail = match criterion {
                Some(criterion) => format!("{best} beats {other} by {}", criterion.sql()),
                None => format!("{best} ties with {other}"),
            };
            self.say(1, "policy", &name, detail);
        }
        if others.len() > LOSERS {
            let detail = format!("{} more values; see _conflicts", others.len() - LOSERS);
            self.say(1, "more", "", detail);
        }
        Ok(())
    }
}
